//! Reads from PostgreSQL's catalog which tables are watched, and whether their triggers are in
//! place.
//!
//! The result is a [`SchemaSnapshot`]. It gives each relation a version, which changes with the
//! relation's definition, so comparing two snapshots reveals the changes that no trigger reports.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::{Client, Row, Statement, types::Oid};

use super::{
    catalog_sql::{ALL_RELATIONS, DEFINITIONS, HOOKS, INVOLVED_RELATIONS},
    row_sql,
    sql::{self, FUNCTION, REPLICA_TRIGGER, STATEMENT_TRIGGER, WatchList},
};
use crate::{
    FeedError,
    ignored::Matcher,
    names::{Dialect, TableName},
    rows::{HookColumns, RowRule},
};

/// The hook's function in one schema.
pub struct Hook {
    pub schema: String,
    pub list: WatchList,
    /// Whether the function is on the search path.
    pub is_visible: bool,
    pub has_rows_function: bool,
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

    /// Whether triggers can report changes to this kind of relation. The rows of the other kinds
    /// change without firing any.
    pub fn takes_triggers(self) -> bool {
        matches!(self, Self::Table | Self::PartitionedTable)
    }
}

/// Anything that a query can name, whether it is watched or not.
#[derive(Clone)]
pub struct RelationInfo {
    oid: Oid,
    pub name: TableName,
    pub kind: Kind,
    /// Whether the search path finds this relation.
    pub is_visible: bool,
    /// False for a partition whose parent is in the same schema, and for a relation that belongs to
    /// an extension.
    pub is_standalone: bool,
    owner: Oid,
}

impl RelationInfo {
    fn from_row(row: &Row) -> Result<Self, tokio_postgres::Error> {
        Ok(Self {
            oid: row.try_get("oid")?,
            name: table_name(row)?,
            kind: Kind::from_row(row)?,
            is_visible: row.try_get(4)?,
            is_standalone: row.try_get(5)?,
            owner: row.try_get("relowner")?,
        })
    }
}

/// The existing tables that a hook with this list is meant to watch.
pub fn tables_watched_by(list: &WatchList, all_relations: &[RelationInfo]) -> BTreeSet<TableName> {
    let ignored = Matcher::new(&list.ignored, Dialect::Postgres);
    let may_be_added = |table: &&RelationInfo| {
        table.kind.takes_triggers() && table.is_standalone && !list.excluded.contains(&table.name)
    };
    let addable = || all_relations.iter().filter(may_be_added);
    // Also watch tables with the same name and owner in other schemas. Each tenant's schema has the
    // same tables, and puts name them without their schema.
    let in_schemas = addable().filter(|table| list.schemas.contains(&table.name.schema));
    let names_and_owners =
        BTreeSet::from_iter(in_schemas.map(|table| (&table.name.name, table.owner)));
    let same_name_and_owner =
        addable().filter(|table| names_and_owners.contains(&(&table.name.name, table.owner)));
    let same_name_and_owner = same_name_and_owner.filter(|table| !ignored.matches(&table.name));
    let listed = all_relations.iter().filter(|relation| list.tables.contains(&relation.name));
    listed.chain(same_name_and_owner).map(|table| table.name.clone()).collect()
}

/// A watched table, or a table through which a watched table can be written.
pub struct Relation {
    pub name: TableName,
    pub kind: Kind,
    pub has_triggers: bool,
    /// The [`row_sql::id`] of the columns that its row triggers report, if all of those are in
    /// place.
    pub row_columns_id: Option<String>,
    pub has_any_row_trigger: bool,
    /// The schema of the trigger function to use for a repair, if we own the table. The function's
    /// owner must own the table too, or a repair would let another user's code run with the
    /// privileges of the table's writers.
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
            row_columns_id: row.try_get("row_columns_id")?,
            has_any_row_trigger: row.try_get("has_any_row_trigger")?,
            is_watched: row.try_get("is_watched")?,
            parents: row.try_get("parents")?,
            version: row.try_get("version")?,
        };
        Ok((row.try_get("oid")?, relation))
    }

    /// Whether every change to its rows is detected, either by a trigger or through its version.
    pub fn reports_changes(&self) -> bool {
        self.has_triggers || self.kind == Kind::MaterializedView
    }
}

