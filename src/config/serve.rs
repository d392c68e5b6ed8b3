//! The options of `serve`. One struct declares each option as a flag, an environment variable and a
//! key of the config file. A flag overrides a variable, and a variable overrides the file.

use std::{
    collections::HashSet,
    num::NonZeroU16,
    path::{Path, PathBuf},
    str::FromStr,
};

use clap::{ValueEnum, builder::BoolishValueParser};
use epg_cache_cache::{KeyRules, Policy};
use epg_cache_feed::{Database, FeedError, TableConfig, TableConfigs};
use epg_cache_net::FileError;
use epg_cache_proto::{Address, DEFAULT_ADDRESS};
use serde::Deserialize;

use super::{
    FunctionNames, Group, Http, Secret, Size, Staleness, TimeSpan, file,
    rules::{self, Rules},
    tables::Table,
};

pub const DEFAULT_HTTP_ADDRESS: &str = "127.0.0.1:7412";

#[derive(Debug, Clone, Default, PartialEq, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Options {
    /// The size of the cache, index included [default: 256MiB, or half of the free /dev/shm]
    #[arg(long, env = "EPG_CACHE_MEMORY", value_name = "SIZE")]
    #[serde(deserialize_with = "file::optional")]
    pub memory: Option<Size>,

    /// The largest value, up to half of the memory [default: an eighth of it]
    #[arg(long, env = "EPG_CACHE_MAX_VALUE", value_name = "SIZE")]
    #[serde(alias = "max_value", deserialize_with = "file::optional")]
    pub max_value: Option<Size>,

    /// Which entries make room for new ones [default: lru]
    #[arg(long, env = "EPG_CACHE_POLICY", ignore_case = true)]
    #[serde(deserialize_with = "file::optional")]
    pub policy: Option<PolicyName>,

    /// Save the entries here at a clean stop, and restore those that are still current at the next start
    #[arg(long, env = "EPG_CACHE_STATE_FILE", value_name = "PATH")]
    #[serde(alias = "state_file", deserialize_with = "file::optional")]
    pub state_file: Option<PathBuf>,

    /// Where to serve gRPC: HOST:PORT or unix:PATH; repeat it for more [default: 127.0.0.1:7411]
    #[arg(long, env = "EPG_CACHE_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    #[serde(deserialize_with = "file::one_or_more")]
    pub listen: Vec<Address>,

    /// Where to serve the admin page, /metrics, /healthz and /readyz, or `off` [default: 127.0.0.1:7412]
    #[arg(long, env = "EPG_CACHE_HTTP", value_name = "ADDR")]
    #[serde(deserialize_with = "file::optional")]
    pub http: Option<Http>,

    /// Where to speak memcached's text protocol: HOST:PORT or unix:PATH [default: nowhere]
    #[arg(long, env = "EPG_CACHE_MEMCACHED", value_name = "ADDR", value_delimiter = ',')]
    #[serde(deserialize_with = "file::one_or_more")]
    pub memcached: Vec<Address>,

    /// Memcached clients share their connections, as behind a proxy or in a pool
    #[arg(long, env = "EPG_CACHE_SHARED_CONNECTIONS", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    #[arg(hide_possible_values = true)]
    #[serde(alias = "shared_connections", deserialize_with = "file::optional")]
    pub shared_connections: Option<bool>,

    /// These can be set only in the config file.
    #[arg(skip)]
    #[serde(rename = "memcached-rule", alias = "memcached_rule")]
    pub memcached_rules: Rules,

    /// These can be set only in the config file.
    #[arg(skip)]
    #[serde(rename = "key-rule", alias = "key_rule")]
    pub key_rules: Rules,

    /// These can be set only in the config file.
    #[arg(skip)]
    #[serde(rename = "table")]
    pub tables: Vec<Table>,

    /// The database to follow: postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH
    #[arg(long, env = "EPG_CACHE_DATABASE", hide_env_values = true, value_name = "URL")]
    #[serde(deserialize_with = "file::optional")]
    pub database: Option<Secret>,

    /// A file that holds its password, which may also be in EPG_CACHE_DATABASE_PASSWORD
    #[arg(long, env = "EPG_CACHE_DATABASE_PASSWORD_FILE", value_name = "FILE")]
    #[serde(alias = "database_password_file", deserialize_with = "file::optional")]
    pub database_password_file: Option<PathBuf>,

    /// A table that no cached query reads, such as a log: its changes drop nothing. * and ? are
    /// wildcards; repeat it for more
    #[arg(
        long = "ignore-table",
        env = "EPG_CACHE_IGNORE_TABLE",
        value_name = "TABLE",
        value_delimiter = ','
    )]
    #[serde(
        alias = "ignore_tables",
        alias = "ignore-table",
        alias = "ignore_table",
        deserialize_with = "file::one_or_more"
    )]
    pub ignore_tables: Vec<String>,

    /// Share invalidations through this Redis: redis://HOST or redis+sentinel://HOST,HOST/MASTER;
    /// rediss for TLS
    #[arg(long, env = "EPG_CACHE_FLEET", hide_env_values = true, value_name = "URL")]
    #[serde(deserialize_with = "file::optional")]
    pub fleet: Option<Secret>,

    /// Which of the fleets on that Redis to join [default: default]
    #[arg(long, env = "EPG_CACHE_FLEET_NAME", value_name = "NAME")]
    #[serde(alias = "fleet_name", deserialize_with = "file::optional")]
    pub fleet_name: Option<String>,

    /// A file that holds Redis's password, which may also be in EPG_CACHE_FLEET_PASSWORD
    #[arg(long, env = "EPG_CACHE_FLEET_PASSWORD_FILE", value_name = "FILE")]
    #[serde(alias = "fleet_password_file", deserialize_with = "file::optional")]
    pub fleet_password_file: Option<PathBuf>,

    /// The longest that old rows may be served when the database or the fleet cannot be heard [default: 2s]
    #[arg(long, env = "EPG_CACHE_MAX_STALENESS", value_name = "TIME")]
    #[serde(alias = "max_staleness", deserialize_with = "file::optional")]
    pub max_staleness: Option<Staleness>,

    /// The most gRPC connections, and the most memcached ones [default: 4096]
    #[arg(long, env = "EPG_CACHE_MAX_CONNECTIONS", value_name = "COUNT")]
    #[serde(alias = "max_connections", deserialize_with = "file::optional")]
    pub max_connections: Option<NonZeroU16>,

    /// How long a connection may go without a call [default: 1h]
    #[arg(long, env = "EPG_CACHE_IDLE_TIMEOUT", value_name = "TIME")]
    #[serde(alias = "idle_timeout", deserialize_with = "file::optional")]
    pub idle_timeout: Option<TimeSpan>,

    /// These can be set only in the config file.
    #[arg(skip)]
    #[serde(rename = "function")]
    pub function_names: FunctionNames,

    /// Tokens that may read and put, one on each line
    #[arg(
        long,
        env = "EPG_CACHE_BACKEND_TOKEN_FILE",
        value_name = "FILE",
        help_heading = "Access"
    )]
    #[serde(alias = "backend_token_file", deserialize_with = "file::optional")]
    pub backend_token_file: Option<PathBuf>,

    /// Tokens that may invalidate and sync
    #[arg(long, env = "EPG_CACHE_SYNC_TOKEN_FILE", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "sync_token_file", deserialize_with = "file::optional")]
    pub sync_token_file: Option<PathBuf>,

    /// Tokens that may do everything, and read statistics
    #[arg(long, env = "EPG_CACHE_ADMIN_TOKEN_FILE", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "admin_token_file", deserialize_with = "file::optional")]
    pub admin_token_file: Option<PathBuf>,

    /// The certificate chain for gRPC and HTTP over TCP, in PEM
    #[arg(long, env = "EPG_CACHE_TLS_CERT", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_cert", deserialize_with = "file::optional")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, env = "EPG_CACHE_TLS_KEY", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_key", deserialize_with = "file::optional")]
    pub tls_key: Option<PathBuf>,

    /// Take only gRPC clients whose certificates come from these CAs
    #[arg(long, env = "EPG_CACHE_TLS_CLIENT_CA", value_name = "FILE", help_heading = "Access")]
    #[serde(alias = "tls_client_ca", deserialize_with = "file::optional")]
    pub tls_client_ca: Option<PathBuf>,

    /// Let this group read from shared memory, and use the Unix sockets
    #[arg(long, env = "EPG_CACHE_GROUP", value_name = "NAME", help_heading = "Access")]
    #[serde(deserialize_with = "file::optional")]
    pub group: Option<Group>,

    /// A DNS name by which the HTTP port may be read without a token; repeat it for more
    #[arg(
        long,
        env = "EPG_CACHE_HTTP_HOST",
        value_name = "NAME",
        value_delimiter = ',',
        help_heading = "Access"
    )]
    #[serde(alias = "http_host", deserialize_with = "file::one_or_more")]
    pub http_host: Vec<String>,

    /// Listen beyond this host even where nothing checks who calls
    #[arg(long, env = "EPG_CACHE_INSECURE", value_parser = BoolishValueParser::new(), help_heading = "Access")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    #[arg(hide_possible_values = true)]
    #[serde(deserialize_with = "file::optional")]
    pub insecure: Option<bool>,
}

