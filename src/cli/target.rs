//! The arguments that several commands share: which daemon to call, and which key.

use std::{env, ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf, time::Duration};

use epg_cache_client::{DEFAULT_ADDRESS, Error, Key, Options, blocking::Client};

use crate::config::duration;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching a daemon")]
pub struct Target {
    /// The daemon's address: HOST:PORT or unix:PATH
    #[arg(long, env = "EPG_CACHE_SERVER", value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    server: String,

    /// How long to wait for the daemon
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    timeout: Duration,

    /// A file that holds the token to present, which may also be in EPG_CACHE_TOKEN
    #[arg(long, env = "EPG_CACHE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Use TLS, and trust the CAs in this PEM file
    #[arg(long, env = "EPG_CACHE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// The client certificate to present, in PEM
    #[arg(long, env = "EPG_CACHE_CERT_FILE", value_name = "FILE")]
    cert_file: Option<PathBuf>,

    /// Its private key, in PEM [default: in the same file]
    #[arg(long, env = "EPG_CACHE_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Target {
    /// Connects for `get` and `put`. They call the daemon instead of reading shared memory, because
    /// a segment stays readable for a second after a crash.
    pub fn connect(&self) -> Result<Client, Error> {
        Client::connect_with(&self.server, self.options().timeout(self.timeout))
    }

    /// Connects for the other commands. Their calls make their own attempt to connect, so this
    /// waits only briefly for the client's first attempt.
    pub fn connect_without_waiting(&self) -> Result<Client, Error> {
        Client::connect_with(&self.server, self.options().timeout(Duration::from_millis(100)))
    }

    fn options(&self) -> Options {
        let mut options = Options::default().direct(false).admin_timeout(self.timeout);
        // No flag takes the token itself, which would show in the list of processes.
        options = env::var("EPG_CACHE_TOKEN")
            .into_iter()
            .filter(|token| !token.is_empty())
            .fold(options, Options::token);
        options = self.token_file.iter().fold(options, Options::token_file);
        options = self.ca_file.iter().fold(options, Options::ca_file);
        options = self.cert_file.iter().fold(options, Options::cert_file);
        self.key_file.iter().fold(options, Options::key_file)
    }
}

#[derive(clap::Args)]
pub struct KeyArgs {
    /// The page's id
    page_id: u32,
    /// The function's id
    func_id: u32,
    /// The key's parameters, taken byte for byte
    params: OsString,
}

impl From<KeyArgs> for Key {
    fn from(args: KeyArgs) -> Self {
        Self::new(args.page_id, args.func_id, args.params.into_vec())
    }
}
