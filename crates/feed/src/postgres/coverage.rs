//! Turns a [`SchemaSnapshot`] into the cache's catalog: which tables a write invalidates, which
//! tables must be held, and which table a name without a schema means.
//!
//! A statement trigger fires only on the table that the statement names. But a table's rows can
//! also be written through its partitions or children, and through any parent of those. So a table
//! is covered only if all of these have triggers.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, Hash},
};

use foldhash::quality::FixedState;
use tokio_postgres::types::Oid;

use super::introspection::{Kind, Relation, RelationInfo, SchemaSnapshot};
use crate::{
    Catalog, FeedError,
    catalog::reachable,
    changes::TableSet,
    names::{Dialect, TableName},
};

const MAX_NAMES_IN_WARNING: usize = 5;

/// A watched table, with every table through which its rows can be written.
struct WatchedTable<'a> {
    name: TableName,
    written_through: Vec<&'a Relation>,
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

impl SchemaSnapshot {
    /// Whether no table is watched. Materialized views do not count, since they are watched even
    /// without a hook.
    pub fn is_empty(&self) -> bool {
        self.relations().all(|relation| relation.kind == Kind::MaterializedView)
    }

    fn lacking_triggers(&self) -> impl Iterator<Item = &Relation> {
        self.relations().filter(|relation| !relation.reports_changes())
    }

    /// The tables whose missing triggers we are allowed to add, each with the schema of the trigger
    /// function to use.
    pub fn repairable(&self) -> impl Iterator<Item = (&Relation, &str)> {
        self.lacking_triggers().filter_map(|table| Some((table, table.repair_with.as_deref()?)))
    }

    /// The problem to report in the feed's health status, if there is one.
    pub fn problem(&self, failed_repair: Option<&FeedError>) -> Option<String> {
        if self.is_empty() {
            return Some(
                "no table is watched, so nothing is cached; run `epg-cache hook install`".into(),
            );
        }
        let first = self.lacking_triggers().next()?;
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
        let others = match self.lacking_triggers().count() - 1 {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        Some(format!(
            "{}{others} has no working trigger, so entries that name it or name no table are not \
             cached; {remedy}",
            first.name
        ))
    }

    /// Builds the catalog. Also returns the tables to hold: the watched ones whose changes could go
    /// unreported.
    pub fn to_catalog(&self) -> (Catalog, TableSet) {
        let (mut catalog, mut held) = (Catalog::new(Dialect::Postgres), BTreeSet::new());
        let tables_by_name = self.watched_by_name();
        let mut add = |WatchedTable { name, written_through }: &WatchedTable<'_>, is_bare: bool| {
            for relation in written_through {
                catalog.add_dependent(relation.name.clone(), name.clone());
            }
            if !written_through.iter().all(|relation| relation.reports_changes()) {
                held.insert(name.clone());
            }
            let versions = Vec::from_iter(written_through.iter().map(|relation| &relation.version));
            catalog.watch(name.clone(), is_bare, hash((versions, is_bare)));
        };
        let shadowed = self.shadowed_names();
        let mut groups = Vec::new();
        for (&name, tables) in &tables_by_name {
            let may_be_bare = !shadowed.contains(name);
            tables.iter().for_each(|table| add(table, may_be_bare && tables.len() == 1));
            // Each backend has its own search path, so a name without a schema means every watched
            // table of that name.
            if may_be_bare && tables.len() > 1 {
                let written_through =
                    tables.iter().flat_map(|table| &table.written_through).copied().collect();
                let group = WatchedTable { name: TableName::in_any_schema(name), written_through };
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
        for table in self.unwatched().filter(|table| self.ignored.matches(&table.name)) {
            catalog.ignore(table.name.clone());
        }
        catalog.warnings.extend(self.warning(|name| tables_by_name.contains_key(name)));
        (catalog, if self.is_empty() { TableSet::All } else { TableSet::Tables(held) })
    }

    /// The watched tables, grouped by their name without its schema.
    fn watched_by_name(&self) -> BTreeMap<&str, Vec<WatchedTable<'_>>> {
        let mut children: BTreeMap<Oid, Vec<Oid>> = BTreeMap::new();
        for (&oid, relation) in &self.involved {
            relation
                .parents
                .iter()
                .for_each(|&parent| children.entry(parent).or_default().push(oid));
        }
        let mut tables_by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (oid, table) in self.involved.iter().filter(|(_, table)| table.is_watched) {
            let descendants = reachable([oid], |oid| children.get(oid).map(Vec::as_slice));
            let parents = |oid: &Oid| self.involved.get(oid).map(|relation| &relation.parents[..]);
            let written_through = reachable(descendants, parents)
                .into_iter()
                .filter_map(|oid| self.involved.get(oid));
            let watched = WatchedTable {
                name: table.name.clone(),
                written_through: written_through.collect(),
            };
            tables_by_name.entry(&*table.name.name).or_default().push(watched);
        }
        tables_by_name
    }

    /// The names that resolve to an unwatched relation on the daemon's own search path.
    fn shadowed_names(&self) -> BTreeSet<&str> {
        self.unwatched().filter(|other| other.is_visible).map(|other| &*other.name.name).collect()
    }

    fn warning(&self, is_watched_name: impl Fn(&str) -> bool) -> Option<String> {
        let deserves_warning = |other: &&RelationInfo| {
            other.is_standalone
                && other.kind != Kind::View
                && !self.excluded.contains(&other.name)
                && !self.ignored.matches(&other.name)
        };
        let tables = || self.unwatched().filter(deserves_warning);
        let mut names = Vec::from_iter(tables().map(|table| &table.name));
        // List first the tables that share their name with a watched table. They matter most, since
        // a put that names one without its schema is taken to mean the watched table.
        names.sort_by_key(|&table| (!is_watched_name(&table.name), table));
        if names.is_empty() || self.is_empty() {
            return None;
        }
        let named =
            Vec::from_iter(names.iter().take(MAX_NAMES_IN_WARNING).map(ToString::to_string));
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
