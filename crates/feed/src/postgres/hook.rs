//! Plans and applies `hook install` and `hook uninstall` on PostgreSQL.
//!
//! The editor holds an advisory lock for as long as it is connected, so two commands cannot
//! overwrite each other's list of watched tables.

use std::{collections::BTreeSet, sync::Arc};

use tokio::task::JoinSet;
use tokio_postgres::Client;

use super::{
    Settings, columns, connect,
    introspection::{
        Introspector, Kind, Relation, RelationInfo, SchemaSnapshot, table_name, tables_watched_by,
    },
    row_sql,
    sql::{self, HOOK_LOCK, WatchList},
    switchover,
};
use crate::{
    FeedError,
    database::TableSettings,
    hook::Plan,
    names::{Dialect, TableName},
    url::ServerUrl,
};

/// The lock timeout is short, because writers queue behind a statement that waits for a table's
/// lock.
const BEGIN: &str = "BEGIN;\nSET LOCAL lock_timeout = '10s';\n";
const FIND_TABLE: &str = "
    SELECT nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid = to_regclass($1) AND relpersistence <> 't'";

/// Its methods are those of [`crate::hook::Editor`].
pub struct Editor {
    client: Client,
    introspector: Introspector,
    /// The schema of the hook that is on the search path or, if there is none, the schema for a new
    /// hook.
    schema: String,
    list: WatchList,
    all_relations: Vec<RelationInfo>,
    tables: Arc<TableSettings>,
    _connection: JoinSet<FeedError>,
}

impl Editor {
    pub async fn open(server: &ServerUrl, tables: Arc<TableSettings>) -> Result<Self, FeedError> {
        let mut _connection = JoinSet::new();
        let settings = Settings::new(server)?;
        let client = connect::spawn_connection(
            switchover::find_primary(&settings).await?.login,
            &mut _connection,
            drop,
        )?;
        // Without the lock, two concurrent runs would each write back their own version of the
        // list.
        let lock = format!("SET statement_timeout = '60s'; SELECT pg_advisory_lock({HOOK_LOCK})");
        client.batch_execute(&lock).await?;
        let introspector = Introspector::new(&client).await?;
        let (schema, mut list) =
            match introspector.hooks(&client).await?.into_iter().find(|hook| hook.is_visible) {
                Some(hook) => (hook.schema, hook.list),
                None => (current_schema(&client).await?, WatchList::default()),
            };
        let all_relations = introspector.all_relations(&client).await?;
        list.tables = &list.tables | &tables_watched_by(&list, &all_relations);
        Ok(Self { client, introspector, schema, list, all_relations, tables, _connection })
    }

    /// Ignored tables lose their triggers. The hook keeps the patterns, so that no daemon adds
    /// triggers to a matching table later.
    pub async fn install(&self, names: &[String]) -> Result<Plan, FeedError> {
        let (mut list, mut added) = (self.list.clone(), WatchList::default());
        let ignored = self.tables.ignored.matcher(Dialect::Postgres);
        for name in names {
            let table = self.find(name).await?;
            let table =
                table.ok_or_else(|| FeedError::Config(format!("there is no table {name:?}")))?;
            if ignored.matches(&table) {
                return Err(FeedError::Config(format!(
                    "{table} is named by both --table and --ignore-table"
                )));
            }
            added.tables.insert(table);
        }
        added.ignored.extend(self.tables.ignored.patterns().iter().cloned());
        if names.is_empty() {
            list.ignored.clear();
            list.rows.clear();
            added.schemas.insert(current_schema(&self.client).await?);
            added.tables = tables_watched_by(&added, &self.all_relations);
            if added.tables.is_empty() {
                let reason = if added.ignored.is_empty() {
                    "the schema has no tables; create them first, or name others with --table"
                } else {
                    "the schema has no tables that are not ignored"
                };
                return Err(FeedError::Config(reason.into()));
            }
        }
        let all_names = self.all_relations.iter().map(|relation| &relation.name);
        let mut warnings = Vec::from_iter(ignored.warn_of_unmatched(all_names));
        for table in added.tables.clone() {
            match self.kind_of(&table) {
                Some(Kind::MaterializedView) => {
                    warnings.push(format!(
                        "{table} is a materialized view, which is watched with no hook"
                    ));
                    added.tables.remove(&table);
                }
                Some(kind) if kind.takes_triggers() => {}
                _ => return Err(not_a_table(&table)),
            }
        }
        let snapshot = self.snapshot(&added.tables).await?;
        if let Some(other) = snapshot.relations().find(|relation| !relation.kind.takes_triggers()) {
            return Err(not_a_table(&other.name));
        }
        list.excluded.retain(|table| {
            !added.tables.contains(table) && !added.schemas.contains(&table.schema)
        });
        list.tables.append(&mut added.tables);
        list.schemas.append(&mut added.schemas);
        list.ignored.append(&mut added.ignored);
        list.tables.retain(|table| !ignored.matches(table));
        if connect::query_text(&self.client, "SHOW max_prepared_transactions").await? != "0" {
            let warning = "max_prepared_transactions is above zero, and PREPARE TRANSACTION fails after a write to a watched table";
            warnings.push(warning.into());
        }
        let triggers = snapshot.relations().map(|table| sql::create_triggers(table, &self.schema));
        let statements = triggers.collect::<String>() + &self.drop_unneeded_triggers(&list).await?;
        let statements = statements + &self.report_rows(&mut list, &mut warnings).await?;
        let mut plan = self.plan(list, &sql::create_function(&self.schema), statements);
        plan.warnings.append(&mut warnings);
        Ok(plan)
    }

