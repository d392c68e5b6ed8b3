//! `epg-cache invalidate`

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use epg_cache_client::{Invalidation, Key};

use super::{Failure, target::Target};

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct Args {
    /// Every entry
    #[arg(long)]
    all: bool,
    /// Every entry but those put with --ignore-database
    #[arg(long)]
    all_tables: bool,
    /// The entries of a page
    #[arg(long = "page", value_name = "PAGE")]
    pages: Vec<u32>,
    /// The entries of one function of a page
    #[arg(long = "function", num_args = 2, value_names = ["PAGE", "FUNC"])]
    functions: Vec<u32>,
    /// The entries that name this table, and those that name none
    #[arg(long = "table", value_name = "TABLE")]
    tables: Vec<String>,
    /// The entries with this label
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// One entry
    #[arg(long = "key", num_args = 3, value_names = ["PAGE", "FUNC", "PARAMS"])]
    keys: Vec<OsString>,
}

pub fn run(args: Args, target: &Target) -> Result<(), Failure> {
    let mut what =
        if args.all_tables { Invalidation::new().all_tables() } else { Invalidation::new() };
    what = args.pages.into_iter().fold(what, Invalidation::page);
    what = args.tables.into_iter().fold(what, Invalidation::table);
    what = args.tags.into_iter().fold(what, Invalidation::tag);
    for &[page, func] in args.functions.as_chunks().0 {
        what = what.function(page, func);
    }
    for [page, func, params] in args.keys.as_chunks().0 {
        what = what.key(&Key::new(id(page)?, id(func)?, params.as_bytes()));
    }
    let client = target.connect_as_admin()?;
    Ok(if args.all { client.invalidate_all() } else { client.invalidate(what) }?)
}

fn id(text: &OsString) -> Result<u32, Failure> {
    let id = text.to_str().and_then(|text| text.parse().ok());
    id.ok_or_else(|| {
        Failure::Input(format!("--key takes PAGE FUNC PARAMS, and {text:?} is not an id"))
    })
}
