//! `epg-cache serve`: runs the daemon until a signal stops it.

use std::path::PathBuf;

use super::{Failure, service::Service};
use crate::{
    config::Options,
    server::{Daemon, StartError},
};

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file with any of the options below; flags and variables win over it
    #[arg(long, env = "EPG_CACHE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

pub fn run(Args { config, mut options }: Args) -> Result<(), Failure> {
    if let Some(path) = config {
        options = options.with_file(&path)?;
    }
    let service = Service::prepare().map_err(StartError::System)?;
    epg_cache_arena::return_large_buffers_to_os();
    let daemon = Daemon::start(options)?;
    service.run(|| daemon.reload());
    Ok(())
}
