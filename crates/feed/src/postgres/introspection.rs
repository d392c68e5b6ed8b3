//! Reads from PostgreSQL's catalog which tables are watched, and whether their triggers are in place.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::{Client, Row, Statement, types::Oid};

use super::sql::{self, FUNCTION, REPLICA_TRIGGER, STATEMENT_TRIGGER, WatchList};
use crate::{FeedError, names::TableName};

const HOOKS: &str = "
    SELECT nspname::text, coalesce(obj_description(p.oid, 'pg_proc'), ''), pg_function_is_visible(p.oid)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE proname = $1 AND pronargs = 0 AND nspname !~ '^pg_temp' ORDER BY p.oid";

/// Objects from 16384 on are users' own. Partitions follow from their parents, and an extension's
/// tables are not the user's.
const NAMES: &str = "
    SELECT c.oid, nspname::text, relname::text, relkind::text, coalesce(pg_table_is_visible(c.oid), false),
        NOT (relispartition AND EXISTS (
            SELECT FROM pg_inherits JOIN pg_class parent ON parent.oid = inhparent
            WHERE inhrelid = c.oid AND parent.relnamespace = c.relnamespace
        )) AND c.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'),
        relowner
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v', 'f') AND relpersistence <> 't'";

/// `tgtype` 60 is "after each statement of any of the four kinds", and 29 "after each row". A row's
/// `xmin` changes with the row, so it shows a trigger that was switched off and on again, and each
/// refresh of a materialized view. Users' own types nest, so a table with any depends on them all.
const RELATIONS: &str = "
    WITH RECURSIVE watched(oid) AS (
        SELECT unnest($1::oid[])
        UNION SELECT inhrelid FROM pg_inherits JOIN watched ON inhparent = watched.oid
    ), involved(oid) AS (
        SELECT oid FROM watched
        UNION SELECT inhparent FROM pg_inherits JOIN involved ON inhrelid = involved.oid
    )
    SELECT c.oid, nspname::text, relname::text, relkind::text,
        c.oid IN (SELECT oid FROM watched) AS is_watched,
        coalesce(inherits.parents, '{}') AS parents,
        coalesce(ours.on_statements AND (ours.on_rows OR relkind = 'p'), false) AS has_triggers,
        concat_ws(' ', c.oid, c.xmin, relfilenode, ours.versions, columns.versions,
            CASE WHEN columns.have_own_types
                THEN (SELECT sum(xmin::text::bigint) FROM (SELECT xmin FROM pg_enum UNION ALL
                    SELECT a.xmin FROM pg_class t JOIN pg_attribute a ON attrelid = t.oid WHERE t.relkind = 'c'
                ) AS parts) END,
            (SELECT sum(xmin::text::bigint) FROM pg_policy WHERE polrelid = c.oid),
            inherits.versions, n.xmin) AS version,
        CASE WHEN NOT coalesce(ours.on_statements AND ours.on_rows, false) THEN (
            SELECT home.nspname::text FROM pg_proc p JOIN pg_namespace home ON home.oid = pronamespace
            WHERE proname = $2 AND pronargs = 0 AND home.nspname !~ '^pg_temp'
            AND pg_has_role(relowner, 'USAGE') AND pg_has_role(proowner, relowner, 'USAGE')
            ORDER BY home.oid <> relnamespace, p.oid LIMIT 1) END AS repair_with
    FROM involved JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (
        SELECT sum(xmin::text::bigint) AS versions, bool_or(atttypid >= 16384) AS have_own_types
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
    ) AS columns,
    LATERAL (
        SELECT array_agg(inhparent) AS parents, sum(xmin::text::bigint) AS versions
        FROM pg_inherits WHERE inhrelid = c.oid
    ) AS inherits,
    LATERAL (
        SELECT bool_or(tgname = $3 AND tgtype = 60 AND tgenabled = 'A') AS on_statements,
            bool_or(tgname = $4 AND tgtype = 29 AND tgenabled IN ('R', 'A')) AS on_rows,
            string_agg(concat(t.xmin, '/', p.xmin), ' ' ORDER BY tgname) AS versions
        FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = c.oid AND proname = $2 AND tgqual IS NULL AND tgattr = ''
    ) AS ours";

/// Users' views and functions, each with the count of its namesakes, of which a new one may hide it. A
/// function that only triggers can call changes no query's result.
const DEFINITIONS: &str = "
    SELECT concat_ws(' ', 'view', c.oid, c.xmin, r.xmin, nspname, count(*) OVER (PARTITION BY relname))
    FROM pg_class c JOIN pg_rewrite r ON ev_class = c.oid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind = 'v' AND relpersistence <> 't'
    UNION ALL SELECT concat_ws(' ', 'function', p.oid, p.xmin, nspname, count(*) OVER (PARTITION BY proname))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE p.oid >= 16384 AND prokind <> 'p' AND prorettype <> 'trigger'::regtype AND nspname !~ '^pg_temp'";

/// The hook's function in one schema.
pub struct Hook {
    pub schema: String,
    pub list: WatchList,
    /// Whether it is on the search path.
    pub is_visible: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    PartitionedTable,
    MaterializedView,
    View,
    ForeignTable,
}

impl Kind {
    fn from_row(row: &Row) -> Result<Self, tokio_postgres::Error> {
        Ok(match row.try_get("relkind")? {
            "r" => Self::Table,
            "p" => Self::PartitionedTable,
            "m" => Self::MaterializedView,
            "v" => Self::View,
            _ => Self::ForeignTable,
        })
    }

    /// The rows of the others change with no trigger firing.
    pub fn takes_triggers(self) -> bool {
        matches!(self, Self::Table | Self::PartitionedTable)
    }
}

