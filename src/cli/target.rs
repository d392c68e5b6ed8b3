//! What the commands share: which daemon, and which key.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, time::Duration};

use epg_cache_client::{DEFAULT_ADDRESS, Error, Key, Options, blocking::Client};

use crate::config::duration;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching a daemon")]
pub struct Target {
    /// The daemon's address: HOST:PORT or unix:PATH
    #[arg(long, global = true, env = "EPG_CACHE_SERVER", value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    server: String,

    /// How long to wait for the daemon
    #[arg(long, global = true, value_name = "TIME", default_value = "10s", value_parser = duration)]
    timeout: Duration,
}

impl Target {
    /// For `get` and `put`, which ask the daemon itself: its segment outlives a crash by a second.
    pub fn connect(&self) -> Result<Client, Error> {
        Client::connect_with(&self.server, self.options().timeout(self.timeout))
    }

    /// The other commands make their own attempt, so the client's first need not be waited out.
    pub fn connect_as_admin(&self) -> Result<Client, Error> {
        Client::connect_with(&self.server, self.options().timeout(Duration::from_millis(100)))
    }

    fn options(&self) -> Options {
        Options::default().direct(false).admin_timeout(self.timeout)
    }
}

#[derive(clap::Args)]
pub struct KeyArgs {
    /// The page's id
    page: u32,
    /// The function's id
    func: u32,
    /// The key's parameters, taken byte for byte
    params: OsString,
}

impl From<KeyArgs> for Key {
    fn from(args: KeyArgs) -> Self {
        Self::new(args.page, args.func, args.params.into_vec())
    }
}
