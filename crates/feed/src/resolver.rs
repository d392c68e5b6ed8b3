//! Resolves the tables and rows that requests name: by the database's catalog or, if the daemon
//! follows no database, by its config file alone.

use std::sync::Arc;

use epg_cache_cache::{Resolution, ResolveError, Resolved, Rows};

use crate::{
    Feed,
    catalog::NO_TABLE_CONFIG,
    rows::{RowRule, TableConfigs},
};

/// Its methods are those of [`epg_cache_cache::Upstream`] with the same names.
#[derive(Clone)]
pub struct Resolver {
    pub database: Option<Arc<Feed>>,
    pub configs: Arc<TableConfigs>,
}

impl Resolver {
    pub fn resolve(&self, tables: &[String], rows: &[Rows]) -> Result<Resolution, ResolveError> {
        if let Some(database) = &self.database {
            return Ok(database
                .resolve(tables, rows)?
                .map_or(Resolution::Unreachable, Resolution::Known));
        } else if rows.is_empty() {
            return Ok(Resolution::AsNamed);
        }
        let rows =
            rows.iter().map(|rows| self.by_config(rows, |rule| rule.resolve(&rows.table, rows)));
        Ok(Resolution::Known(Resolved {
            tables: tables.to_vec(),
            rows: rows.collect::<Result<_, _>>()?,
            is_any_table: false,
        }))
    }

    pub fn check_rows(&self, rows: &[Rows]) -> Result<(), ResolveError> {
        rows.iter()
            .try_for_each(|rows| self.by_config(rows, |rule| rule.resolve("", rows)).map(drop))
    }

    pub fn changed_by(&self, tables: &[String], rows: &[Rows]) -> Resolved {
        if let Some(database) = &self.database {
            // Until there is a catalog, only entries from the state file depend on the database.
            let is_any_table = !tables.is_empty() || !rows.is_empty();
            return match database.catalog() {
                Some(catalog) => catalog.changed_by_named(tables, rows),
                None => Resolved { is_any_table, ..Resolved::default() },
            };
        }
        let mut changed = Resolved { tables: tables.to_vec(), ..Resolved::default() };
        for rows in rows {
            match self.by_config(rows, |rule| rule.changed_by(rows)) {
                Ok(changed_rows) => changed.rows.extend(changed_rows.to_rows(&rows.table)),
                Err(_) => changed.tables.push(rows.table.clone()),
            }
        }
        changed
    }

    /// Calls `work` with the rule that the config file has for the rows' table.
    fn by_config<T>(
        &self,
        rows: &Rows,
        work: impl FnOnce(&RowRule) -> Result<T, String>,
    ) -> Result<T, ResolveError> {
        let config = self.configs.of_name(&rows.table).ok_or_else(|| NO_TABLE_CONFIG.to_owned());
        let result =
            config.and_then(|config| work(&RowRule::unchecked(config, self.configs.dialect())));
        result.map_err(|problem| ResolveError::Rows { table: rows.table.clone(), problem })
    }
}
