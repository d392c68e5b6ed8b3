//! Parses `--fleet` and its related options, which say where a fleet's log is and how to log in.
//!
//! No error message here repeats the URL, since a malformed URL could have a password in any part.

use std::{fmt, path::Path};

use percent_encoding::percent_decode_str;

use crate::{
    FeedError,
    tls::{Mode, Tls},
    url::{Flag, ServerUrl},
};

const FLEET: Flag = Flag {
    name: "--fleet",
    forms: "redis://HOST:PORT/DB or redis+sentinel://HOST:PORT,HOST:PORT/MASTER/DB, with rediss for TLS",
    password_variable: "EPG_CACHE_FLEET_PASSWORD",
};
const DEFAULT_NAME: &str = "default";
const MAX_NAME_BYTES: usize = 64;
const MAX_HOSTS: usize = 16;
const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

#[derive(Clone, Default)]
pub struct Login {
    pub user: Option<String>,
    pub password: Option<String>,
}

/// The sentinels' name for the primary, and their own login if they have one.
pub struct Sentinels {
    pub master: String,
    pub login: Option<Login>,
}

/// The settings of a fleet to join: its name, and the Redis that has its log. Its `Display` leaves
/// out the login and the URL's parameters.
pub struct FleetConfig {
    name: String,
    scheme: String,
    server: ServerUrl,
    pub(super) hosts: Vec<Host>,
    /// Set if `hosts` are sentinels, and `None` if they are Redis servers.
    pub(super) sentinels: Option<Sentinels>,
    pub(super) db: u16,
    pub(super) tls: Option<Tls>,
}

impl FleetConfig {
    /// Takes `--fleet`, `--fleet-name` and `--fleet-password-file`. Returns `None` if there is no fleet.
    pub fn new(
        url: Option<&str>,
        name: Option<&str>,
        password_file: Option<&Path>,
    ) -> Result<Option<Self>, FeedError> {
        let Some(url) = url else {
            if name.is_some() || password_file.is_some() {
                let reason = "--fleet-name and --fleet-password-file need --fleet URL";
                return Err(FeedError::Config(reason.into()));
            }
            return Ok(None);
        };
        let (scheme, rest) = url.trim().split_once(':').ok_or(FLEET.invalid_form())?;
        let scheme = scheme.to_ascii_lowercase();
        let (base, has_sentinels) =
            scheme.strip_suffix("+sentinel").map_or((&*scheme, false), |base| (base, true));
        let mut server = ServerUrl::new(&FLEET, rest, "REDISCLI_AUTH", password_file)?;
        let tls = match base {
            "redis" => None,
            "rediss" => Some(Tls::take_from(&mut server, Some("verify-full"))?),
            _ => return Err(FLEET.invalid_form()),
        };
        if tls.as_ref().is_some_and(|tls| tls.mode != Mode::Require) {
            return Err(FLEET.invalid("sslmode must be require, verify-ca or verify-full"));
        }
        let hosts_and_path = server.hosts_and_path.clone();
        let mut parts = hosts_and_path.trim_end_matches('/').split('/');
        let default_port = if has_sentinels { SENTINEL_PORT } else { REDIS_PORT };
        let hosts = parts.next().and_then(|hosts| Host::parse_all(hosts, default_port));
        let sentinels = has_sentinels.then(|| Sentinels::take_from(&mut server, parts.next()));
        let db =
            parts.next().map_or(Some(0), |db| db.parse().ok()).filter(|_| parts.next().is_none());
        if !server.params.is_empty() {
            // The parameter's name is not shown, because it could be the rest of a password that
            // contains an `&`.
            return Err(FLEET.invalid(
                "it has an unknown parameter; rediss takes sslmode, sslrootcert, sslcert and sslkey, \
                 and +sentinel takes sentinel_user and sentinel_password",
            ));
        }
        Ok(Some(Self {
            name: checked_name(name.unwrap_or(DEFAULT_NAME))?,
            hosts: hosts.ok_or(FLEET.invalid_form())?,
            sentinels: sentinels.transpose()?,
            db: db.ok_or(FLEET.invalid_form())?,
            scheme,
            server,
            tls,
        }))
    }

    /// Returns the name of one of the fleet's Redis keys. The braces are a hash tag, which keeps
    /// all of a fleet's keys in one slot of a Cluster.
    pub(super) fn key(&self, part: &str) -> String {
        format!("epg-cache:{{{}}}:{part}", self.name)
    }

    pub(super) fn add_password_hint(&self, error: FeedError) -> FeedError {
        self.server.add_password_hint(error)
    }

