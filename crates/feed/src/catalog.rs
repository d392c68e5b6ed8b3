//! The watched tables, as a source last saw them.
//!
//! A client can spell one table in several ways: with or without its schema, quoted or not. The
//! catalog resolves each spelling to one `schema.table` name. Puts and invalidations both use that
//! resolved name, so they always agree.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use epg_cache_cache::{ResolveError, Resolved, Rows};

use super::{
    changes::{Extent, TableSet},
    compare::ComparedTable,
    ignored::{IgnoredTables, Matcher},
    names::{Dialect, TableName, list_some},
    rows::{ChangedRows, RowRule, TableConfigs},
};

pub(super) const NO_TABLE_CONFIG: &str = "the daemon's config file has no [[table]] for them";
const MAX_FORMER_TABLES: usize = 16_384;

#[derive(Debug, Clone)]
pub struct Catalog {
    pub(super) dialect: Dialect,
    /// Conditions that the operator should know about, but which do not stop caching.
    pub(super) warnings: Vec<String>,
    /// The watched tables, each with a version. The source changes the version for any change to
    /// the table that it does not report in another way.
    tables: BTreeMap<TableName, u64>,
    /// Maps a name without a schema to the table that it refers to.
    unqualified: HashMap<String, TableName>,
    /// The tables that a name referred to in an earlier catalog, and no longer does. Their entries may
    /// still be there, for a grace or a verdict. `None` once there have been too many to remember.
    former: Option<BTreeSet<TableName>>,
    /// Maps a table to the other tables whose rows a write to it can change.
    dependents: HashMap<TableName, BTreeSet<TableName>>,
    /// The tables that the daemon or a hook ignores, which no put may name. Such a table may also be
    /// in `tables`, because a write to it can still change its dependents.
    ignored: BTreeSet<TableName>,
    /// The names of those tables without their schemas.
    ignored_names: BTreeSet<String>,
    /// The daemon's patterns. They also cover tables that its database user cannot see.
    patterns: Matcher,
    /// For each watched table that has a `[[table]]`, its rule, or why it does not fit the table.
    pub(super) row_rules: BTreeMap<TableName, Result<RowRule, String>>,
    /// The tables whose triggers send the changed rows as well as the table's name. Only PostgreSQL
    /// has any.
    pub(super) with_row_triggers: BTreeSet<TableName>,
    /// The watched tables that have `compare = true`, by their resolved names.
    pub(super) compared: BTreeMap<String, ComparedTable>,
    /// Set if most commits drop all tables, so that naming tables gains nothing. It says why, and
    /// what to do.
    pub(super) why_tables_are_unknown: Option<&'static str>,
}

