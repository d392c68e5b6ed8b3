//! What is compared of one table.

use std::collections::BTreeMap;

use super::ScanError;
use crate::{
    Catalog,
    names::TableName,
    rows::{RowRule, TableConfigs},
};

#[derive(Debug, Clone)]
pub struct ComparedTable {
    /// The tables that hold its rows. In PostgreSQL, a name without a schema may stand for several.
    pub members: Vec<TableName>,
    /// `None` if its rows cannot be named.
    pub rule: Option<RowRule>,
    /// The columns of `compare-skips`, as `Dialect::column` returns them.
    skips: Vec<String>,
    needs_no_schema: bool,
}

impl ComparedTable {
    /// Finds the watched tables that have `compare = true`, and returns them by their resolved names.
    pub fn all_in(catalog: &Catalog, configs: &TableConfigs) -> BTreeMap<String, Self> {
        let compared = |table: &TableName| {
            let config = configs.section_of(table).filter(|config| config.compare)?;
            let is_member =
                |other: &&TableName| match *table == TableName::in_any_schema(&table.name) {
                    true => other.name == table.name && *other != table,
                    false => *other == table,
                };
            let members = Vec::from_iter(catalog.tables().filter(is_member).cloned());
            let is_alike = members.iter().all(|member| configs.section_of(member) == Some(config));
            let skips = config.compare_skips.iter().filter_map(|name| catalog.dialect.column(name));
            let compared = Self {
                members,
                rule: catalog.row_rule(table).cloned(),
                skips: skips.collect(),
                needs_no_schema: catalog.needs_no_schema(table),
            };
            (is_alike && catalog.admits(table)).then(|| (table.to_string(), compared))
        };
        catalog.tables().filter_map(compared).collect()
    }

    pub fn scope_columns(&self) -> &[String] {
        self.rule.as_ref().map_or(&[], |rule| &rule.columns().scope)
    }

    /// The columns that a scanner passes to [`super::Job::add_row`]: the scope columns, and then the
    /// time columns.
    pub fn cell_columns(&self) -> impl Iterator<Item = &String> {
        let columns = self.rule.iter().map(RowRule::columns);
        columns.flat_map(|columns| columns.scope.iter().chain(&columns.time))
    }

    /// Leaves out the skipped columns. Fails if one of those does not exist, since it may be
    /// misspelt, and then every import would drop everything.
    pub fn hashed_columns<'a, T>(
        &self,
        columns: &'a [T],
        name_of: impl Fn(&T) -> &str,
    ) -> Result<Vec<&'a T>, ScanError> {
        let is_missing = |skip: &&String| columns.iter().all(|column| name_of(column) != *skip);
        if let Some(name) = self.skips.iter().find(is_missing) {
            let problem = format!("it has no column {name:?}, which its compare-skips lists");
            return Err(ScanError::Failed(problem));
        }
        let is_hashed = |column: &&T| self.skips.iter().all(|skip| skip != name_of(column));
        Ok(columns.iter().filter(is_hashed).collect())
    }

    /// The part of the table's definition that does not come from the database.
    pub(super) fn definition(&self) -> String {
        let members = Vec::from_iter(self.members.iter().map(ToString::to_string));
        let rule = self.rule.as_ref().map(RowRule::definition);
        format!("{members:?} {rule:?} {:?} {}\n", self.skips, self.needs_no_schema)
    }
}