    /// Adds each `[[table]]` to the list, and returns the SQL that gives the listed tables their
    /// row triggers, and takes them from all others.
    async fn report_rows(
        &self,
        list: &mut WatchList,
        warnings: &mut Vec<String>,
    ) -> Result<String, FeedError> {
        let (mut snapshot, configs) = (self.snapshot(&list.tables).await?, &self.tables.configs);
        let rules = columns::row_rules(&self.client, &snapshot, configs).await?;
        let watched = snapshot.relations().filter(|relation| relation.is_watched);
        warnings.extend(configs.warn_of_unused(watched.map(|relation| &relation.name)));
        for (table, rule) in rules {
            let rule = rule.map_err(|problem| FeedError::Config(format!("{table}: {problem}")))?;
            list.rows.insert(table, rule.columns().clone());
        }
        let has_rows = |relation: &Relation| relation.has_any_row_trigger;
        if list.rows.is_empty() {
            let had_rows = !self.list.rows.is_empty() || snapshot.relations().any(has_rows);
            return Ok(if had_rows { row_sql::drop_function(&self.schema) } else { String::new() });
        }
        snapshot.want_row_triggers(&self.schema, &list.rows);
        let triggers = snapshot.relations().filter_map(|relation| {
            match snapshot.wanted_row_triggers.get(&relation.name) {
                Some((schema, columns)) => {
                    Some(row_sql::create_triggers(relation, schema, columns))
                }
                None => has_rows(relation).then(|| row_sql::drop_triggers(&relation.name)),
            }
        });
        Ok(row_sql::create_function(&self.schema, list.rows.values())
            + &triggers.collect::<String>())
    }

    pub async fn uninstall(&self, names: &[String]) -> Result<Plan, FeedError> {
        let mut kept = if names.is_empty() { WatchList::default() } else { self.list.clone() };
        for name in names {
            // A dropped table can still be on the list, so fall back to parsing the name.
            let (found, parsed) = (self.find(name).await?, Dialect::Postgres.parse(name));
            let by_name = parsed.map(|(schema, name)| TableName {
                schema: schema.unwrap_or(self.schema.clone()),
                name,
            });
            let table = found.or(by_name).filter(|table| self.list.tables.contains(table));
            let table = table.ok_or_else(|| {
                FeedError::Config(format!("{name:?} is not on the list of watched tables"))
            })?;
            kept.tables.remove(&table);
            kept.rows.remove(&table);
            if !kept.schemas.is_empty() {
                kept.excluded.insert(table);
            }
        }
        if kept.tables.is_empty() {
            let mut plan = plan_of(
                &(row_sql::drop_function(&self.schema) + &sql::drop_function(&self.schema)),
            );
            if self
                .introspector
                .hooks(&self.client)
                .await?
                .iter()
                .any(|hook| hook.schema != self.schema)
            {
                let warning =
                    "another schema has a hook too; put it on the search_path to remove that one";
                plan.warnings.push(warning.into());
            }
            return Ok(plan);
        }
        let statements = self.drop_unneeded_triggers(&kept).await?;
        Ok(self.plan(kept, "", statements))
    }

