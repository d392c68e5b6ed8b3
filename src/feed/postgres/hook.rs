//! Plans and applies `hook install` and `hook uninstall`.

use std::collections::BTreeSet;

use tokio::task::JoinSet;
use tokio_postgres::{Client, Row};

use super::{
    Settings, connect, sql,
    survey::{Survey, Surveyor},
};
use crate::feed::{
    Database, Fault,
    database::Place,
    names::{Dialect, TableName},
};

/// Writers queue behind a statement that waits for a table's lock, so it must not wait long.
const BEGIN: &str = "BEGIN;\nSET LOCAL lock_timeout = '10s';\n";
/// Two runs at once would each write back the list that they read.
const ONE_AT_A_TIME: &str =
    "SET statement_timeout = '60s'; SELECT pg_advisory_lock(hashtext('epg-cache hook'))";
const NAMED: &str = "
    SELECT nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid = to_regclass($1) AND relpersistence <> 't'";
/// Partitions follow from their parents, and an extension's tables are not the user's.
const ALL_IN_SCHEMA: &str = "
    SELECT nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = current_schema() AND relkind IN ('r', 'p') AND NOT relispartition AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')";

/// A connection to the database whose hook is to change.
pub struct Editor {
    client: Client,
    surveyor: Surveyor,
    /// Of the hook on the search path, or else where a new one goes.
    schema: String,
    listed: BTreeSet<TableName>,
    _connection: JoinSet<Fault>,
}

/// One transaction, which can be run again.
pub struct Plan {
    pub sql: String,
    /// The tables that are watched once it has run.
    pub watched: Vec<String>,
    pub warning: Option<&'static str>,
}

impl Editor {
    /// `None` for a kind of database that needs no hook.
    pub async fn open(database: &Database) -> Result<Option<Self>, Fault> {
        let Place::Postgres(server) = &database.place else { return Ok(None) };
        let mut _connection = JoinSet::new();
        let client = Settings::new(server)?.connect(&mut _connection, drop).await?;
        client.batch_execute(ONE_AT_A_TIME).await?;
        let surveyor = Surveyor::new(&client).await?;
        let (schema, listed) =
            match surveyor.hooks(&client).await?.into_iter().find(|it| it.is_visible) {
                Some(hook) => (hook.schema, hook.listed),
                None => (connect::text(&client, "SELECT current_schema()").await?, BTreeSet::new()),
            };
        if schema.is_empty() {
            return Err(Fault::SetUp("no schema on this user's search_path exists".into()));
        }
        Ok(Some(Self { client, surveyor, schema, listed, _connection }))
    }

    /// Adds these tables to the watched ones, or with none given, all that the schema has now.
    pub async fn install(&self, names: &[String]) -> Result<Plan, Fault> {
        let mut added = BTreeSet::new();
        for name in names {
            let table = self.find(name).await?;
            added.insert(table.ok_or_else(|| Fault::SetUp(format!("there is no table {name:?}")))?);
        }
        if names.is_empty() {
            added = self.client.query(ALL_IN_SCHEMA, &[]).await?.iter().map(table_name).collect();
            if added.is_empty() {
                return Err(Fault::SetUp(
                    "the schema has no tables; create them first, or name others with --table"
                        .into(),
                ));
            }
        }
        let survey = self.survey(&added).await?;
        if let Some(other) = survey.relations().find(|it| !it.is_table) {
            return Err(Fault::SetUp(format!(
                "{} is not a table; for a view, name the tables behind it",
                other.name
            )));
        }
        let listed = &self.listed | &added;
        let mut sql = sql::create_function(&self.schema) + &sql::list_tables(&self.schema, &listed);
        sql.extend(
            survey
                .relations()
                .map(|it| sql::create_triggers(&it.name, it.is_partitioned, &self.schema)),
        );
        let allows_prepared =
            connect::text(&self.client, "SHOW max_prepared_transactions").await? != "0";
        let warning = allows_prepared.then_some(
            "max_prepared_transactions is above zero, and PREPARE TRANSACTION fails after a write to a watched table",
        );
        Ok(Plan { warning, ..Plan::new(&sql, &listed) })
    }

    /// Stops watching these tables, or with none given, removes everything.
    pub async fn uninstall(&self, names: &[String]) -> Result<Plan, Fault> {
        let mut kept = if names.is_empty() { BTreeSet::new() } else { self.listed.clone() };
        for name in names {
            // A table that has been dropped is still listed.
            let (found, parsed) = (self.find(name).await?, Dialect::Postgres.parse(name));
            let by_name = parsed.map(|(schema, name)| TableName {
                schema: schema.unwrap_or(self.schema.clone()),
                name,
            });
            let table = found.or(by_name).filter(|it| self.listed.contains(it));
            kept.remove(&table.ok_or_else(|| {
                Fault::SetUp(format!("{name:?} is not on the list of watched tables"))
            })?);
        }
        if kept.is_empty() {
            let mut plan = Plan::new(&sql::drop_function(&self.schema), &kept);
            if self.surveyor.hooks(&self.client).await?.iter().any(|it| it.schema != self.schema) {
                plan.warning = Some(
                    "another schema has a hook too; put it on the search_path to remove that one",
                );
            }
            return Ok(plan);
        }
        let (before, after) = (self.survey(&self.listed).await?, self.survey(&kept).await?);
        let needed: BTreeSet<_> = after.relations().map(|it| &it.name).collect();
        let spare = before.relations().filter(|it| it.is_table && !needed.contains(&it.name));
        let mut sql = sql::list_tables(&self.schema, &kept);
        sql.extend(spare.map(|it| sql::drop_triggers(&it.name)));
        Ok(Plan::new(&sql, &kept))
    }

    pub async fn apply(&self, plan: &Plan) -> Result<(), Fault> {
        Ok(self.client.batch_execute(&plan.sql).await?)
    }

    async fn survey(&self, tables: &BTreeSet<TableName>) -> Result<Survey, Fault> {
        self.surveyor.survey(&self.client, tables).await
    }

    async fn find(&self, name: &str) -> Result<Option<TableName>, Fault> {
        if Dialect::Postgres.parse(name).is_none() {
            return Err(Fault::SetUp(format!(
                "{name:?} is not a table's name; quote it as in SQL"
            )));
        }
        Ok(self.client.query_opt(NAMED, &[&name]).await?.as_ref().map(table_name))
    }
}

impl Plan {
    fn new(statements: &str, watched: &BTreeSet<TableName>) -> Self {
        let watched = watched.iter().map(ToString::to_string).collect();
        Self { sql: format!("{BEGIN}{statements}COMMIT;\n"), watched, warning: None }
    }
}

fn table_name(row: &Row) -> TableName {
    TableName { schema: row.get(0), name: row.get(1) }
}
