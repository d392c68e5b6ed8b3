//! Parses the URL of a database server or of Redis.
//!
//! The password is removed from the URL first and stored separately, so that no error or log line
//! which shows part of the URL can contain it.

use std::{
    env, fmt,
    path::{Path, PathBuf},
};

use epg_cache_net::read_text;
use percent_encoding::percent_decode_str;

use super::{FeedError, password};

/// A command-line option that takes a URL.
pub(super) struct Flag {
    pub name: &'static str,
    /// The accepted forms of the URL, for error messages.
    pub forms: &'static str,
    /// The environment variable that can supply the password.
    pub password_variable: &'static str,
}

impl Flag {
    pub fn invalid_form(&self) -> FeedError {
        FeedError::Config(format!("{} must be {}", self.name, self.forms))
    }

    pub fn invalid(&self, reason: impl fmt::Display) -> FeedError {
        FeedError::Config(format!("{}: {reason}", self.name))
    }
}

/// A parsed URL, without its scheme.
#[derive(Clone)]
pub(super) struct ServerUrl {
    pub flag: &'static Flag,
    pub user: Option<String>,
    /// `HOST:PORT/NAME`, as it was written.
    pub hosts_and_path: String,
    pub params: Vec<(String, String)>,
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl ServerUrl {
    /// Parses the text after a URL's scheme and colon. The password comes from the first of these
    /// that is set:
    ///
    /// 1. `password_file`;
    /// 2. the flag's own environment variable;
    /// 3. the URL;
    /// 4. `standard_variable`, which the server's other clients read, such as `PGPASSWORD`.
    pub fn new(
        flag: &'static Flag,
        text: &str,
        standard_variable: &str,
        password_file: Option<&Path>,
    ) -> Result<Self, FeedError> {
        let mut server = Self::parse(flag, text.strip_prefix("//").ok_or(flag.invalid_form())?)?;
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        server.password =
            variable(flag.password_variable).or(server.password).or(variable(standard_variable));
        server.password_file = password_file.map(Path::to_owned);
        server.password().map(|_| server)
    }

    /// Parses the text after `//`. People paste passwords without escaping them, so the login is
    /// taken to end at the last `@`.
    pub fn parse(flag: &'static Flag, text: &str) -> Result<Self, FeedError> {
        let (login, rest) = text.rsplit_once('@').unwrap_or(("", text));
        if login.split_once('?').is_some_and(|(before_query, query)| {
            query.contains("password=") || before_query.contains('/') && query.contains('=')
        }) {
            // The `@` may be inside a parameter, or the `?` may be inside the password. A wrong
            // guess could print part of the password, so the URL is refused.
            return Err(
                flag.invalid("it has an @ after a ?; write that @, or that ?, as %40 or %3F")
            );
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (user, password) = login
            .split_once(':')
            .map_or((login, None), |(user, password)| (user, Some(decode(password))));
        let (hosts_and_path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let hosts = hosts_and_path.split('/').next().unwrap_or_default().split(',');
        let mut ports = hosts.filter_map(|host| host.rsplit(']').next()?.split_once(':'));
        let params: Option<Vec<_>> = (query.split('&').filter(|pair| !pair.is_empty()))
            .map(|pair| pair.split_once('=').map(|(name, value)| (decode(name), decode(value))))
            .collect();
        let params = params.filter(|_| ports.all(|(_, port)| port.parse::<u16>().is_ok()));
        let mut server = Self {
            flag,
            user: Some(decode(user)).filter(|user| !user.is_empty()),
            hosts_and_path: hosts_and_path.into(),
            params: params.ok_or(flag.invalid_form())?,
            password,
            password_file: None,
        };
        server.password = server.take_param("password").or(server.password);
        server.user = server.take_param("user").or(server.user);
        Ok(server)
    }

    /// Splits a URL with several hosts, as in `A,B/NAME`, into one URL for each host.
    pub fn each_host(&self) -> impl Iterator<Item = Self> {
        let end = self.hosts_and_path.find('/').unwrap_or(self.hosts_and_path.len());
        let (hosts, name) = self.hosts_and_path.split_at(end);
        hosts
            .split(',')
            .map(move |host| Self { hosts_and_path: format!("{host}{name}"), ..self.clone() })
    }

    /// Removes a parameter, so that the driver does not see it. Returns its last value.
    pub fn take_param(&mut self, name: &str) -> Option<String> {
        self.params.extract_if(.., |(key, _)| key == name).last().map(|(_, value)| value)
    }

    /// Returns the URL for the driver. It has no login, which the driver is given separately.
    pub fn driver_url(&self, scheme: &str) -> String {
        let encode =
            |text| percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC);
        let params: Vec<_> = self
            .params
            .iter()
            .map(|(name, value)| format!("{}={}", encode(name), encode(value)))
            .collect();
        format!("{scheme}://{}?{}", self.hosts_and_path, params.join("&"))
    }

    /// Returns the password. A password file is read at each call, so a new password needs no
    /// restart.
    pub fn password(&self) -> Result<Option<String>, FeedError> {
        let Some(path) = &self.password_file else { return Ok(self.password.clone()) };
        Ok(Some(password::in_file(&read_text(path)?).into()))
    }

    /// If the error looks like a refused login, and the password seems to have a mistake such as a
    /// trailing space, adds a hint to the message.
    pub fn add_password_hint(&self, mut error: FeedError) -> FeedError {
        let (FeedError::Transient(reason) | FeedError::Config(reason)) = &mut error;
        if ["password", "authentication"].iter().any(|word| reason.contains(word))
            && let Ok(Some(password)) = self.password()
            && let Some(mistake) = password::likely_mistake(&password)
        {
            let file = self.password_file.as_ref().map(|path| format!(" in {}", path.display()));
            *reason += &format!("; the password{} {mistake}", file.unwrap_or_default());
        }
        error
    }
}
