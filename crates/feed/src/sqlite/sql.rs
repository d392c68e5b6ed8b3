//! Generates the SQL of the hook. It is stored in users' databases, so every later version must recognise it.
//!
//! | object | holds |
//! |---|---|
//! | the view `epg_cache_hook` | a [`WatchList`], as JSON |
//! | the table `epg_cache_tables` | a random token for each table, which three triggers replace at every change |
//! | the table `epg_cache_rows` | a log of the latest old and new rows, which five more triggers write |
//!
//! A counter could repeat when the file is replaced by a copy, but a random token does not. No statement in a
//! trigger can break a constraint, so the outer statement's `OR IGNORE` or `OR FAIL` makes no difference. They
//! use no recent syntax, since the application's SQLite may be far older than ours.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::schema::{KeyColumn, Table};
use crate::rows::{HookColumns, MAX_SCOPE_COLUMNS};

pub const PREFIX: &str = "epg_cache_";
pub const VIEW: &str = "epg_cache_hook";
pub const TOKENS: &str = "epg_cache_tables";
pub const LOG: &str = "epg_cache_rows";
pub const FORMAT: u32 = 1;
/// The log keeps this many rows. If more are written between two polls, their tables are dropped whole.
const LOG_ROWS: usize = 1 << 16;
/// A longer value is logged as a blob, which stands for any value.
const MAX_VALUE_BYTES: usize = 255;

/// What a hook is meant to watch.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WatchList {
    pub format: u32,
    /// A table's id is its position here.
    pub tables: Vec<WatchedTable>,
    pub ignored: BTreeSet<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct WatchedTable {
    pub name: String,
    /// Set if its changed rows are logged.
    pub rows: Option<HookColumns>,
}

/// A trigger's name, and its SQL as SQLite stores it.
pub struct Trigger {
    pub name: String,
    pub sql: String,
}

impl Trigger {
    fn new(id: usize, suffix: &str, definition: String) -> Self {
        let name = format!("{PREFIX}{id}_{}", suffix.to_lowercase().replace(' ', "_"));
        Self { sql: format!("CREATE TRIGGER {name} {definition}"), name }
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn drop_all<'a>(triggers: impl Iterator<Item = &'a String>) -> String {
    let triggers = triggers.map(|name| format!("DROP TRIGGER IF EXISTS {};\n", quoted(name)));
    let others = format!(
        "DROP VIEW IF EXISTS {VIEW};\nDROP TABLE IF EXISTS {TOKENS};\nDROP TABLE IF EXISTS {LOG};\n"
    );
    triggers.chain([others]).collect()
}

/// The log starts with one row, from which a daemon can follow it.
pub fn create_tables(list: &WatchList) -> String {
    let json = serde_json::json!(list).to_string().replace('\'', "''");
    let tokens =
        (0..list.tables.len()).map(|id| format!("INSERT INTO {TOKENS} VALUES ({id}, random());\n"));
    format!(
        "CREATE VIEW {VIEW} AS SELECT '{json}' AS watch_list;
CREATE TABLE {TOKENS} (id INTEGER PRIMARY KEY, token);
{}CREATE TABLE {LOG} (id INTEGER PRIMARY KEY, token, table_id, {});
INSERT INTO {LOG} (token) VALUES (random());\n",
        tokens.collect::<String>(),
        cell_columns(MAX_SCOPE_COLUMNS + 2)
    )
}

fn cell_columns(count: usize) -> String {
    Vec::from_iter((1..=count).map(|number| format!("cell_{number}"))).join(", ")
}

pub fn token_triggers(id: usize, table: &Table) -> [Trigger; 3] {
    let (name, body) =
        (quoted(&table.name), format!("UPDATE {TOKENS} SET token = random() WHERE id = {id};"));
    ["INSERT", "UPDATE", "DELETE"]
        .map(|event| Trigger::new(id, event, format!("AFTER {event} ON {name} BEGIN {body} END")))
}

/// `REPLACE` fires no trigger for a row that it displaces. So before an insert or an update, the rows that
/// have one of the new row's keys are logged too. `keys` starts with the key that identifies a row.
pub fn row_triggers(
    id: usize,
    table: &Table,
    keys: &[Vec<KeyColumn>],
    columns: &HookColumns,
) -> [Trigger; 5] {
    let name = quoted(&table.name);
    let [is_old, is_new] = ["OLD", "NEW"].map(|row| has_key(&keys[0], row, false));
    // Every query is a lookup of one key in one table. With a join or an OR, SQLite may scan the table for each row.
    let exists = |condition: &str| format!("EXISTS (SELECT 1 FROM {name} AS t WHERE {condition})");
    let log = |condition: &str| log_row(id, &name, columns, condition);
    let log_if_found =
        |condition: String| format!("{}\n    WHERE {}", log(&condition), exists(&condition));
    let displaced = || keys.iter().map(|key| has_key(key, "NEW", true));
    let if_any_displaced = format!(
        " WHEN {}",
        Vec::from_iter(displaced().map(|condition| exists(&condition))).join(" OR ")
    );
    let others_displaced = displaced().map(|condition| format!("{condition} AND NOT ({is_old})"));
    let triggers = [
        ("BEFORE INSERT", &*if_any_displaced, displaced().map(log_if_found).collect()),
        ("AFTER INSERT", "", vec![log(&is_new)]),
        ("BEFORE UPDATE", "", others_displaced.map(log_if_found).chain([log(&is_old)]).collect()),
        ("AFTER UPDATE", "", vec![log(&is_new)]),
        ("BEFORE DELETE", "", vec![log(&is_old)]),
    ];
    let trim =
        format!("    DELETE FROM {LOG} WHERE id <= (SELECT max(id) FROM {LOG}) - {LOG_ROWS}");
    triggers.map(|(event, when, inserts)| {
        let body = inserts.join(";\n");
        Trigger::new(
            id,
            &format!("rows {event}"),
            format!("{event} ON {name}{when} BEGIN\n{body};\n{trim};\nEND"),
        )
    })
}

/// With `ON CONFLICT REPLACE`, a null in a column that forbids it becomes the default, though only after the
/// triggers that fire before the write.
fn has_key(key: &[KeyColumn], row: &str, may_take_default: bool) -> String {
    let equals = |KeyColumn { name, collation, default }: &KeyColumn| {
        let name = quoted(name);
        let value = match default.as_ref().filter(|_| may_take_default) {
            Some(default) => format!("coalesce({row}.{name}, {default})"),
            None => format!("{row}.{name}"),
        };
        format!("t.{name} = {value} COLLATE {}", quoted(collation))
    };
    Vec::from_iter(key.iter().map(equals)).join(" AND ")
}

/// SQLite refuses to drop a column that a trigger names as `NEW.column`. So each value is read from the table, inside a
/// query that has a null of the same name. That null stands in for the column once it has been dropped.
fn log_row(id: usize, table: &str, columns: &HookColumns, condition: &str) -> String {
    let cell = |name: &String| {
        let name = quoted(name);
        let value = format!(
            "CASE WHEN length(CAST({name} AS BLOB)) > {MAX_VALUE_BYTES} THEN x'' ELSE {name} END"
        );
        format!(
            ",\n        (SELECT (SELECT {value} FROM {table} AS t WHERE {condition}) FROM (SELECT NULL AS {name}))"
        )
    };
    let names = columns.scope.iter().chain(columns.time.first()).chain(columns.time.last());
    let cells = Vec::from_iter(names.map(cell));
    format!(
        "    INSERT INTO {LOG} (token, table_id, {}) SELECT random(), {id}{}",
        cell_columns(cells.len()),
        cells.concat()
    )
}