pub fn table_name(row: &Row) -> Result<TableName, tokio_postgres::Error> {
    Ok(TableName { schema: row.try_get("nspname")?, name: row.try_get("relname")? })
}

/// The prepared queries that read the catalog.
pub struct Introspector {
    hooks: Statement,
    all_relations: Statement,
    involved_relations: Statement,
    definitions: Statement,
}

impl Introspector {
    pub async fn new(client: &Client) -> Result<Self, FeedError> {
        Ok(Self {
            hooks: client.prepare(HOOKS).await?,
            all_relations: client.prepare(ALL_RELATIONS).await?,
            involved_relations: client.prepare(INVOLVED_RELATIONS).await?,
            definitions: client.prepare(DEFINITIONS).await?,
        })
    }

    pub async fn hooks(&self, client: &Client) -> Result<Vec<Hook>, FeedError> {
        let hook = |row: Row| {
            let list = sql::parse_comment(row.try_get(1)?).unwrap_or_default();
            Ok(Hook {
                schema: row.try_get(0)?,
                list,
                is_visible: row.try_get(2)?,
                has_rows_function: row.try_get(3)?,
            })
        };
        client
            .query(&self.hooks, &[&FUNCTION, &row_sql::FUNCTION])
            .await?
            .into_iter()
            .map(hook)
            .collect()
    }

    pub async fn all_relations(&self, client: &Client) -> Result<Vec<RelationInfo>, FeedError> {
        let rows = client.query(&self.all_relations, &[]).await?;
        Ok(rows.iter().map(RelationInfo::from_row).collect::<Result<_, _>>()?)
    }

    /// Returns a string for each view and function, which changes whenever its definition does.
    pub async fn definitions(&self, client: &Client) -> Result<BTreeSet<String>, FeedError> {
        let rows = client.query(&self.definitions, &[]).await?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }

    /// If `repairs_rows`, it finds out for every table whether we may add triggers to it.
    pub async fn snapshot(
        &self,
        client: &Client,
        all_relations: Vec<RelationInfo>,
        watched: &BTreeSet<TableName>,
        repairs_rows: bool,
    ) -> Result<SchemaSnapshot, FeedError> {
        let watched = all_relations.iter().filter(|relation| watched.contains(&relation.name));
        let watched = Vec::from_iter(watched.map(|relation| relation.oid));
        let rows = client
            .query(
                &self.involved_relations,
                &[
                    &watched,
                    &FUNCTION,
                    &STATEMENT_TRIGGER,
                    &REPLICA_TRIGGER,
                    &row_sql::FUNCTION,
                    &repairs_rows,
                ],
            )
            .await?;
        Ok(SchemaSnapshot {
            involved: rows.iter().map(Relation::from_row).collect::<Result<_, _>>()?,
            all_relations,
            ..SchemaSnapshot::default()
        })
    }
}

/// The relations and their triggers, as PostgreSQL's catalog showed them.
#[derive(Default)]
pub struct SchemaSnapshot {
    /// The watched tables, and every table through which their rows can be written.
    pub involved: BTreeMap<Oid, Relation>,
    all_relations: Vec<RelationInfo>,
    /// Tables that were left out on purpose.
    pub excluded: BTreeSet<TableName>,
    /// The patterns of ignored tables: the daemon's own, and those in the hooks.
    pub ignored: Matcher,
    /// The row triggers that the hooks want each table to have: the function's schema, and the
    /// columns.
    pub wanted_row_triggers: BTreeMap<TableName, (String, HookColumns)>,
    /// The tables that share rows with a foreign table. PostgreSQL fails a write to those rows if a
    /// trigger wants to see them.
    pub unfit_for_row_triggers: BTreeSet<TableName>,
    /// The daemon's own rules. See [`crate::Catalog`].
    pub row_rules: BTreeMap<TableName, Result<RowRule, String>>,
}

impl SchemaSnapshot {
    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.involved.values()
    }

    pub fn unwatched(&self) -> impl Iterator<Item = &RelationInfo> {
        let is_watched = |oid| self.involved.get(oid).is_some_and(|relation| relation.is_watched);
        self.all_relations.iter().filter(move |relation| !is_watched(&relation.oid))
    }
}