impl Catalog {
    pub(super) fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            warnings: Vec::new(),
            tables: BTreeMap::new(),
            unqualified: HashMap::new(),
            former: Some(BTreeSet::new()),
            dependents: HashMap::new(),
            ignored: BTreeSet::new(),
            ignored_names: BTreeSet::new(),
            patterns: Matcher::default(),
            row_rules: BTreeMap::new(),
            with_row_triggers: BTreeSet::new(),
            compared: BTreeMap::new(),
            why_tables_are_unknown: None,
        }
    }

    pub(super) fn ignore(&mut self, table: TableName) {
        self.ignored_names.insert(table.name.clone());
        self.ignored.insert(table);
    }

    /// Ignores the tables that match the daemon's patterns, and warns of patterns that match none.
    pub(super) fn ignore_matching(&mut self, patterns: &IgnoredTables) {
        let matcher = patterns.matcher(self.dialect);
        for table in Vec::from_iter(self.tables().filter(|table| matcher.matches(table)).cloned()) {
            self.ignore(table);
        }
        self.warnings.extend(matcher.warn_of_unmatched(self.ignored.iter()));
        let reason = self.why_tables_are_unknown.filter(|_| !patterns.patterns().is_empty());
        self.warnings.extend(
            reason.map(|reason| format!("--ignore-table saves no entries yet, because {reason}")),
        );
        self.patterns = matcher;
    }

    /// Remembers the tables that have lost a name since the previous catalog.
    pub(super) fn succeed(&mut self, previous: &Self) {
        let has_lost_name = |table: &&TableName| {
            !self.watches(table) || previous.needs_no_schema(table) && !self.needs_no_schema(table)
        };
        let lost = Vec::from_iter(previous.tables().filter(has_lost_name).cloned());
        self.former = previous.former.clone().filter(|former| former.len() < MAX_FORMER_TABLES);
        self.former.iter_mut().for_each(|former| former.extend(lost.clone()));
    }

    /// Warns of each `[[table]]` that applies to no watched table.
    pub(super) fn warn_of_unused(&mut self, configs: &TableConfigs) {
        let watched = self.tables.keys().filter(|table| !self.ignored.contains(table));
        self.warnings.extend(configs.warn_of_unused(watched));
    }

    /// Warns of tables that have a `[[table]]`, although their hook reports no rows or other
    /// columns.
    pub(super) fn warn_of_unreported_rows(&mut self, tables: &[&TableName]) {
        if !tables.is_empty() {
            self.warnings.push(format!(
                "the hook does not report the rows of {} as the config file describes them, so a change there may \
                 drop all of the table's entries; run `epg-cache hook install --config FILE`",
                list_some(tables)
            ));
        }
    }

    pub(super) fn row_rule(&self, table: &TableName) -> Option<&RowRule> {
        self.row_rules.get(table)?.as_ref().ok()
    }

    /// Describes the first `[[table]]` that does not fit its table.
    pub(super) fn problem_with_rows(&self) -> Option<String> {
        self.row_rules.iter().find_map(|(table, rule)| {
            let problem = rule.as_ref().err()?.clone();
            Some(ResolveError::Rows { table: table.to_string(), problem }.to_string())
        })
    }

    /// Whether this table's invalidations and holds may be skipped. That goes by the daemon's own
    /// patterns alone, because they never change. A table that only a hook ignores can have entries
    /// from before that, and can become watched at any time.
    pub(super) fn skips_changes_of(&self, table: &TableName) -> bool {
        // The empty name is a placeholder for any hidden table, so no pattern covers it.
        !table.name.is_empty() && self.patterns.matches(table)
    }

    /// Returns the pattern for `--ignore-table` that matches the table with this resolved name.
    pub(super) fn pattern_for(&self, resolved: &str) -> Option<String> {
        let table = self.tables().find(|table| table.to_string() == resolved)?;
        let name = self.dialect.quote(&table.name);
        Some(if self.needs_no_schema(table) {
            name
        } else {
            format!("{}.{name}", self.dialect.quote(&table.schema))
        })
    }

    pub(super) fn watch(&mut self, table: TableName, needs_no_schema: bool, version: u64) {
        if needs_no_schema {
            self.unqualified.insert(table.name.clone(), table.clone());
        }
        self.tables.insert(table, version);
    }

    pub(super) fn add_dependent(&mut self, written: TableName, changed: TableName) {
        self.dependents.entry(written).or_default().insert(changed);
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.tables.keys()
    }

    /// Whether puts may name this table.
    pub(super) fn admits(&self, table: &TableName) -> bool {
        self.watches(table) && !self.ignored.contains(table)
    }

    /// Whether the table's name without its schema refers to it.
    pub(super) fn needs_no_schema(&self, table: &TableName) -> bool {
        self.unqualified.get(&table.name) == Some(table)
    }

    pub(super) fn watches(&self, table: &TableName) -> bool {
        self.tables.contains_key(table)
    }

    /// The watched tables that a write to `table` can change.
    pub(super) fn changed_by<'a>(
        &'a self,
        table: &'a TableName,
    ) -> impl Iterator<Item = &'a TableName> {
        let itself = self.watches(table).then_some(table);
        itself.into_iter().chain(self.dependents.get(table).into_iter().flatten())
    }

    /// Like [`Self::changed_by`], for a write to some rows. `rows_by` reads those by a table's
    /// rule, and returns `None` if it cannot.
    pub(super) fn changed_by_rows(
        &self,
        written: &TableName,
        rows_by: impl Fn(&RowRule) -> Option<ChangedRows>,
    ) -> TableSet {
        // PostgreSQL's dependents contain the same rows. MySQL's are reached by cascades.
        let cascades = self.dependents.get(written).filter(|_| self.dialect != Dialect::Postgres);
        let mut changed = TableSet::NONE;
        for table in BTreeSet::from_iter(self.changed_by(written)) {
            let is_cascade = cascades.is_some_and(|cascades| cascades.contains(table));
            changed.insert(
                table,
                if is_cascade { Extent::Whole } else { self.extent_of(table, &rows_by) },
            );
        }
        changed
    }

    /// The rows that `rows_by` reads by the table's rule, or else the whole table.
    pub(super) fn extent_of(
        &self,
        table: &TableName,
        rows_by: impl Fn(&RowRule) -> Option<ChangedRows>,
    ) -> Extent {
        self.row_rule(table).and_then(rows_by).map_or(Extent::Whole, Extent::Rows)
    }

    /// The tables that are in only one of the two catalogs, or whose versions or rules differ.
    pub(super) fn differences<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a TableName> {
        self.tables().chain(other.tables()).filter(|table| {
            self.tables.get(table) != other.tables.get(table)
                || self.row_rule(table) != other.row_rule(table)
        })
    }

    /// Resolves the tables and rows of a put. Fails if a table is not watched, or is not configured
    /// for the rows.
    pub fn resolve(&self, tables: &[String], rows: &[Rows]) -> Result<Resolved, ResolveError> {
        let tables = self.resolve_tables(tables)?;
        let resolve = |rows: &Rows| {
            let table = self.find(&rows.table);
            let resolved =
                match table.as_ref().and_then(|table| self.row_rules.get_key_value(table)) {
                    Some((table, Ok(rule))) => rule.resolve(&table.to_string(), rows),
                    Some((_, Err(problem))) => Err(problem.clone()),
                    None => Err(NO_TABLE_CONFIG.into()),
                };
            resolved.map_err(|problem| ResolveError::Rows { table: rows.table.clone(), problem })
        };
        let rows = rows.iter().map(resolve).collect::<Result<_, _>>()?;
        Ok(Resolved { tables, rows, is_any_table: false })
    }

    fn resolve_tables(&self, names: &[String]) -> Result<Vec<String>, ResolveError> {
        let advice = match self.dialect {
            Dialect::Postgres => {
                "watch it with `epg-cache hook install`, or for a plain view, name the tables behind it"
            }
            Dialect::MySql { .. } => {
                "name base tables of the database in --database, which its user can read"
            }
            Dialect::Sqlite => "name the tables behind a view, or none",
        };
        let resolve = |name: &String| {
            if let Some(advice) = self.why_ignored(name) {
                return Err(ResolveError::NotWatched { name: name.clone(), advice });
            }
            let table = self.find(name).filter(|table| self.watches(table));
            table
                .map(|table| table.to_string())
                .ok_or_else(|| ResolveError::NotWatched { name: name.clone(), advice })
        };
        names.iter().map(resolve).collect()
    }

    /// Returns all that a write to these tables and rows can change.
    ///
    /// A name that leads to no watched table gives the empty name. No entry has that name, but
    /// invalidating it still drops the entries that name no table, which depend on all tables.
    pub fn changed_by_named(&self, tables: &[String], rows: &[Rows]) -> Resolved {
        let (mut changed, mut is_any_table) = (TableSet::NONE, false);
        let whole = tables.iter().map(|name| (name, None));
        for (name, rows) in whole.chain(rows.iter().map(|rows| (&rows.table, Some(rows)))) {
            let written = self.find_all(name);
            if written.iter().all(|table| self.changed_by(table).next().is_none()) {
                changed.insert(&self.dialect.table("", ""), Extent::Whole);
                is_any_table |= self.former.is_none();
            }
            for table in self
                .former_tables(name)
                .filter(|table| !written.contains(table) || !self.watches(table))
            {
                changed.insert(table, Extent::Whole);
            }
            for table in &written {
                changed.add(&self.changed_by_rows(table, |rule| rule.changed_by(rows?).ok()));
            }
        }
        Resolved { is_any_table, ..changed.resolved(|_| true) }
    }

    /// The tables that this name may have referred to in an earlier catalog, but does not now.
    fn former_tables(&self, text: &str) -> impl Iterator<Item = &TableName> {
        let parsed = self.dialect.parse(text);
        let is_meant = move |table: &&TableName| {
            parsed.as_ref().is_some_and(|(schema, name)| {
                let is_group = **table == TableName::in_any_schema(name);
                table.name == *name
                    && (is_group || schema.as_ref().is_none_or(|own| *own == table.schema))
            })
        };
        self.former.iter().flatten().filter(is_meant)
    }

    /// The tables that an invalidation of this name may mean.
    fn find_all(&self, name: &str) -> BTreeSet<TableName> {
        let mut tables = BTreeSet::from_iter(self.find(name));
        // An ignored table may hide watched ones of the same name, and may have dependents itself.
        if let Some((None, name)) = self.dialect.parse(name)
            && self.ignored_names.contains(&name)
        {
            let all = self.tables().chain(&self.ignored);
            tables.extend(all.filter(|table| table.name == name).cloned());
        }
        tables
    }

    /// A name without a schema is refused if any table of that name is ignored, since a backend's
    /// search path may lead to that one.
    fn why_ignored(&self, text: &str) -> Option<&'static str> {
        if self.ignored.is_empty() {
            return None;
        }
        let is_ignored = match self.dialect.parse(text)? {
            (Some(schema), name) => self.ignored.contains(&TableName { schema, name }),
            (None, name) if self.ignored_names.contains(&name) => {
                if self.unqualified.get(&name).is_some_and(|table| !self.ignored.contains(table)) {
                    return Some(
                        "a table of that name is ignored in one schema, so add the schema",
                    );
                }
                true
            }
            (None, _) => false,
        };
        is_ignored.then_some("--ignore-table covers it, so its changes would not drop this entry")
    }

    fn find(&self, text: &str) -> Option<TableName> {
        match self.dialect.parse(text)? {
            (Some(schema), name) => Some(TableName { schema, name }),
            (None, name) => self.unqualified.get(&name).cloned(),
        }
    }
}

/// Returns the nodes of a graph that can be reached from `start`, including those in `start`.
/// `next` gives a node's successors. The graph may have cycles.
pub(super) fn reachable<'a, T: Ord>(
    start: impl IntoIterator<Item = &'a T>,
    next: impl Fn(&T) -> Option<&'a [T]>,
) -> BTreeSet<&'a T> {
    let mut found: BTreeSet<_> = start.into_iter().collect();
    let mut to_visit: Vec<_> = found.iter().copied().collect();
    while let Some(node) = to_visit.pop() {
        to_visit
            .extend(next(node).into_iter().flatten().filter(|&successor| found.insert(successor)));
    }
    found
}
