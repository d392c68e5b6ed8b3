//! Reads a database's tables, triggers and hook through SQLite.

use std::collections::BTreeMap;

use rusqlite::{
    Connection,
    types::{FromSql, FromSqlResult, ValueRef},
};

use super::sql::{self, WatchList};
use crate::{
    names::{Dialect, TableName},
    rows::{Column, Equality},
};

const OBJECTS: &str = "
    SELECT type, name, tbl_name, coalesce(rootpage, 0), coalesce(sql, '')
    FROM sqlite_schema ORDER BY rowid";
const UNIQUE_INDEXES: &str = "
    SELECT name, partial, origin FROM pragma_index_list(?1)
    WHERE \"unique\" ORDER BY origin <> 'pk', name";
/// The name is null for an expression, and for a generated column.
const KEY_COLUMNS: &str = "
    SELECT CASE WHEN hidden = 0 THEN c.name END, coll, CASE WHEN \"notnull\" THEN dflt_value END
    FROM pragma_index_xinfo(?2) AS i LEFT JOIN pragma_table_xinfo(?1) AS c USING (cid) WHERE key ORDER BY seqno";
/// Every index of a table that has row ids ends with one.
const HAS_ROW_IDS: &str = "SELECT EXISTS (SELECT 1 FROM pragma_index_xinfo(?1) WHERE cid = -1)";
const ROW_ID: &str = "_rowid_";
/// A virtual table keeps its rows in tables that have its name, an underscore, and one of these.
const SHADOW_SUFFIXES: [&str; 11] = [
    "config", "content", "data", "docsize", "idx", "node", "parent", "rowid", "segdir", "segments",
    "stat",
];
const OWN_COLLATIONS: [&str; 3] = ["BINARY", "NOCASE", "RTRIM"];

pub struct Table {
    /// As it is spelt in the schema.
    pub name: String,
    /// Zero for a virtual table.
    pub root_page: u32,
    /// Whether it is a virtual table or part of one, and so takes no triggers.
    pub is_virtual: bool,
    /// Whether an `AFTER` trigger was created on it after the hook's. SQLite fires the newest
    /// trigger first, and one that fails or raises `IGNORE` can keep the row's change and yet stop
    /// the others.
    pub has_later_trigger: bool,
}

pub struct Key {
    pub columns: Vec<KeyColumn>,
    /// The name of its index, if `DROP INDEX` can remove that.
    pub droppable_index: Option<String>,
}

/// Text that need not be valid UTF-8.
struct Lossy(String);

impl FromSql for Lossy {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Ok(Self(String::from_utf8_lossy(value.as_bytes()?).into()))
    }
}

/// One column of a unique key.
pub struct KeyColumn {
    pub name: String,
    pub collation: String,
    /// The SQL of its default, if it forbids nulls.
    pub default: Option<String>,
}

pub struct Schema {
    /// This includes SQLite's own tables, and the hook's.
    pub tables: BTreeMap<TableName, Table>,
    /// The SQL of each trigger, by its name.
    pub triggers: BTreeMap<String, String>,
    /// `None` if there is no hook, or one in a format that this version does not know.
    pub hook: Option<WatchList>,
}

pub fn table_name(name: &str) -> TableName {
    Dialect::Sqlite.table("main", name)
}

/// Whether the table is the application's, and neither SQLite's nor the hook's.
pub fn is_users(table: &TableName) -> bool {
    !table.name.starts_with("sqlite_") && ![sql::TOKENS, sql::LOG].contains(&&*table.name)
}

impl Schema {
    pub fn read(connection: &Connection) -> rusqlite::Result<Self> {
        let objects = query(connection, OBJECTS, &[])?.into_iter();
        let objects: Vec<(String, String, String, u32, String)> = objects
            .map(|(kind, Lossy(name), Lossy(table), root_page, Lossy(sql))| {
                (kind, name, table, root_page, sql)
            })
            .collect();
        let of_type =
            |wanted: &'static str| objects.iter().filter(move |(kind, ..)| kind == wanted);
        let virtual_tables = Vec::from_iter(
            of_type("table").filter(|object| object.3 == 0).map(|(_, name, ..)| &**name),
        );
        let is_shadow =
            |(owner, suffix)| virtual_tables.contains(&owner) && SHADOW_SUFFIXES.contains(&suffix);
        let mut tables = BTreeMap::new();
        for &(_, ref name, _, root_page, _) in of_type("table") {
            let is_virtual = root_page == 0 || name.rsplit_once('_').is_some_and(is_shadow);
            tables.insert(
                table_name(name),
                Table { name: name.clone(), root_page, is_virtual, has_later_trigger: false },
            );
        }
        for (_, name, table, _, sql) in of_type("trigger") {
            if let Some(table) = tables.get_mut(&table_name(table)) {
                table.has_later_trigger = !name.starts_with(sql::PREFIX)
                    && (table.has_later_trigger || may_fire_after(sql));
            }
        }
        let has_view = of_type("view").any(|(_, name, ..)| name == sql::VIEW);
        let read_view = || {
            connection.query_row(&format!("SELECT * FROM {}", sql::VIEW), [], |row| {
                row.get::<_, String>(0)
            })
        };
        let json = has_view.then(read_view).and_then(Result::ok);
        let hook = json.and_then(|json| serde_json::from_str::<WatchList>(&json).ok());
        let triggers =
            of_type("trigger").map(|(_, name, .., sql)| (name.clone(), sql.clone())).collect();
        Ok(Self { tables, triggers, hook: hook.filter(|list| list.format == sql::FORMAT) })
    }

