//! The tables of the followed database, and how far a change to one can reach.

use std::collections::{BTreeMap, BTreeSet};

use mysql_async::prelude::Queryable;

use super::{grants, hosted_writes, server::Server, statement};
use crate::{Catalog, FeedError, catalog::reachable, changes::Extent, names::TableName};

/// Other engines show rows that are stored elsewhere.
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
    /// Tables with an ancestor that we cannot see, which any change at all may cascade to.
    exposed: BTreeSet<TableName>,
    /// Tables such as MERGE ones, through which others can be written.
    fronts: BTreeSet<TableName>,
    /// Whether our user's grants may leave out some of the database's tables.
    may_lack_tables: bool,
}

impl Schema {
    /// The log does not show what a foreign key cascades to, so a change reaches all descendants.
    pub async fn read(server: &mut Server) -> Result<Self, FeedError> {
        let (dialect, database) = (server.dialect, server.database.clone());
        let mut catalog = Catalog::new(dialect);
        let mut fronts = BTreeSet::new();
        let tables: Vec<(String, bool)> = server.connection.query(TABLES).await?;
        for (name, holds_its_rows) in &tables {
            let table = dialect.table(&database, name);
            if *holds_its_rows {
                catalog.watch(table, true, 0);
            } else {
                fronts.insert(table);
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
        let mut exposed = BTreeSet::new();
        for (ancestor, own_children) in &children {
            for descendant in reachable(own_children, |it| children.get(it).map(Vec::as_slice)) {
                catalog.add_dependent(ancestor.clone(), descendant.clone());
                if !catalog.watches(ancestor) {
                    exposed.insert(descendant.clone());
                }
            }
        }
        let names = Vec::from_iter(tables.into_iter().map(|(name, _)| name));
        let may_lack_tables = !grants::check(server, &names).await?;
        let database = dialect.table(&database, "").schema;
        Ok(Self { database, catalog, exposed, fronts, may_lack_tables })
    }

    /// A hosted service's own tables are in `mysql`, and no foreign key leads from them.
    pub fn reach_of_housekeeping(&self) -> Extent {
        if self.database == "mysql" { Extent::All } else { Extent::NONE }
    }

    pub fn reach_of_own_table(&self, name: &str) -> Extent {
        self.reach_of_rows(&self.database, name)
    }

    pub fn reach_of_rows(&self, schema: &str, table: &str) -> Extent {
        if hosted_writes::is_table(schema, table) {
            return self.reach_of_housekeeping();
        }
        let table = self.catalog.dialect.table(schema, table);
        if self.fronts.contains(&table) {
            return Extent::All;
        }
        // One that our user may not see can still be read by an entry that names no table.
        let unseen = (table.schema == self.database).then_some(&table);
        // A change in another database may cascade to such a table.
        let nameless = self.catalog.dialect.table(&self.database, "");
        let unseen = unseen.or(self.may_lack_tables.then_some(&nameless));
        self.catalog.changed_by(&table).chain(unseen).chain(&self.exposed).collect()
    }

    /// What DDL with this text can change. A table that it creates shows in the next catalog.
    pub fn named_in(&self, text: &str) -> Extent {
        let text = text.to_ascii_lowercase();
        let is_named = |table: &&TableName| statement::mentions(&text, &table.name);
        if self.fronts.iter().any(|it| is_named(&it)) {
            return Extent::All;
        }
        // It may also name one that our user cannot see.
        let unseen = self.catalog.dialect.table(&self.database, "");
        let named = self.catalog.tables().filter(is_named);
        named.flat_map(|table| self.catalog.changed_by(table)).chain([&unseen]).collect()
    }
}
