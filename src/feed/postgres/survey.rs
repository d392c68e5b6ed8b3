//! Reads from PostgreSQL's catalog which tables are watched, and whether their triggers are in place.
//!
//! A statement trigger fires only on the table that the statement names. So a table is covered only
//! if its partitions or children have triggers, and every parent of those.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
};

use tokio_postgres::{Client, Row, Statement, types::Oid};

use super::sql::{self, FUNCTION, REPLICA_TRIGGER, STATEMENT_TRIGGER};
use crate::feed::{
    Catalog, Fault,
    catalog::reachable,
    changes::Extent,
    names::{Dialect, TableName},
};

const HOOKS: &str = "
    SELECT nspname::text, coalesce(obj_description(p.oid, 'pg_proc'), ''), pg_function_is_visible(p.oid)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE proname = $1 AND pronargs = 0 AND nspname !~ '^pg_temp' ORDER BY p.oid";

/// `tgtype` 60 is "after each statement of any of the four kinds", and 29 "after each row". A row's
/// `xmin` changes with the row, so it shows a trigger that was switched off and on again. Types
/// from 16384 on are users' own. They nest, so a table with any of them depends on them all.
const RELATIONS: &str = "
    WITH RECURSIVE watched(oid) AS (
        SELECT c.oid FROM unnest($1::name[], $2::name[]) AS listed(schema, name)
        JOIN pg_namespace n ON nspname = schema JOIN pg_class c ON relnamespace = n.oid AND relname = name
        UNION SELECT inhrelid FROM pg_inherits JOIN watched ON inhparent = watched.oid
    ), involved(oid) AS (
        SELECT oid FROM watched
        UNION SELECT inhparent FROM pg_inherits JOIN involved ON inhrelid = involved.oid
    )
    SELECT c.oid, nspname::text, relname::text, relkind::text,
        c.oid IN (SELECT oid FROM watched) AS is_watched,
        coalesce(pg_table_is_visible(c.oid), false) AS is_visible,
        ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
        coalesce(ours.on_statements AND (ours.on_rows OR relkind = 'p'), false) AS has_triggers,
        concat_ws(' ', c.oid, c.xmin, relfilenode, ours.versions,
            (SELECT sum(xmin::text::bigint) FROM pg_attribute WHERE attrelid = c.oid),
            CASE WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND atttypid >= 16384)
                THEN (SELECT sum(xmin::text::bigint) FROM (SELECT xmin FROM pg_enum UNION ALL
                    SELECT a.xmin FROM pg_class t JOIN pg_attribute a ON attrelid = t.oid WHERE t.relkind = 'c'
                ) AS parts) END,
            (SELECT sum(xmin::text::bigint) FROM pg_policy WHERE polrelid = c.oid),
            (SELECT sum(xmin::text::bigint) FROM pg_inherits WHERE inhrelid = c.oid), n.xmin) AS version,
        (SELECT home.nspname::text FROM pg_proc p JOIN pg_namespace home ON home.oid = pronamespace
            WHERE proname = $3 AND pronargs = 0 AND home.nspname !~ '^pg_temp'
            AND pg_has_role(relowner, 'USAGE') AND pg_has_role(proowner, relowner, 'USAGE')
            ORDER BY p.oid LIMIT 1) AS repair_with
    FROM involved JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (
        SELECT bool_or(tgname = $4 AND tgtype = 60 AND tgenabled = 'A') AS on_statements,
            bool_or(tgname = $5 AND tgtype = 29 AND tgenabled IN ('R', 'A')) AS on_rows,
            string_agg(concat(t.xmin, '/', p.xmin), ' ' ORDER BY tgname) AS versions
        FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = c.oid AND proname = $3 AND tgqual IS NULL AND tgattr = ''
    ) AS ours";

/// The hook's function in one schema.
pub struct Hook {
    pub schema: String,
    pub listed: BTreeSet<TableName>,
    /// Whether it is on the search path.
    pub is_visible: bool,
}

pub struct Relation {
    pub name: TableName,
    pub is_partitioned: bool,
    /// Not so a view or a foreign table, whose rows change with no trigger firing.
    pub is_table: bool,
    has_triggers: bool,
    /// The schema of a function to give it triggers with, if we own the table. The function's owner
    /// must own the table too, or a repair would let a stranger's code run as its writers.
    repair_with: Option<String>,
    is_watched: bool,
    is_visible: bool,
    parents: Vec<Oid>,
    version: String,
}

