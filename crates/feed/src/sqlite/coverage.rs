//! Turns a [`Schema`] into the cache's catalog, and finds out which tables the hook really covers.
//!
//! A table counts as covered only if its triggers are word for word what `hook install` would
//! create for it now. That notices a table which was created again or renamed, a missing trigger,
//! and a new unique index.

use std::collections::BTreeMap;

use rusqlite::Connection;

use super::{
    schema::{self, Schema},
    sql,
};
use crate::{
    Catalog,
    changes::TableSet,
    database::TableSettings,
    ignored::Matcher,
    names::{Dialect, TableName, list_some},
    rows::{HookColumns, RowRule},
};

const NO_HOOK: &str =
    "SQLite does not say which table a commit has changed; run `epg-cache hook install`";

/// What a working hook reports.
pub struct Coverage {
    pub tokens_root_page: u32,
    pub log_root_page: u32,
    /// The tables whose triggers are in place, by their ids, each with the columns that are logged
    /// for its rows.
    pub covered: BTreeMap<i64, (TableName, Option<HookColumns>)>,
    /// The tables that any commit may have changed.
    pub uncovered: TableSet,
}

/// Returns no coverage if there is no hook.
pub fn read(
    connection: &Connection,
    settings: &TableSettings,
) -> rusqlite::Result<(Catalog, Option<Coverage>)> {
    let schema = Schema::read(connection)?;
    let root_page = |name| Some(schema.tables.get(&schema::table_name(name))?.root_page);
    let hook = schema.hook.as_ref().zip(root_page(sql::TOKENS).zip(root_page(sql::LOG)));
    let mut catalog = Catalog::new(Dialect::Sqlite);
    // SQLite's own tables take no triggers.
    for (name, table) in
        schema.tables.iter().filter(|(name, _)| hook.is_none() || schema::is_users(name))
    {
        catalog.watch(name.clone(), true, 0);
        if let Some(config) = settings.configs.with_rows_of(name) {
            catalog.row_rules.insert(
                name.clone(),
                RowRule::new(config, Dialect::Sqlite, &table.columns(connection)?),
            );
        }
    }
    let Some((list, (tokens_root_page, log_root_page))) = hook else {
        catalog.why_tables_are_unknown = Some(NO_HOOK);
        return Ok((catalog, None));
    };
    let (mut covered, mut others) = (
        BTreeMap::new(),
        BTreeMap::from_iter(catalog.tables().map(|name| (name.clone(), &schema.tables[name]))),
    );
    let (mut without_rows, ids_with_tokens) = (Vec::new(), schema::ids_with_tokens(connection)?);
    for (id, watched) in list.tables.iter().enumerate() {
        let name = schema::table_name(&watched.name);
        let is_covered = |table: &&&schema::Table| {
            !table.has_later_trigger
                && ids_with_tokens.contains(&(id as i64,))
                && schema.has_triggers(&sql::token_triggers(id, table))
        };
        let Some(&table) = others.get(&name).filter(is_covered) else { continue };
        let keys = if watched.rows.is_some() { table.keys(connection)? } else { None };
        let rows = watched.rows.clone().filter(|columns| {
            keys.is_some_and(|keys| {
                schema.has_triggers(&sql::row_triggers(id, table, &keys, columns))
            })
        });
        if catalog
            .row_rule(&name)
            .is_some_and(|rule| !rows.as_ref().is_some_and(|columns| rule.is_served_by(columns)))
        {
            without_rows.push(name.clone());
        }
        others.remove(&name);
        covered.insert(id as i64, (name, rows));
    }
    catalog.warn_of_unreported_rows(&Vec::from_iter(&without_rows));
    let ignored =
        Matcher::new(list.ignored.iter().chain(settings.ignored.patterns()), Dialect::Sqlite);
    let (ignored, uncovered): (Vec<_>, Vec<_>) =
        others.keys().partition(|name| ignored.matches(name));
    ignored.into_iter().for_each(|name| catalog.ignore(name.clone()));
    if !uncovered.is_empty() {
        catalog.warnings.push(format!(
            "no working triggers on {}, so every commit counts as a change there; run `epg-cache hook install` again, \
             or ignore what no cached query reads",
            list_some(&uncovered)
        ));
    }
    let uncovered = uncovered.into_iter().collect();
    Ok((catalog, Some(Coverage { tokens_root_page, log_root_page, covered, uncovered })))
}
