//! `epg-cache media`: runs the video cache until a signal stops it.

use std::path::PathBuf;

use epg_cache_media::{Proxy, StartError};

use super::{Failure, service::Service};
use crate::config::MediaOptions;

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file with any of the options below; flags and variables win over it
    #[arg(long, env = "EPG_CACHE_MEDIA_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    options: MediaOptions,
}

pub fn run(Args { config, options }: Args) -> Result<(), Failure> {
    let options = if let Some(path) = config { options.with_file(&path)? } else { options };
    let settings = options.into_settings().map_err(Failure::Input)?;
    let service = Service::prepare().map_err(StartError::System)?;
    let proxy = Proxy::start(&settings)?;
    service.run(|| proxy.reload());
    proxy.stop();
    Ok(())
}
