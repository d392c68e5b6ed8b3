//! Generates the SQL of the hook. It is stored in users' databases, so every later version must
//! recognise it.
//!
//! | object | holds |
//! |---|---|
//! | the view `epg_cache_hook` | a [`WatchList`], as JSON |
//! | the table `epg_cache_tables` | a random token for each table, which three triggers replace at every change |
//! | the table `epg_cache_rows` | a log of the latest old and new rows, which five more triggers write |
//!
//! A counter could repeat when the file is replaced by a copy, but a random token does not. No
//! statement in a trigger can break a constraint, so it does not matter that the outer statement's
//! conflict clause overrides theirs. They use no recent syntax, since the application's SQLite may
//! be far older than ours.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::schema::{Key, KeyColumn, Table};
use crate::rows::{HookColumns, MAX_SCOPE_COLUMNS};

pub const PREFIX: &str = "epg_cache_";
pub const VIEW: &str = "epg_cache_hook";
pub const TOKENS: &str = "epg_cache_tables";
pub const LOG: &str = "epg_cache_rows";
pub const FORMAT: u32 = 1;
/// The log keeps this many rows. If more are written between two polls, their tables are dropped
/// whole.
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

pub fn quoted(name: &str) -> String {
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

/// `REPLACE` fires no trigger for a row that it displaces. So before an insert or an update, the
/// rows that have one of the new row's keys are logged too. `keys` starts with the key that
/// identifies a row.
pub fn row_triggers(id: usize, table: &Table, keys: &[Key], columns: &HookColumns) -> [Trigger; 5] {
    let name = quoted(&table.name);
    let logged =
        Vec::from_iter(columns.scope.iter().chain(columns.time.first()).chain(columns.time.last()));
    let key_columns = keys[1..].iter().flat_map(|key| &key.columns).map(|column| &column.name);
    let droppable = BTreeSet::from_iter(logged.iter().copied().chain(key_columns));
    let log = |row: &str, qualifier: &str, source: &str| {
        let cell = |column: &&String| {
            let value = format!("{qualifier}{}", quoted(column));
            format!(
                ",\n        (SELECT CASE WHEN length(CAST({value} AS BLOB)) > {MAX_VALUE_BYTES} \
                 THEN x'' ELSE {value} END{source})"
            )
        };
        let cells: String = logged.iter().map(cell).collect();
        format!(
            "    INSERT INTO {LOG} (token, table_id, {}) SELECT random(), {id}{cells}\n    {}",
            cell_columns(logged.len()),
            stand_ins(&droppable, row)
        )
    };
    let [log_old, log_new] = ["OLD", "NEW"].map(|row| log(row, &format!("{row}."), ""));
    // Each key gets a query of its own. With a join or an OR, SQLite may scan the table for each
    // row.
    let displaced = |key: &Key| format!(" FROM {name} WHERE {}", has_key(key, "NEW"));
    let log_if_found = |key: &Key, source: String| {
        format!("{} WHERE {}", log("NEW", "", &source), finds(key, &source))
    };
    let by_insert = keys.iter().map(|key| log_if_found(key, displaced(key)));
    let by_update = keys.iter().map(|key| {
        log_if_found(key, format!("{} AND NOT ({})", displaced(key), has_key(&keys[0], "OLD")))
    });
    let finds_any = Vec::from_iter(keys.iter().map(|key| finds(key, &displaced(key)))).join(" OR ");
    let if_any_displaced = format!(" WHEN (SELECT {finds_any} {})", stand_ins(&droppable, "NEW"));
    let triggers = [
        ("BEFORE INSERT", &*if_any_displaced, by_insert.collect()),
        ("BEFORE UPDATE", "", by_update.collect()),
        ("AFTER INSERT", "", vec![log_new.clone()]),
        ("AFTER UPDATE", "", vec![log_old.clone(), log_new]),
        ("AFTER DELETE", "", vec![log_old]),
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

/// SQLite refuses to drop a column that a trigger needs. So the triggers name columns only in
/// subqueries, inside a query on this clause. SQLite looks there for a name that it has not found
/// in the table or the trigger's row, and gets a blob.
fn stand_ins(columns: &BTreeSet<&String>, row: &str) -> String {
    let blobs = Vec::from_iter(columns.iter().map(|column| format!("x'' AS {}", quoted(column))));
    format!("FROM (SELECT {}) AS {row}", blobs.join(", "))
}

/// Whether a lookup by this key finds a row. Once the key's index has been dropped, the lookup
/// would scan the table.
fn finds(key: &Key, source: &str) -> String {
    // SQLite may turn an EXISTS into a join, and then scan the table if its statistics are out of
    // date.
    let exists = format!("(SELECT 1{source})");
    key.droppable_index.as_ref().map_or(exists.clone(), |index| {
        let index = index.replace('\'', "''");
        format!("CASE WHEN EXISTS (SELECT 1 FROM sqlite_master WHERE name = '{index}') THEN {exists} END")
    })
}

/// With `ON CONFLICT REPLACE`, a null in a column that forbids it becomes the default, though only
/// after the triggers that fire before the write.
fn has_key(key: &Key, row: &str) -> String {
    let equals = |KeyColumn { name, collation, default }: &KeyColumn| {
        let name = quoted(name);
        let value = match default {
            Some(default) => format!("coalesce({row}.{name}, {default})"),
            None => format!("{row}.{name}"),
        };
        format!("{name} = {value} COLLATE {}", quoted(collation))
    };
    Vec::from_iter(key.columns.iter().map(equals)).join(" AND ")
}