    /// Returns the SQL that drops the triggers which the installed list needs, and `kept` does not.
    async fn drop_unneeded_triggers(&self, kept: &WatchList) -> Result<String, FeedError> {
        let (before, after) =
            (self.snapshot(&self.list.tables).await?, self.snapshot(&kept.tables).await?);
        let needed: BTreeSet<_> = after.relations().map(|table| &table.name).collect();
        let unneeded = before
            .relations()
            .filter(|table| table.kind.takes_triggers() && !needed.contains(&table.name));
        let drop_triggers = |table: &Relation| {
            let by_row = table.has_any_row_trigger.then(|| row_sql::drop_triggers(&table.name));
            sql::drop_triggers(&table.name) + &by_row.unwrap_or_default()
        };
        Ok(unneeded.map(drop_triggers).collect())
    }

    /// Makes a plan that runs `before`, stores the list of watched tables, and runs `after`.
    fn plan(&self, mut list: WatchList, before: &str, after: String) -> Plan {
        let existing: BTreeSet<_> =
            self.all_relations.iter().map(|relation| &relation.name).collect();
        let (watched, gone): (Vec<_>, Vec<_>) =
            list.tables.iter().cloned().partition(|table| existing.contains(table));
        list.tables
            .retain(|table| existing.contains(table) || !list.schemas.contains(&table.schema));
        let warning =
            |table| format!("{table} is gone; it will be watched again if it is created anew");
        Plan {
            watched: watched.iter().map(ToString::to_string).collect(),
            by_rows: watched
                .iter()
                .filter(|table| list.rows.contains_key(table))
                .map(ToString::to_string)
                .collect(),
            warnings: gone.iter().map(warning).collect(),
            schemas: list.schemas.iter().cloned().collect(),
            ignored: list.ignored.iter().cloned().collect(),
            ..plan_of(&[before, &sql::write_list(&self.schema, &list), &after].concat())
        }
    }

    fn kind_of(&self, table: &TableName) -> Option<Kind> {
        self.all_relations
            .iter()
            .find(|relation| relation.name == *table)
            .map(|relation| relation.kind)
    }

    pub async fn apply(&self, plan: &Plan) -> Result<(), FeedError> {
        Ok(self.client.batch_execute(&plan.sql).await?)
    }

    async fn snapshot(&self, tables: &BTreeSet<TableName>) -> Result<SchemaSnapshot, FeedError> {
        self.introspector.snapshot(&self.client, self.all_relations.clone(), tables, false).await
    }

    async fn find(&self, name: &str) -> Result<Option<TableName>, FeedError> {
        if Dialect::Postgres.parse(name).is_none() {
            return Err(FeedError::Config(format!(
                "{name:?} is not a table's name; quote it as in SQL"
            )));
        }
        Ok(self
            .client
            .query_opt(FIND_TABLE, &[&name])
            .await?
            .as_ref()
            .map(table_name)
            .transpose()?)
    }
}

fn plan_of(statements: &str) -> Plan {
    // This lock matters when a DBA runs the printed SQL: it keeps the daemons from adding triggers
    // at the same time.
    let lock = format!("DO $$ BEGIN PERFORM pg_advisory_xact_lock({HOOK_LOCK}); END $$;\n");
    Plan { sql: format!("{BEGIN}{lock}{statements}COMMIT;\n"), ..Plan::default() }
}

fn not_a_table(name: &TableName) -> FeedError {
    FeedError::Config(format!("{name} is not a table; for a view, name the tables behind it"))
}

async fn current_schema(client: &Client) -> Result<String, FeedError> {
    let schema = connect::query_text(client, "SELECT current_schema()").await?;
    if schema.is_empty() {
        return Err(FeedError::Config("no schema on this user's search_path exists".into()));
    }
    Ok(schema)
}