impl Options {
    /// Reads a TOML file, and takes from it each option that is not yet set.
    pub fn with_file(self, path: &Path) -> Result<Self, FileError> {
        let file: Self = file::read(path)?;
        Ok(Self {
            memory: self.memory.or(file.memory),
            max_value: self.max_value.or(file.max_value),
            policy: self.policy.or(file.policy),
            state_file: self.state_file.or(file.state_file),
            listen: if self.listen.is_empty() { file.listen } else { self.listen },
            http: self.http.or(file.http),
            memcached: if self.memcached.is_empty() { file.memcached } else { self.memcached },
            shared_connections: self.shared_connections.or(file.shared_connections),
            memcached_rules: file.memcached_rules,
            key_rules: file.key_rules,
            tables: file.tables,
            database: self.database.or(file.database),
            database_password_file: self.database_password_file.or(file.database_password_file),
            // The warning about a busy table suggests a line for the file, which a flag must not hide.
            ignore_tables: unique([file.ignore_tables, self.ignore_tables].concat()),
            fleet: self.fleet.or(file.fleet),
            fleet_name: self.fleet_name.or(file.fleet_name),
            fleet_password_file: self.fleet_password_file.or(file.fleet_password_file),
            max_staleness: self.max_staleness.or(file.max_staleness),
            max_connections: self.max_connections.or(file.max_connections),
            idle_timeout: self.idle_timeout.or(file.idle_timeout),
            backend_token_file: self.backend_token_file.or(file.backend_token_file),
            sync_token_file: self.sync_token_file.or(file.sync_token_file),
            admin_token_file: self.admin_token_file.or(file.admin_token_file),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            tls_client_ca: self.tls_client_ca.or(file.tls_client_ca),
            group: self.group.or(file.group),
            insecure: self.insecure.or(file.insecure),
            function_names: file.function_names,
            http_host: if self.http_host.is_empty() { file.http_host } else { self.http_host },
        })
    }