/// Anything that a query can name, whether it is watched or not.
#[derive(Clone)]
pub struct Named {
    oid: Oid,
    pub name: TableName,
    pub kind: Kind,
    /// Whether the search path finds it.
    pub is_visible: bool,
    /// Not so a partition of a table in its own schema, or a part of an extension.
    pub is_users_own: bool,
    owner: Oid,
}

impl Named {
    fn from_row(row: &Row) -> Result<Self, tokio_postgres::Error> {
        Ok(Self {
            oid: row.try_get("oid")?,
            name: table_name(row)?,
            kind: Kind::from_row(row)?,
            is_visible: row.try_get(4)?,
            is_users_own: row.try_get(5)?,
            owner: row.try_get("relowner")?,
        })
    }
}

/// The tables that a hook with this list is meant to watch, of those that exist.
pub fn tables_on(list: &WatchList, names: &[Named]) -> BTreeSet<TableName> {
    let may_be_added = |table: &&Named| {
        table.kind.takes_triggers() && table.is_users_own && !list.excluded.contains(&table.name)
    };
    let addable = || names.iter().filter(may_be_added);
    // A tenant's schema has the same tables, which puts name without their schema.
    let in_schemas = addable().filter(|table| list.schemas.contains(&table.name.schema));
    let kinds = BTreeSet::from_iter(in_schemas.map(|table| (&table.name.name, table.owner)));
    let namesakes = addable().filter(|table| kinds.contains(&(&table.name.name, table.owner)));
    let listed = names.iter().filter(|named| list.tables.contains(&named.name));
    listed.chain(namesakes).map(|table| table.name.clone()).collect()
}

pub struct Relation {
    pub name: TableName,
    pub kind: Kind,
    has_triggers: bool,
    /// The schema of a function to give it triggers with, if we own the table. The function's owner
    /// must own the table too, or a repair would let a stranger's code run as its writers.
    pub repair_with: Option<String>,
    pub is_watched: bool,
    pub parents: Vec<Oid>,
    pub version: String,
}

impl Relation {
    fn from_row(row: &Row) -> Result<(Oid, Self), tokio_postgres::Error> {
        let kind = Kind::from_row(row)?;
        let relation = Self {
            name: table_name(row)?,
            kind,
            has_triggers: kind.takes_triggers() && row.try_get("has_triggers")?,
            repair_with: row
                .try_get::<_, Option<_>>("repair_with")?
                .filter(|_| kind.takes_triggers()),
            is_watched: row.try_get("is_watched")?,
            parents: row.try_get("parents")?,
            version: row.try_get("version")?,
        };
        Ok((row.try_get("oid")?, relation))
    }

    /// Whether a trigger or its version shows every change to its rows.
    pub fn is_heard(&self) -> bool {
        self.has_triggers || self.kind == Kind::MaterializedView
    }
}

pub fn table_name(row: &Row) -> Result<TableName, tokio_postgres::Error> {
    Ok(TableName { schema: row.try_get("nspname")?, name: row.try_get("relname")? })
}

/// The queries, prepared.
pub struct Surveyor {
    hooks: Statement,
    names: Statement,
    relations: Statement,
    definitions: Statement,
}

impl Surveyor {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        Ok(Self {
            hooks: client.prepare(HOOKS).await?,
            names: client.prepare(NAMES).await?,
            relations: client.prepare(RELATIONS).await?,
            definitions: client.prepare(DEFINITIONS).await?,
        })
    }

    pub async fn hooks(&self, client: &Client) -> Result<Vec<Hook>, FeedError> {
        let hook = |row: Row| {
            let list = sql::parse_comment(row.try_get(1)?).unwrap_or_default();
            Ok(Hook { schema: row.try_get(0)?, list, is_visible: row.try_get(2)? })
        };
        client.query(&self.hooks, &[&FUNCTION]).await?.into_iter().map(hook).collect()
    }

    pub async fn names(&self, client: &Client) -> Result<Vec<Named>, FeedError> {
        let rows = client.query(&self.names, &[]).await?;
        Ok(rows.iter().map(Named::from_row).collect::<Result<_, _>>()?)
    }

    /// Each stands for one version of one view or function.
    pub async fn definitions(&self, client: &Client) -> Result<BTreeSet<String>, FeedError> {
        let rows = client.query(&self.definitions, &[]).await?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }

    pub async fn survey(
        &self,
        client: &Client,
        names: Vec<Named>,
        watched: &BTreeSet<TableName>,
    ) -> Result<Survey, FeedError> {
        let watched = names.iter().filter(|named| watched.contains(&named.name));
        let watched = Vec::from_iter(watched.map(|named| named.oid));
        let rows = client
            .query(&self.relations, &[&watched, &FUNCTION, &STATEMENT_TRIGGER, &REPLICA_TRIGGER])
            .await?;
        Ok(Survey {
            involved: rows.iter().map(Relation::from_row).collect::<Result<_, _>>()?,
            names,
            excluded: BTreeSet::new(),
        })
    }
}

#[derive(Default)]
pub struct Survey {
    /// The watched tables, and every table through which their rows can be written.
    pub involved: BTreeMap<Oid, Relation>,
    names: Vec<Named>,
    /// Tables that were left out on purpose.
    pub excluded: BTreeSet<TableName>,
}

impl Survey {
    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.involved.values()
    }

    pub fn unwatched(&self) -> impl Iterator<Item = &Named> {
        let is_watched = |oid| self.involved.get(oid).is_some_and(|relation| relation.is_watched);
        self.names.iter().filter(move |named| !is_watched(&named.oid))
    }
}
