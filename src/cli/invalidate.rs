//! `epg-cache invalidate`: invalidates entries by key, page, function, table, rows or tag, or all
//! at once.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use epg_cache_client::{Invalidation, Key, Rows};

use super::{Failure, rows, target::Target};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scopes: Scopes,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Scopes {
    /// Every entry
    #[arg(long)]
    all: bool,
    /// Every entry but those put with --ignore-database
    #[arg(long)]
    all_tables: bool,
    /// The entries of a page
    #[arg(long = "page", value_name = "PAGE_ID")]
    pages: Vec<u32>,
    /// The entries of one function of a page
    #[arg(long = "function", num_args = 2, value_names = ["PAGE_ID", "FUNC_ID"])]
    functions: Vec<u32>,
    /// The entries that name this table, and those that name none
    #[arg(long = "table", value_name = "TABLE")]
    tables: Vec<String>,
    /// The entries that a change to these rows would drop, such as programme.channel_id=7
    #[arg(long, value_name = rows::VALUE_NAME, value_parser = rows::parse)]
    rows: Vec<Rows>,
    /// The entries with this label
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// One entry
    #[arg(long = "key", num_args = 3, value_names = ["PAGE_ID", "FUNC_ID", "PARAMS"])]
    keys: Vec<OsString>,
}

pub fn run(Args { scopes, target }: Args) -> Result<(), Failure> {
    let mut invalidation =
        if scopes.all_tables { Invalidation::new().all_tables() } else { Invalidation::new() };
    invalidation = scopes.pages.into_iter().fold(invalidation, Invalidation::page);
    invalidation = scopes.tables.into_iter().fold(invalidation, Invalidation::table);
    invalidation = scopes.rows.into_iter().fold(invalidation, Invalidation::rows);
    invalidation = scopes.tags.into_iter().fold(invalidation, Invalidation::tag);
    for &[page, func] in scopes.functions.as_chunks().0 {
        invalidation = invalidation.function(page, func);
    }
    for [page, func, params] in scopes.keys.as_chunks().0 {
        invalidation =
            invalidation.key(&Key::new(parse_id(page)?, parse_id(func)?, params.as_bytes()));
    }
    let client = target.connect_without_waiting()?;
    Ok(if scopes.all { client.invalidate_all() } else { client.invalidate(invalidation) }?)
}

fn parse_id(text: &OsString) -> Result<u32, Failure> {
    let id = text.to_str().and_then(|text| text.parse().ok());
    id.ok_or_else(|| {
        Failure::Input(format!("--key takes PAGE_ID FUNC_ID PARAMS, and {text:?} is not an id"))
    })
}
