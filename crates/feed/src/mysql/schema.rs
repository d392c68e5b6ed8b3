//! Reads the tables and foreign keys of the followed database, and maps a change to the tables that
//! it can affect.
//!
//! The log does not show the rows that a foreign key's cascade changes. So an update or a delete
//! also affects all of its table's descendants by foreign key.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::BuildHasher,
    sync::Once,
};

use foldhash::quality::FixedState;
use mysql_async::{
    binlog::events::{Event, TableMapEvent},
    prelude::Queryable,
};

use super::{
    columns::{self, LoggedColumn},
    grants, hosted_writes, row_images,
    server::Server,
    statement,
};
use crate::{
    Catalog, FeedError,
    catalog::reachable,
    changes::TableSet,
    names::TableName,
    rows::{ChangedRows, RowRule, TableConfigs},
};

/// Lists each table, and whether its engine stores its own rows. Other engines present rows that
/// are stored elsewhere.
const TABLES: &str = "
    SELECT table_name, coalesce(engine IN ('InnoDB', 'MyISAM', 'Aria', 'MEMORY', 'ROCKSDB', 'ARCHIVE', 'CSV'), 0)
    FROM information_schema.tables
    WHERE table_schema = DATABASE() AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')";
const FOREIGN_KEYS: &str = "
    SELECT referenced_table_schema, referenced_table_name, table_name
    FROM information_schema.key_column_usage
    WHERE table_schema = DATABASE() AND referenced_table_name IS NOT NULL";

pub struct Schema {
    pub catalog: Catalog,
    database: String,
    /// Tables that descend by foreign key from a table that is not watched. We cannot see what lies
    /// above that ancestor, so any change at all may cascade to them.
    with_unwatched_ancestor: BTreeSet<TableName>,
    /// Tables through which other tables can be written, such as MERGE tables.
    proxy_tables: BTreeSet<TableName>,
    /// Whether our user's grants may hide some of the database's tables.
    may_lack_tables: bool,
    /// The columns of each table that has a `[[table]]`, and whether it has been logged that its
    /// rows are unreadable.
    columns: BTreeMap<TableName, (Vec<LoggedColumn>, Once)>,
}

impl Schema {
    /// Also checks the user's grants, and fails if they could hide a foreign key.
    pub async fn read(server: &mut Server, configs: &TableConfigs) -> Result<Self, FeedError> {
        let (dialect, database) = (server.dialect, server.database.clone());
        let mut catalog = Catalog::new(dialect);
        let (mut proxy_tables, mut columns) = (BTreeSet::new(), BTreeMap::new());
        let tables: Vec<(String, bool)> = server.connection.query(TABLES).await?;
        for (name, stores_own_rows) in &tables {
            let table = dialect.table(&database, name);
            if *stores_own_rows {
                let mut version = 0;
                if let Some(config) = configs.with_rows_of(&table) {
                    let logged = columns::read(server, name).await?;
                    let described =
                        Vec::from_iter(logged.iter().map(|logged| logged.column.clone()));
                    catalog
                        .row_rules
                        .insert(table.clone(), RowRule::new(config, dialect, &described));
                    // The log may be behind the columns that were read here. A new order of columns
                    // therefore drops the table, in case rows from before it are misread.
                    version = FixedState::default().hash_one(Vec::from_iter(
                        described.iter().map(|column| (&column.name, &column.description)),
                    ));
                    columns.insert(table.clone(), (logged, Once::new()));
                }
                catalog.watch(table, true, version);
            } else {
                proxy_tables.insert(table);
            }
        }
        let mut children: BTreeMap<TableName, Vec<TableName>> = BTreeMap::new();
        for (schema, parent, child) in
            server.connection.query::<(String, String, String), _>(FOREIGN_KEYS).await?
        {
            children
                .entry(dialect.table(&schema, &parent))
                .or_default()
                .push(dialect.table(&database, &child));
        }
        let mut with_unwatched_ancestor = BTreeSet::new();
        for (ancestor, own_children) in &children {
            for descendant in
                reachable(own_children, |table| children.get(table).map(Vec::as_slice))
            {
                catalog.add_dependent(ancestor.clone(), descendant.clone());
                if !catalog.watches(ancestor) {
                    with_unwatched_ancestor.insert(descendant.clone());
                }
            }
        }
        let names = Vec::from_iter(tables.into_iter().map(|(name, _)| name));
        let may_lack_tables = !grants::check(server, &names).await?;
        server.note_imprecise_settings(&mut catalog).await?;
        let database = dialect.table(&database, "").schema;
        Ok(Self {
            database,
            catalog,
            with_unwatched_ancestor,
            proxy_tables,
            may_lack_tables,
            columns,
        })
    }