    /// The database to follow, with the tables to ignore in it and those whose rows may be named.
    pub fn database(&self) -> Result<Option<Database>, FeedError> {
        let Some(url) = &self.database else {
            return match self.ignore_tables.is_empty() {
                true => Ok(None),
                false => Err(FeedError::Config("--ignore-table needs --database URL".into())),
            };
        };
        let database = Database::new(url.expose(), self.database_password_file.as_deref())?;
        database.with_tables(&self.ignore_tables, &self.listed_tables()).map(Some)
    }

    /// The `[[table]]` sections, with their names parsed as this database does.
    pub fn table_configs(&self, database: Option<&Database>) -> Result<TableConfigs, FeedError> {
        match database {
            Some(database) => Ok(database.table_configs().clone()),
            None => TableConfigs::without_database(&self.listed_tables()),
        }
    }

    pub fn key_rules(&self, configs: &TableConfigs) -> Result<KeyRules, String> {
        rules::combine(&self.key_rules, &self.memcached_rules, configs)
    }

    fn listed_tables(&self) -> Vec<TableConfig> {
        self.tables.iter().cloned().map(TableConfig::from).collect()
    }

    pub fn listen(&self) -> Vec<Address> {
        match &self.listen[..] {
            [] => vec![Address::Tcp(DEFAULT_ADDRESS.into())],
            addresses => addresses.to_vec(),
        }
    }
}

