//! Plans and applies `hook install` and `hook uninstall` on SQLite.
//!
//! Every plan removes the whole hook and creates what is to remain, so it also mends a hook that a
//! migration has damaged.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use rusqlite::{Connection, OpenFlags};

use super::{
    schema::{self, Schema},
    sql::{self, WatchList, WatchedTable},
};
use crate::{
    FeedError,
    database::TableSettings,
    hook::Plan,
    names::{Dialect, TableName},
    rows::{HookColumns, RowRule},
};

const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// The tables to watch, each with the columns that are logged for its rows.
type Tables = BTreeMap<TableName, Option<HookColumns>>;

/// Its methods are those of [`crate::hook::Editor`].
pub struct Editor {
    connection: Connection,
    schema: Schema,
    settings: Arc<TableSettings>,
}

impl From<rusqlite::Error> for FeedError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Transient(error.to_string())
    }
}

impl Editor {
    pub fn open(path: &Path, settings: Arc<TableSettings>) -> Result<Self, FeedError> {
        if !path.exists() {
            return Err(FeedError::Config(format!(
                "there is no file {}; create the database first",
                path.display()
            )));
        }
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        Ok(Self { schema: Schema::read(&connection)?, connection, settings })
    }

    pub fn install(&self, names: &[String]) -> Result<Plan, FeedError> {
        let (mut tables, mut ignored) =
            if names.is_empty() { Default::default() } else { self.installed() };
        let TableSettings { ignored: own, configs } = &*self.settings;
        ignored.extend(own.patterns().iter().cloned());
        let own = own.matcher(Dialect::Sqlite);
        let mut warnings = Vec::from_iter(own.warn_of_unmatched(self.schema.tables.keys()));
        for name in names {
            let table = self
                .find(name)
                .ok_or_else(|| FeedError::Config(format!("there is no table {name:?}")))?;
            if own.matches(&table) {
                return Err(FeedError::Config(format!(
                    "{table} is named by both --table and --ignore-table"
                )));
            }
            tables.entry(table).or_default();
        }
        if names.is_empty() {
            tables.extend(
                self.schema
                    .tables
                    .keys()
                    .filter(|table| schema::is_users(table))
                    .map(|table| (table.clone(), None)),
            );
        }
        tables.retain(|table, _| !own.matches(table));
        for (table, columns) in &mut tables {
            let Some(config) = configs.with_rows_of(table) else { continue };
            let rule = RowRule::new(
                config,
                Dialect::Sqlite,
                &self.schema.tables[table].columns(&self.connection)?,
            );
            *columns = Some(
                rule.map_err(|problem| FeedError::Config(format!("{table}: {problem}")))?
                    .columns()
                    .clone(),
            );
        }
        warnings.extend(configs.warn_of_unused(tables.keys()));
        let mut plan = self.plan(tables, ignored)?;
        if plan.watched.is_empty() {
            return Err(FeedError::Config(
                "the database has no tables to watch; create them first".into(),
            ));
        }
        plan.warnings.append(&mut warnings);
        Ok(plan)
    }

    pub fn uninstall(&self, names: &[String]) -> Result<Plan, FeedError> {
        let (mut tables, ignored) =
            if names.is_empty() { Default::default() } else { self.installed() };
        for name in names {
            if self.find(name).and_then(|table| tables.remove(&table)).is_none() {
                return Err(FeedError::Config(format!(
                    "{name:?} is not on the list of watched tables"
                )));
            }
        }
        self.plan(tables, ignored)
    }

    pub fn apply(&self, plan: &Plan) -> Result<(), FeedError> {
        Ok(self.connection.execute_batch(&plan.sql)?)
    }

    /// The installed hook's tables that still exist, and its patterns.
    fn installed(&self) -> (Tables, BTreeSet<String>) {
        let WatchList { tables, ignored, .. } = self.schema.hook.clone().unwrap_or_default();
        let tables = tables.into_iter().map(|table| (schema::table_name(&table.name), table.rows));
        (tables.filter(|(table, _)| self.schema.tables.contains_key(table)).collect(), ignored)
    }

    fn find(&self, name: &str) -> Option<TableName> {
        let (schema, name) = Dialect::Sqlite.parse(name)?;
        let table = TableName { schema: schema.unwrap_or("main".into()), name };
        (self.schema.tables.contains_key(&table) && schema::is_users(&table)).then_some(table)
    }

    fn plan(&self, tables: Tables, ignored: BTreeSet<String>) -> Result<Plan, FeedError> {
        let mut plan = Plan { ignored: ignored.iter().cloned().collect(), ..Plan::default() };
        let (mut list, mut triggers) =
            (WatchList { format: sql::FORMAT, tables: Vec::new(), ignored }, Vec::new());
        for (name, mut rows) in tables {
            let (id, table) = (list.tables.len(), &self.schema.tables[&name]);
            if table.is_virtual {
                plan.warnings.push(format!(
                    "{name} cannot be watched, because it is a virtual table or part of one; \
                     every commit counts as a change to it, unless it is ignored"
                ));
                continue;
            }
            triggers.extend(sql::token_triggers(id, table));
            if let Some(columns) = &rows {
                if let Some(keys) = table.keys(&self.connection)? {
                    triggers.extend(sql::row_triggers(id, table, &keys, columns));
                    plan.by_rows.push(name.to_string());
                } else {
                    plan.warnings.push(format!(
                        "a change to {name} drops all of its entries, because a trigger cannot \
                         find the rows that REPLACE displaces through a unique index that is \
                         partial, or has an expression as a column or a default"
                    ));
                    rows = None;
                }
            }
            plan.watched.push(name.to_string());
            list.tables.push(WatchedTable { name: name.name, rows });
        }
        let installed = self.schema.triggers.keys().filter(|name| name.starts_with(sql::PREFIX));
        let dropped =
            BTreeSet::from_iter(installed.chain(triggers.iter().map(|trigger| &trigger.name)));
        let mut statements = sql::drop_all(dropped.into_iter());
        if !list.tables.is_empty() {
            statements += &sql::create_tables(&list);
            statements.extend(triggers.iter().map(|trigger| format!("{};\n", trigger.sql)));
        }
        Ok(Plan { sql: format!("BEGIN IMMEDIATE;\n{statements}COMMIT;\n"), ..plan })
    }
}
