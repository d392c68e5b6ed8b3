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

use super::{
    introspection::{Kind, Relation, RelationInfo, SchemaSnapshot},
    row_sql, sql,
};
use crate::{
    Catalog, FeedError,
    catalog::reachable,
    changes::TableSet,
    names::{Dialect, TableName, list_some},
    rows::HookColumns,
};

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

    /// The tables whose triggers need a repair that we are allowed to make, each with its SQL.
    pub fn repairable(&self) -> impl Iterator<Item = (&Relation, String)> {
        self.relations().filter_map(|table| {
            let schema = table.repair_with.as_deref()?;
            let plain = (!table.has_triggers).then(|| sql::create_triggers(table, schema));
            let wanted =
                self.wanted_row_triggers.get(&table.name).filter(|(home, _)| home == schema);
            let by_row = (wanted.filter(|_| self.reported_columns(table).is_none()))
                .map(|(_, columns)| row_sql::create_triggers(table, schema, columns));
            let is_harmful =
                table.has_any_row_trigger && self.unfit_for_row_triggers.contains(&table.name);
            let by_row =
                if is_harmful { Some(row_sql::drop_triggers(&table.name)) } else { by_row };
            Some((table, plain.into_iter().chain(by_row).reduce(|plain, by_row| plain + &by_row)?))
        })
    }

    /// Notes that the hook in this schema wants these tables' rows reported. That takes triggers on
    /// every table through which they can be written.
    pub fn want_row_triggers(&mut self, schema: &str, rows: &BTreeMap<TableName, HookColumns>) {
        let (mut wanted, mut unfit) = (BTreeMap::new(), Vec::new());
        for WatchedTable { name, written_through } in self.watched_by_name().into_values().flatten()
        {
            let Some(columns) = rows.get(&name) else { continue };
            if written_through.iter().any(|relation| relation.kind == Kind::ForeignTable) {
                unfit.extend(written_through.iter().map(|relation| relation.name.clone()));
                continue;
            }
            for Relation { name, .. } in
                written_through.into_iter().filter(|relation| relation.kind.takes_triggers())
            {
                wanted.insert(
                    name.clone(),
                    (schema.to_owned(), rows.get(name).unwrap_or(columns).clone()),
                );
            }
        }
        self.wanted_row_triggers.append(&mut wanted);
        self.unfit_for_row_triggers.extend(unfit);
        self.wanted_row_triggers.retain(|table, _| !self.unfit_for_row_triggers.contains(table));
    }

    /// The columns that a table's row triggers report, if those are in place as its hook wants
    /// them.
    fn reported_columns(&self, table: &Relation) -> Option<&HookColumns> {
        let (_, columns) = self.wanted_row_triggers.get(&table.name)?;
        (table.row_columns_id == Some(row_sql::id(columns))).then_some(columns)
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
        self.add_row_rules(&mut catalog, tables_by_name.values().flatten());
        for (group, tables) in groups {
            let rule = self.row_rules.get(&tables[0].name);
            if let Some(rule @ Ok(_)) = rule
                && tables.iter().all(|table| self.row_rules.get(&table.name) == Some(rule))
            {
                catalog.row_rules.insert(group.clone(), rule.clone());
            }
            let changed = tables.iter().flat_map(|table| catalog.changed_by(&table.name));
            for table in Vec::from_iter(changed.cloned()) {
                catalog.add_dependent(group.clone(), table);
            }
        }
        for table in self.unwatched().filter(|table| self.ignored.matches(&table.name)) {
            catalog.ignore(table.name.clone());
        }
        catalog.warnings.extend(self.warning(|name| tables_by_name.contains_key(name)));
        (catalog, if self.is_empty() { TableSet::All } else { held.iter().collect() })
    }

    fn add_row_rules<'a>(
        &self,
        catalog: &mut Catalog,
        watched: impl Iterator<Item = &'a WatchedTable<'a>>,
    ) {
        catalog.row_rules = self.row_rules.clone();
        let with_row_triggers =
            self.relations().filter(|relation| relation.row_columns_id.is_some());
        catalog.with_row_triggers =
            with_row_triggers.map(|relation| relation.name.clone()).collect();
        let is_unreported = |table: &&WatchedTable<'_>| {
            let Some(rule) = catalog.row_rule(&table.name) else { return false };
            let mut with_triggers =
                table.written_through.iter().filter(|relation| relation.kind.takes_triggers());
            with_triggers.any(|relation| {
                !self.reported_columns(relation).is_some_and(|columns| rule.is_served_by(columns))
            })
        };
        let unreported = Vec::from_iter(watched.filter(is_unreported).map(|table| &table.name));
        catalog.warn_of_unreported_rows(&unreported);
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
        let has_foreign = tables().any(|table| table.kind == Kind::ForeignTable);
        let or_else =
            if has_foreign { ", or for a foreign table, give their entries a ttl" } else { "" };
        Some(format!(
            "not watched: {}; a change there drops nothing, not even entries that name no \
             table; if cached queries read them, run `epg-cache hook install`{or_else}",
            list_some(&names)
        ))
    }
}
