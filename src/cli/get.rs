//! `epg-cache get`: prints one value's bytes.

use std::io::{self, Write};

use epg_cache_client::{Error, Key, Status, binding, blocking::Client};

use super::{
    Failure,
    target::{KeyArgs, Target},
};
use crate::log;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    key: KeyArgs,
    /// During the entry's grace, print its previous value, and say so on standard error
    #[arg(long)]
    accept_previous: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let client = args.target.connect()?;
    let key = args.key.into();
    let value =
        if args.accept_previous { get_or_previous(&client, &key) } else { client.get(&key) };
    let Some(value) = value? else {
        return Err(match client.status() {
            Status::Unavailable(reason) => Error::Unavailable(reason).into(),
            _ => Failure::Miss,
        });
    };
    let mut output = io::stdout().lock();
    output.write_all(&value)?;
    Ok(output.flush()?)
}

fn get_or_previous(client: &Client, key: &Key) -> Result<Option<Vec<u8>>, Error> {
    let found = binding::get_or_previous(client, key)?;
    if found.as_ref().is_some_and(|found| found.is_previous) {
        log::write(b"epg-cache: this is the previous value\n");
    }
    Ok(found.map(|found| found.value))
}