    /// Returns the login. As in redis-cli, a single word before the `@` is the password. It is the
    /// user's name only if a password is given as well.
    pub(super) fn login(&self) -> Result<Login, FeedError> {
        let user = self.server.user.clone();
        Ok(match self.server.password()? {
            None => Login { user: None, password: user },
            password => Login { user, password },
        })
    }
}

/// Trims and validates a fleet's name. A name that differed by a stray space would silently create
/// a second fleet.
fn checked_name(name: &str) -> Result<String, FeedError> {
    let name = name.trim();
    let is_plain =
        name.chars().all(|character| character.is_alphanumeric() || "-_.".contains(character));
    if is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(name.into());
    }
    Err(FeedError::Config(format!(
        "--fleet-name is {name:?}; write 1 to {MAX_NAME_BYTES} bytes of letters, digits, -, _ and ."
    )))
}

impl Sentinels {
    fn take_from(server: &mut ServerUrl, master: Option<&str>) -> Result<Self, FeedError> {
        let master = percent_decode_str(master.ok_or(FLEET.invalid_form())?).decode_utf8_lossy();
        let login = match ["sentinel_user", "sentinel_password"].map(|name| server.take_param(name))
        {
            [None, None] => None,
            [Some(_), None] => return Err(FLEET.invalid("sentinel_user needs sentinel_password")),
            [user, password] => Some(Login { user, password }),
        };
        Ok(Self { master: master.into(), login })
    }
}

impl Host {
    fn parse_all(text: &str, default_port: u16) -> Option<Vec<Self>> {
        let mut hosts = Vec::new();
        for text in text.split(',').map(str::trim) {
            let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
                Some((name, port)) => (name, port.parse().ok()?),
                None => (text, default_port),
            };
            let host = Self { name: name.trim_matches(['[', ']']).into(), port };
            // A sentinel that is named twice must not have two votes.
            if !hosts.contains(&host) {
                hosts.push(host);
            }
        }
        (hosts.len() <= MAX_HOSTS && hosts.iter().all(|host| !host.name.is_empty()))
            .then_some(hosts)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

impl fmt::Display for FleetConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "fleet {} at {}://{}", self.name, self.scheme, self.server.hosts_and_path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str, name: &str) -> Result<FleetConfig, String> {
        FleetConfig::new(Some(url), Some(name), None)
            .map(Option::unwrap)
            .map_err(|error| error.to_string())
    }

    #[test]
    fn the_usual_forms_are_read() {
        for (url, hosts, master, db) in [
            ("redis://:s3cret@r", "r:6379", None, 0),
            ("redis://s3cret@r/", "r:6379", None, 0),
            (" REDISS://tv:s3cret@[::1]:7/2\n", "[::1]:7", None, 2),
            ("redis://a:1,[::1],a:1?password=s3cret", "a:1 [::1]:6379", None, 0),
            ("redis+sentinel://:s3cret@a,b:1/main/3", "a:26379 b:1", Some("main"), 3),
        ] {
            let log = parse(url, " tv ").unwrap();
            let found = Vec::from_iter(log.hosts.iter().map(Host::to_string)).join(" ");
            assert_eq!((&*found, log.db), (hosts, db));
            assert_eq!(log.sentinels.as_ref().map(|sentinels| &*sentinels.master), master);
            assert_eq!(log.login().unwrap().password.unwrap(), "s3cret");
            assert_eq!(log.key("log"), "epg-cache:{tv}:log");
            assert!(!log.to_string().contains("s3cret"));
        }
    }

    #[test]
    fn an_error_describes_the_mistake_without_showing_the_password() {
        for (url, name, expected) in [
            ("r:6379", "tv", "must be redis://"),
            ("http://:s3cret@r", "tv", "must be redis://"),
            ("redis://:s3cret@", "tv", "must be redis://"),
            ("redis://:s3cret@r/main", "tv", "must be redis://"),
            ("redis://tv:s3cret", "tv", "must be redis://"),
            ("redis+sentinel://:s3cret@r", "tv", "MASTER"),
            ("redis+sentinel://r/main?sentinel_user=tv", "tv", "sentinel_password"),
            ("redis://r?sslrootcert=ca.pem", "tv", "rediss takes"),
            ("redis://r?password=a&s3cret=b", "tv", "unknown parameter"),
            ("rediss://r?sslmode=prefer", "tv", "sslmode"),
            ("redis://r", "a}b", "--fleet-name"),
            ("redis://r", "", "--fleet-name"),
        ] {
            let error = parse(url, name).err().unwrap();
            assert!(error.contains(expected) && !error.contains("s3cret"), "{url}: {error}");
        }
    }
}
