//! `epg-portal`: a small programme-guide site, to show how a backend uses epg-cache.
//!
//! Start with `cached`, which has all the cache lookups of the web page. The other modules are:
//!
//! - Serving: `site` handles HTTP, `request` parses the URL's parameters, `source` chooses where
//!   the rows come from, `queries` has the SQL, and `page` renders the HTML.
//! - Importing: `import` is the command, `input` reads the file, `unpack` decompresses it, `xmltv`
//!   parses it, and `report` counts what was skipped or repaired.
//! - Shared: `guide` has the data types, `database` talks to SQLite or PostgreSQL, and `zone`
//!   handles time zones.

mod cached;
mod database;
mod guide;
mod import;
mod input;
mod page;
mod queries;
mod report;
mod request;
mod site;
mod source;
mod unpack;
mod xmltv;
mod zone;

use std::{
    io::{self, IsTerminal},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use epg_cache_client::{Client, DEFAULT_ADDRESS, Invalidation, Options};
use jiff::tz::TimeZone;

use crate::{
    database::{Database, Replacing},
    source::{Source, Trial},
};

/// A small programme-guide site that uses epg-cache.
#[derive(Parser)]
#[command(name = "epg-portal", version)]
struct Cli {
    /// Where the guide is kept: sqlite:PATH or postgres://...
    #[arg(long, global = true, env = "EPG_PORTAL_DATABASE", hide_env_values = true)]
    #[arg(value_name = "URL", default_value = "sqlite:epg-portal.db")]
    database: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Replace the guide in the database, in one transaction
    Import(import::Arguments),
    /// Serve the grid page; a database with no guide gets a made-up one
    Serve {
        /// Where to serve the page
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
        /// The cache's address
        #[arg(long, env = "EPG_CACHE_SERVER", value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
        server: String,
        /// How long the cache may be silent before pages come from the database alone
        #[arg(long, value_name = "TIME", default_value = "1s")]
        timeout: jiff::SignedDuration,
        /// A file that holds the token to present to the cache
        #[arg(long, env = "EPG_CACHE_TOKEN_FILE", value_name = "FILE")]
        token_file: Option<PathBuf>,
        /// Reach the cache over TLS, and trust the CAs in this PEM file
        #[arg(long, env = "EPG_CACHE_CA_FILE", value_name = "FILE")]
        ca_file: Option<PathBuf>,
        /// The zone of the page, such as Europe/Paris [default: the one that the import chose]
        #[arg(long, value_name = "ZONE", value_parser = zone::parse, allow_hyphen_values = true)]
        timezone: Option<TimeZone>,
        /// For measuring: no-cache, in-memory, or a hit ratio such as 75%
        #[arg(long, value_name = "MODE")]
        trial: Option<Trial>,
    },
}

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    let colours = io::stderr().is_terminal();
    tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(colours).with_target(false).init();
    match run(cli).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("epg-portal: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: Cli) -> Result<()> {
    let database = Database::new(&cli.database)?;
    match cli.command {
        Command::Import(arguments) => import::run(&database, &arguments).await,
        Command::Serve { listen, server, timeout, token_file, ca_file, timezone, trial } => {
            let options = Options::default().timeout(timeout.try_into().context("--timeout")?);
            let options = token_file.into_iter().fold(options, Options::token_file);
            let options = ca_file.into_iter().fold(options, Options::ca_file);
            let cache = Client::connect_with(&server, options).await?;
            if !database.has_guide().await? {
                tracing::info!("the database holds no guide, so here is a made-up one");
                import::store_made_up(&database, None, Replacing::OnlyMadeUp).await?;
                let tables = Invalidation::new().table("channel").table("programme");
                if let Err(error) = cache.invalidate(tables).await {
                    tracing::warn!("an earlier guide may still be cached: {error}");
                }
            }
            site::serve(listen, Source::new(database, cache, trial), timezone).await
        }
    }
}