impl Relation {
    fn from_row(row: &Row) -> Result<(Oid, Self), tokio_postgres::Error> {
        let kind: &str = row.try_get("relkind")?;
        let is_table = ["r", "p"].contains(&kind);
        let relation = Self {
            name: TableName { schema: row.try_get("nspname")?, name: row.try_get("relname")? },
            is_partitioned: kind == "p",
            is_table,
            has_triggers: is_table && row.try_get("has_triggers")?,
            repair_with: row.try_get::<_, Option<_>>("repair_with")?.filter(|_| is_table),
            is_watched: row.try_get("is_watched")?,
            is_visible: row.try_get("is_visible")?,
            parents: row.try_get("parents")?,
            version: row.try_get("version")?,
        };
        Ok((row.try_get("oid")?, relation))
    }
}

/// The two queries, prepared.
pub struct Surveyor {
    hooks: Statement,
    relations: Statement,
}

impl Surveyor {
    pub async fn new(client: &Client) -> Result<Self, Fault> {
        Ok(Self {
            hooks: client.prepare(HOOKS).await?,
            relations: client.prepare(RELATIONS).await?,
        })
    }

    pub async fn hooks(&self, client: &Client) -> Result<Vec<Hook>, Fault> {
        let hook = |row: Row| {
            let listed = sql::parse_comment(row.try_get(1)?).unwrap_or_default();
            Ok(Hook { schema: row.try_get(0)?, listed, is_visible: row.try_get(2)? })
        };
        client.query(&self.hooks, &[&FUNCTION]).await?.into_iter().map(hook).collect()
    }

    /// A listed table that does not exist is left out: nothing can be read from it.
    pub fn survey<'a>(
        &self,
        client: &Client,
        listed: impl IntoIterator<Item = &'a TableName>,
    ) -> impl Future<Output = Result<Survey, Fault>> + Send {
        let (schemas, names): (Vec<_>, Vec<_>) =
            listed.into_iter().map(|it| (it.schema.clone(), it.name.clone())).unzip();
        async move {
            let rows = client
                .query(
                    &self.relations,
                    &[&schemas, &names, &FUNCTION, &STATEMENT_TRIGGER, &REPLICA_TRIGGER],
                )
                .await?;
            Ok(Survey(rows.iter().map(Relation::from_row).collect::<Result<_, _>>()?))
        }
    }
}

/// The watched tables, and every table through which their rows can be written.
pub struct Survey(BTreeMap<Oid, Relation>);

impl Survey {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.0.values()
    }

    fn unguarded(&self) -> impl Iterator<Item = &Relation> {
        self.relations().filter(|it| !it.has_triggers)
    }

    /// The tables whose triggers we may put back, each with the schema of the function to use.
    pub fn repairable(&self) -> impl Iterator<Item = (&Relation, &str)> {
        self.unguarded().filter_map(|it| Some((it, it.repair_with.as_deref()?)))
    }

    pub fn problem(&self) -> Option<String> {
        if self.is_empty() {
            return Some(
                "no table is watched, so nothing is cached; run `epg-cache hook install`".into(),
            );
        }
        let first = self.unguarded().next()?;
        let remedy = match first {
            Relation { is_table: false, .. } => "it is no plain table, so it cannot be watched",
            Relation { repair_with: None, .. } => "run `epg-cache hook install` as its owner",
            _ => "it will be put back once the table is not locked",
        };
        let others = match self.unguarded().count() - 1 {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        Some(format!(
            "{}{others} has no working trigger, so what depends on it is not cached; {remedy}",
            first.name
        ))
    }

    /// Also returns the watched tables whose changes could go unheard.
    pub fn to_catalog(&self) -> (Catalog, Extent) {
        let mut children: BTreeMap<Oid, Vec<Oid>> = BTreeMap::new();
        for (&oid, relation) in &self.0 {
            relation
                .parents
                .iter()
                .for_each(|&parent| children.entry(parent).or_default().push(oid));
        }
        let (mut catalog, mut held) = (Catalog::new(Dialect::Postgres), BTreeSet::new());
        for (&oid, table) in self.0.iter().filter(|(_, it)| it.is_watched) {
            let parts = reachable([&oid], |oid| children.get(oid).map(Vec::as_slice));
            let ways_in = reachable(parts, |oid| self.0.get(oid).map(|it| &it.parents[..]));
            let mut version = DefaultHasher::new();
            table.is_visible.hash(&mut version);
            for way_in in ways_in.iter().filter_map(|oid| self.0.get(oid)) {
                way_in.version.hash(&mut version);
                catalog.add_dependent(way_in.name.clone(), table.name.clone());
                if !way_in.has_triggers {
                    held.insert(table.name.clone());
                }
            }
            catalog.watch(table.name.clone(), table.is_visible, version.finish());
        }
        (catalog, Extent::Tables(held))
    }
}
