//! Reads a database's tables, triggers and hook through SQLite.

use std::collections::BTreeMap;

use rusqlite::Connection;

use super::sql::{self, WatchList};
use crate::{
    names::{Dialect, TableName},
    rows::{Column, Equality},
};

const OBJECTS: &str = "SELECT type, name, tbl_name, coalesce(rootpage, 0), coalesce(sql, '') FROM sqlite_schema ORDER BY name";
const UNIQUE_INDEXES: &str = "SELECT name, partial, origin = 'pk' FROM pragma_index_list(?1) WHERE \"unique\" ORDER BY origin <> 'pk', name";
/// The name is null for an expression, and for a generated column.
const KEY_COLUMNS: &str = "
    SELECT CASE WHEN hidden = 0 THEN c.name END, coll, CASE WHEN \"notnull\" THEN dflt_value END
    FROM pragma_index_xinfo(?2) AS i LEFT JOIN pragma_table_xinfo(?1) AS c USING (cid) WHERE key ORDER BY seqno";
/// Every index of a table that has row ids ends with one.
const HAS_ROW_IDS: &str = "SELECT EXISTS (SELECT 1 FROM pragma_index_xinfo(?1) WHERE cid = -1)";
const ROW_ID: &str = "_rowid_";
const OWN_COLLATIONS: [&str; 3] = ["BINARY", "NOCASE", "RTRIM"];

pub struct Table {
    /// As it is spelt in the schema.
    pub name: String,
    /// Zero for a virtual table.
    pub root_page: u32,
    /// Why triggers would not see all its changes, if that is so.
    pub why_unwatchable: Option<&'static str>,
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
        let objects: Vec<(String, String, String, u32, String)> = query(connection, OBJECTS, &[])?;
        let of_type =
            |wanted: &'static str| objects.iter().filter(move |(kind, ..)| kind == wanted);
        let virtual_prefixes =
            of_type("table").filter(|object| object.3 == 0).map(|(_, name, ..)| format!("{name}_"));
        let virtual_prefixes = Vec::from_iter(virtual_prefixes);
        let mut tables = BTreeMap::new();
        for &(_, ref name, _, root_page, _) in of_type("table") {
            let is_virtual =
                root_page == 0 || virtual_prefixes.iter().any(|prefix| name.starts_with(prefix));
            let why_unwatchable = is_virtual.then_some("it is a virtual table, or part of one");
            tables
                .insert(table_name(name), Table { name: name.clone(), root_page, why_unwatchable });
        }
        for (.., table, _, sql) in of_type("trigger") {
            if let Some(table) =
                tables.get_mut(&table_name(table)).filter(|_| may_skip_later_triggers(sql))
            {
                table.why_unwatchable = Some(
                    "one of its triggers can stop the others, by RAISE(IGNORE) or RAISE(FAIL)",
                );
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

/// Whether a trigger can end its statement after a row has changed, and yet keep that change.
fn may_skip_later_triggers(sql: &str) -> bool {
    let sql = sql.to_ascii_lowercase();
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    let words =
        Vec::from_iter(sql.split(|character| !is_word(character)).filter(|word| !word.is_empty()));
    words.contains(&"after")
        && words.windows(2).any(|pair| matches!(pair, ["raise", "ignore" | "fail"]))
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
            let (_, collation, ..) = connection.column_metadata(None, &*self.name, &*name)?;
            let collation = collation
                .map(|name| name.to_string_lossy().to_ascii_uppercase())
                .unwrap_or_default();
            Ok(Column {
                name: name.to_ascii_lowercase(),
                equality: OWN_COLLATIONS.contains(&&*collation).then_some(Equality::Dynamic),
                description: format!("the collation {collation}"),
                can_hold_time: true,
            })
        };
        names.into_iter().map(column).collect()
    }

    /// Lists the unique keys, starting with the one that identifies a row. Returns `None` if a trigger could not
    /// look one of them up, as with an index on an expression or on only some rows.
    pub fn keys(&self, connection: &Connection) -> rusqlite::Result<Option<Vec<Vec<KeyColumn>>>> {
        let (mut keys, mut has_row_ids) = (Vec::new(), true);
        for (index, is_partial, is_primary) in
            query::<(String, bool, bool)>(connection, UNIQUE_INDEXES, &[&self.name])?
        {
            has_row_ids &=
                !is_primary || connection.query_row(HAS_ROW_IDS, [&index], |row| row.get(0))?;
            let columns: Vec<(Option<String>, _, _)> =
                query(connection, KEY_COLUMNS, &[&self.name, &index])?;
            let key = columns.into_iter().map(|(name, collation, default)| {
                Some(KeyColumn { name: name?, collation, default })
            });
            keys.push(key.collect::<Option<_>>().filter(|_| !is_partial));
        }
        if has_row_ids {
            let is_shadowed = self.columns(connection)?.iter().any(|column| column.name == ROW_ID);
            let row_id = KeyColumn {
                name: ROW_ID.into(),
                collation: OWN_COLLATIONS[0].into(),
                default: None,
            };
            keys.insert(0, (!is_shadowed).then(|| vec![row_id]));
        }
        Ok(keys.into_iter().collect())
    }
}

fn query<T>(connection: &Connection, sql: &str, params: &[&String]) -> rusqlite::Result<Vec<T>>
where
    T: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
{
    connection
        .prepare(sql)?
        .query_map(rusqlite::params_from_iter(params), |row| T::try_from(row))?
        .collect()
}