    /// A hosted service's own tables are in `mysql`, and no foreign key leads from them.
    pub fn affected_by_hosted_write(&self) -> TableSet {
        if self.database == "mysql" { TableSet::All } else { TableSet::NONE }
    }

    pub fn affected_by_own_table(&self, name: &str) -> TableSet {
        let may_cascade = true;
        self.affected_by_write(&self.database, name, may_cascade, |_| None)
    }

    /// With no event, all of the table's rows count as changed.
    pub fn affected_by_rows(
        &self,
        map: &TableMapEvent<'_>,
        event: Option<&Event>,
        may_cascade: bool,
    ) -> TableSet {
        let (schema, table) = (map.database_name(), map.table_name());
        let name = self.catalog.dialect.table(&schema, &table);
        self.affected_by_write(&schema, &table, may_cascade, |rule| {
            let (columns, warning) = self.columns.get(&name)?;
            let rows = row_images::changed_rows(event?, map, columns, rule);
            if rows.is_none() {
                let cause = "it may have a hidden column, as for a unique key on long text";
                warning.call_once(|| {
                    tracing::warn!("the rows of {name} cannot be read from the log; {cause}");
                });
            }
            rows
        })
    }

    fn affected_by_write(
        &self,
        schema: &str,
        table: &str,
        may_cascade: bool,
        rows_by: impl Fn(&RowRule) -> Option<ChangedRows>,
    ) -> TableSet {
        if hosted_writes::is_hosted_table(schema, table) {
            return self.affected_by_hosted_write();
        }
        let table = self.catalog.dialect.table(schema, table);
        if self.proxy_tables.contains(&table) {
            return TableSet::All;
        }
        // Even if the table is hidden from our user, an entry that names no table may have read it.
        let hidden = (table.schema == self.database).then_some(&table);
        // A change in another database may cascade to a hidden table. The placeholder stands for
        // that table: it invalidates only the entries that name no table.
        let placeholder = self.catalog.dialect.table(&self.database, "");
        let hidden = hidden.or(self.may_lack_tables.then_some(&placeholder));
        let hidden = hidden.filter(|hidden| !self.catalog.watches(hidden));
        let mut affected = if may_cascade || !self.catalog.watches(&table) {
            self.catalog.changed_by_rows(&table, rows_by)
        } else {
            let mut own = TableSet::NONE;
            own.insert(&table, self.catalog.extent_of(&table, rows_by));
            own
        };
        affected.add(&hidden.into_iter().chain(&self.with_unwatched_ancestor).collect());
        affected
    }

    /// The tables that DDL with this text can change. A table that it creates appears in the next
    /// catalog.
    pub fn affected_by_ddl(&self, text: &str) -> TableSet {
        let text = text.to_ascii_lowercase();
        let is_named = |table: &&TableName| statement::mentions(&text, &table.name);
        if self.proxy_tables.iter().any(|table| is_named(&table)) {
            return TableSet::All;
        }
        // The text may also name a table that is hidden from our user. The placeholder invalidates
        // the entries that name no table, which may have read that one.
        let placeholder = self.catalog.dialect.table(&self.database, "");
        let named = self.catalog.tables().filter(is_named);
        named.flat_map(|table| self.catalog.changed_by(table)).chain([&placeholder]).collect()
    }
}
