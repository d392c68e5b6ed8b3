//! What a survey means for the cache: which changes are heard, and what a table's name stands for.
//!
//! A statement trigger fires only on the table that the statement names. So a table is covered only
//! if its partitions or children have triggers, and every parent of those.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, Hash},
};

use foldhash::quality::FixedState;
use tokio_postgres::types::Oid;

use super::introspection::{Kind, Named, Relation, Survey};
use crate::{
    Catalog, FeedError,
    catalog::reachable,
    changes::Extent,
    names::{Dialect, TableName},
};

const NAMED_IN_A_WARNING: usize = 5;

/// A watched table, with every table through which its rows can be written.
struct Covered<'a> {
    name: TableName,
    ways_in: Vec<&'a Relation>,
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

impl Survey {
    /// Materialized views are watched with no hook, so they do not count.
    pub fn is_empty(&self) -> bool {
        self.relations().all(|relation| relation.kind == Kind::MaterializedView)
    }

    fn unguarded(&self) -> impl Iterator<Item = &Relation> {
        self.relations().filter(|relation| !relation.is_heard())
    }

    /// The tables that we may give their triggers, each with the schema of the function to use.
    pub fn repairable(&self) -> impl Iterator<Item = (&Relation, &str)> {
        self.unguarded().filter_map(|table| Some((table, table.repair_with.as_deref()?)))
    }

    pub fn problem(&self, failed_repair: Option<&FeedError>) -> Option<String> {
        if self.is_empty() {
            return Some(
                "no table is watched, so nothing is cached; run `epg-cache hook install`".into(),
            );
        }
        let first = self.unguarded().next()?;
        let remedy = match (&first.repair_with, failed_repair) {
            _ if !first.kind.takes_triggers() => {
                "it is no plain table, so it cannot be watched".into()
            }
            (None, _) => "run `epg-cache hook install` as its owner".into(),
            (_, Some(error)) => {
                format!("the daemon cannot add one ({error}), so run `epg-cache hook install`")
            }
            (_, None) => "the daemon adds one as soon as the table is left alone".to_owned(),
        };
        let others = match self.unguarded().count() - 1 {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        Some(format!(
            "{}{others} has no working trigger, so entries that name it or name no table are not \
             cached; {remedy}",
            first.name
        ))
    }

    /// Also returns the watched tables whose changes could go unheard.
    pub fn to_catalog(&self) -> (Catalog, Extent) {
        let (mut catalog, mut held) = (Catalog::new(Dialect::Postgres), BTreeSet::new());
        let namesakes = self.covered_by_name();
        let mut add = |Covered { name, ways_in }: &Covered<'_>, is_bare: bool| {
            for way_in in ways_in {
                catalog.add_dependent(way_in.name.clone(), name.clone());
            }
            if !ways_in.iter().all(|way_in| way_in.is_heard()) {
                held.insert(name.clone());
            }
            let versions = Vec::from_iter(ways_in.iter().map(|way_in| &way_in.version));
            catalog.watch(name.clone(), is_bare, hash((versions, is_bare)));
        };
        let shadowed = self.shadowed_names();
        let mut groups = Vec::new();
        for (&name, tables) in &namesakes {
            let may_be_bare = !shadowed.contains(name);
            tables.iter().for_each(|table| add(table, may_be_bare && tables.len() == 1));
            // Each backend has a search path of its own, so a name without a schema means them all.
            if may_be_bare && tables.len() > 1 {
                let ways_in = tables.iter().flat_map(|table| &table.ways_in).copied().collect();
                let group = Covered { name: TableName::in_any_schema(name), ways_in };
                add(&group, true);
                groups.push((group.name, tables));
            }
        }
        for (group, tables) in groups {
            let changed = tables.iter().flat_map(|table| catalog.changed_by(&table.name));
            for table in Vec::from_iter(changed.cloned()) {
                catalog.add_dependent(group.clone(), table);
            }
        }
        catalog.warning = self.warning(|name| namesakes.contains_key(name));
        (catalog, if self.is_empty() { Extent::All } else { Extent::Tables(held) })
    }

    fn covered_by_name(&self) -> BTreeMap<&str, Vec<Covered<'_>>> {
        let mut children: BTreeMap<Oid, Vec<Oid>> = BTreeMap::new();
        for (&oid, relation) in &self.involved {
            relation
                .parents
                .iter()
                .for_each(|&parent| children.entry(parent).or_default().push(oid));
        }
        let mut namesakes: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (oid, table) in self.involved.iter().filter(|(_, table)| table.is_watched) {
            let parts = reachable([oid], |oid| children.get(oid).map(Vec::as_slice));
            let parents = |oid: &Oid| self.involved.get(oid).map(|part| &part.parents[..]);
            let ways_in =
                reachable(parts, parents).into_iter().filter_map(|oid| self.involved.get(oid));
            let covered = Covered { name: table.name.clone(), ways_in: ways_in.collect() };
            namesakes.entry(&*table.name.name).or_default().push(covered);
        }
        namesakes
    }

    /// The names that mean something unwatched on the daemon's own search path.
    fn shadowed_names(&self) -> BTreeSet<&str> {
        self.unwatched().filter(|other| other.is_visible).map(|other| &*other.name.name).collect()
    }

    fn warning(&self, is_watched_name: impl Fn(&str) -> bool) -> Option<String> {
        let is_overlooked = |other: &&Named| {
            other.is_users_own && other.kind != Kind::View && !self.excluded.contains(&other.name)
        };
        let tables = || self.unwatched().filter(is_overlooked);
        let mut names = Vec::from_iter(tables().map(|table| &table.name));
        // A put that names one of these without its schema is taken to mean the watched one.
        names.sort_by_key(|&table| (!is_watched_name(&table.name), table));
        if names.is_empty() || self.is_empty() {
            return None;
        }
        let named = Vec::from_iter(names.iter().take(NAMED_IN_A_WARNING).map(ToString::to_string));
        let others = match names.len() - named.len() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let has_foreign = tables().any(|table| table.kind == Kind::ForeignTable);
        let or_else =
            if has_foreign { ", or for a foreign table, give their entries a ttl" } else { "" };
        Some(format!(
            "not watched: {}{others}; a change there drops nothing, not even entries that name no \
             table; if cached queries read them, run `epg-cache hook install`{or_else}",
            named.join(", ")
        ))
    }
}