    pub fn has_triggers(&self, wanted: &[sql::Trigger]) -> bool {
        wanted.iter().all(|trigger| self.triggers.get(&trigger.name) == Some(&trigger.sql))
    }
}

fn may_fire_after(trigger_sql: &str) -> bool {
    let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
    trigger_sql
        .split(|character| !is_in_word(character))
        .any(|word| word.eq_ignore_ascii_case("after"))
}

/// Whether a column's default is a literal, which means the same in a trigger.
fn is_literal(sql: &str) -> bool {
    sql.starts_with('\'') && sql.ends_with('\'') || sql.parse::<f64>().is_ok_and(f64::is_finite)
}

impl Table {
    /// A virtual table has none here, since its module may be one that we lack.
    pub fn columns(&self, connection: &Connection) -> rusqlite::Result<Vec<Column>> {
        if self.root_page == 0 {
            return Ok(Vec::new());
        }
        let names: Vec<(String,)> =
            query(connection, "SELECT name FROM pragma_table_xinfo(?1)", &[&self.name])?;
        let column = |(name,): (String,)| {
            let (declared_type, collation, ..) =
                connection.column_metadata(None, &*self.name, &*name)?;
            let collation = collation
                .map(|name| name.to_string_lossy().to_ascii_uppercase())
                .unwrap_or_default();
            let is_integer = declared_type
                .is_some_and(|name| name.to_string_lossy().to_ascii_uppercase().contains("INT"));
            let equality = if is_integer { Equality::DynamicInteger } else { Equality::Dynamic };
            Ok(Column {
                name: name.to_ascii_lowercase(),
                equality: OWN_COLLATIONS.contains(&&*collation).then_some(equality),
                description: format!("the collation {collation}"),
                can_hold_time: true,
            })
        };
        names.into_iter().map(column).collect()
    }

    /// Lists the unique keys, starting with the one that identifies a row. Returns `None` if a
    /// trigger could not look one of them up, as with an index on an expression or on only some
    /// rows.
    pub fn keys(&self, connection: &Connection) -> rusqlite::Result<Option<Vec<Key>>> {
        let (mut keys, mut has_row_ids) = (Vec::new(), true);
        for (index, is_partial, origin) in
            query::<(String, bool, String)>(connection, UNIQUE_INDEXES, &[&self.name])?
        {
            has_row_ids &=
                origin != "pk" || connection.query_row(HAS_ROW_IDS, [&index], |row| row.get(0))?;
            let column = |(name, collation, default): (Option<String>, String, Option<Lossy>)| {
                let default = default.map(|Lossy(sql)| sql);
                let is_usable = !is_partial && default.as_deref().is_none_or(is_literal);
                Some(KeyColumn { name: name.filter(|_| is_usable)?, collation, default })
            };
            let columns: Option<_> = query(connection, KEY_COLUMNS, &[&self.name, &index])?
                .into_iter()
                .map(column)
                .collect();
            keys.push(
                columns.map(|columns| Key {
                    columns,
                    droppable_index: (origin == "c").then_some(index),
                }),
            );
        }
        if has_row_ids {
            let is_shadowed = self.columns(connection)?.iter().any(|column| column.name == ROW_ID);
            let row_id = KeyColumn {
                name: ROW_ID.into(),
                collation: OWN_COLLATIONS[0].into(),
                default: None,
            };
            keys.insert(
                0,
                (!is_shadowed).then(|| Key { columns: vec![row_id], droppable_index: None }),
            );
        }
        Ok(keys.into_iter().collect())
    }
}

/// The ids of the tables that still have their token. A tool that empties every table removes them.
pub fn ids_with_tokens(connection: &Connection) -> rusqlite::Result<Vec<(i64,)>> {
    query(connection, &format!("SELECT id FROM {}", sql::TOKENS), &[])
}

pub fn query<T>(connection: &Connection, sql: &str, params: &[&String]) -> rusqlite::Result<Vec<T>>
where
    T: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
{
    connection
        .prepare(sql)?
        .query_map(rusqlite::params_from_iter(params), |row| T::try_from(row))?
        .collect()
}
