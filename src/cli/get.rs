//! `epg-cache get`: prints one value's bytes.

use std::io::{self, Write};

use epg_cache_client::{Error, Status};

use super::{
    Failure,
    target::{KeyArgs, Target},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let client = args.target.connect()?;
    let Some(value) = client.get(&args.key.into())? else {
        return Err(match client.status() {
            Status::Unavailable(reason) => Error::Unavailable(reason).into(),
            _ => Failure::Miss,
        });
    };
    let mut output = io::stdout().lock();
    output.write_all(&value)?;
    Ok(output.flush()?)
}
