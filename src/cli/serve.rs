//! `epg-cache serve`

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use super::Failure;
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
    tracing_subscriber::fmt()
        .with_env_filter(
            EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy(),
        )
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        // Its fallback panics when standard error is closed.
        .log_internal_errors(false)
        .init();
    raise_file_limit();
    epg_cache_arena::give_back_large_buffers();
    Ok(serve_until_signal(options)?)
}

fn serve_until_signal(options: Options) -> Result<(), StartError> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        // Before the start, so that no signal can leave a segment behind.
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let daemon = Daemon::start(options)?;
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => match daemon.reload() {
                    Ok(()) => tracing::info!("reloaded tokens and certificates"),
                    Err(error) => tracing::error!("keeping the old tokens and certificates: {error}"),
                },
            }
        }
        tracing::info!("stopping");
        drop(daemon);
        Ok(())
    })
}

/// The usual soft limit of 1,024 files is below the daemon's own limit on connections.
fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
