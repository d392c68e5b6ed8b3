//! `epg-cache put`: stores a value from a file or standard input.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use epg_cache_client::{Entry, PutOutcome, Rows};
use epg_cache_proto::limits::MAX_VALUE_BYTES;

use super::{
    Failure, rows,
    target::{KeyArgs, Target},
};
use crate::config::{Size, duration};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    key: KeyArgs,
    /// The file that holds the value [default: standard input]
    file: Option<PathBuf>,
    /// Drop the entry after this long, such as 30s
    #[arg(long, value_name = "TIME", value_parser = duration)]
    ttl: Option<Duration>,
    /// Keep it for this long after a database change or its expiry, for callers that accept the
    /// previous value
    #[arg(long, value_name = "TIME", value_parser = duration)]
    grace: Option<Duration>,
    /// A table that the value was read from; repeat it for more
    #[arg(long = "table", value_name = "TABLE")]
    tables: Vec<String>,
    /// The only rows of a table that it was read from, such as programme.channel_id=7; repeat it
    /// for more
    #[arg(long, value_name = rows::VALUE_NAME, value_parser = rows::parse)]
    rows: Vec<Rows>,
    /// A label to invalidate it by; repeat it for more
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Keep the entry when the database changes
    #[arg(long)]
    ignore_database: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let mut entry = Entry::new(read_value(args.file.as_deref().filter(|&path| path != "-"))?);
    entry = args.ttl.into_iter().fold(entry, Entry::ttl);
    entry = args.grace.into_iter().fold(entry, Entry::grace);
    entry = args.tables.into_iter().fold(entry, Entry::table);
    entry = args.rows.into_iter().fold(entry, Entry::rows);
    entry = args.tags.into_iter().fold(entry, Entry::tag);
    if args.ignore_database {
        entry = entry.ignore_database();
    }
    match args.target.connect()?.put(&args.key.into(), entry)? {
        PutOutcome::Stored => Ok(()),
        other => Err(Failure::NotStored(other)),
    }
}

fn read_value(path: Option<&Path>) -> Result<Vec<u8>, Failure> {
    let name = path.map_or("standard input".into(), Path::to_string_lossy);
    let mut value = Vec::new();
    let read_limit = MAX_VALUE_BYTES as u64 + 1;
    let length = match path {
        Some(path) => {
            File::open(path).and_then(|file| file.take(read_limit).read_to_end(&mut value))
        }
        None => io::stdin().take(read_limit).read_to_end(&mut value),
    };
    match length {
        Ok(..=MAX_VALUE_BYTES) => Ok(value),
        Ok(_) => Err(Failure::Input(format!(
            "{name} is over {}, the limit of any value",
            Size(MAX_VALUE_BYTES)
        ))),
        Err(error) => Err(Failure::Input(format!("cannot read {name}: {error}"))),
    }
}