fn unique(mut names: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

/// The values of `--policy`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, ValueEnum)]
pub enum PolicyName {
    /// The least recently used
    #[default]
    Lru,
    /// Those that save the least load time for their size
    Adaptive,
}

impl FromStr for PolicyName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        ValueEnum::from_str(text.trim(), true)
            .map_err(|_| format!("{text:?} is not a policy; write lru or adaptive"))
    }
}

impl From<PolicyName> for Policy {
    fn from(name: PolicyName) -> Self {
        match name {
            PolicyName::Lru => Self::Lru,
            PolicyName::Adaptive => Self::Adaptive,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str =
        "# 节目单\nmemory = \"1.5 GiB\"\nmax_value = 4096\nlisten = \"unix:/run/a\"\n";

    fn load(bytes: &[u8], from_flags: Options) -> Result<Options, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        from_flags.with_file(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let expected = Options {
            memory: Some(Size(3 << 29)),
            max_value: Some(Size(4096)),
            listen: vec![Address::Unix("/run/a".into())],
            ..Options::default()
        };
        let windows = format!("\u{feff}{}", TEXT.replace('\n', "\r\n"));
        for bytes in [
            TEXT.as_bytes().to_vec(),
            windows.as_bytes().to_vec(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            TEXT.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            TEXT.replace('\n', "\r").into_bytes(),
            TEXT.replace(' ', "\u{a0}").into_bytes(),
            encoding_rs::GBK.encode(TEXT).0.into_owned(),
        ] {
            assert_eq!(load(&bytes, Options::default()), Ok(expected.clone()));
        }
    }

    #[test]
    fn flags_and_variables_override_the_file() {
        let from_flags = Options { memory: Some(Size(9)), ..Options::default() };
        let options = load(TEXT.as_bytes(), from_flags).unwrap();
        assert_eq!((options.memory, options.max_value), (Some(Size(9)), Some(Size(4096))));
    }

    #[test]
    fn an_error_names_what_is_wrong() {
        for (text, expected) in [
            (&b"memroy = \"64M\""[..], "memroy"),
            (b"[serve]\nmemory = \"64M\"", "serve"),
            (b"\nmemory = \"lots\"", "line 2"),
            (b"memory = -1", "not a size"),
            (b"listen = [\"127.0.0.1:1\", \"7411\"]", "\"7411\" is not an address"),
            (b"policy = \"fifo\"", "lru"),
            (b"listen = \"unix:/run/caf\xe9\"", "UTF-8"),
            (b"max-connections = 0", "zero"),
            (b"group = 'no such group'", "no such group"),
            (b"[[function]]\npage-id = 1\nfunc-id = 2", "name"),
            (
                b"function = [{page-id = 1, func-id = 2, name = 'a'}, {page-id = 1, func-id = 2, name = 'b'}]",
                "two",
            ),
            (b"[[memcached-rule]]\npage-id = 1", "prefix"),
            (b"[[memcached-rule]]\nprefix = 'a'\npage-id = -1", "line 3"),
            (b"[[memcached-rule]]\nprefix = 'a'\ntable = 'b'", "`tables`"),
            (b"[[memcached-rule]]\nprefix = 'a:*'", "no pattern"),
            (b"[[memcached-rule]]\nprefix = 'a '", "space"),
            (b"[[memcached-rule]]\nprefix = 'a'\ntags = ['']", "empty name"),
            (b"[[memcached-rule]]\nprefix = 'a'\n[[memcached-rule]]\nprefix = 'a'", "two"),
            (b"memcached-rule = [{prefix = 'a', tables = 'b', ignore-database = true}]", "yet"),
        ] {
            let error = load(text, Options::default()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
