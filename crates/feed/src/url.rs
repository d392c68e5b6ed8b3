//! The URLs of databases and of Redis. The password is taken out first, so that nothing which is printed has held it.

use std::{
    env, fmt,
    path::{Path, PathBuf},
};

use epg_cache_net::read_text;
use percent_encoding::percent_decode_str;

use super::{FeedError, password};

/// An option that takes a URL.
pub(super) struct Flag {
    pub name: &'static str,
    pub forms: &'static str,
    pub password_variable: &'static str,
}

impl Flag {
    pub fn wrong_form(&self) -> FeedError {
        FeedError::Config(format!("{} must be {}", self.name, self.forms))
    }

    pub fn wrong(&self, reason: impl fmt::Display) -> FeedError {
        FeedError::Config(format!("{}: {reason}", self.name))
    }
}

#[derive(Clone)]
pub(super) struct Server {
    pub flag: &'static Flag,
    pub user: Option<String>,
    /// `HOST:PORT/NAME`, as it was written.
    pub location: String,
    pub params: Vec<(String, String)>,
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl Server {
    /// Reads what follows a URL's scheme and its colon. The password is the first of: the file's, the
    /// flag's own variable, the URL's, and the variable that the server's other clients read.
    pub fn new(
        flag: &'static Flag,
        text: &str,
        usual_variable: &str,
        password_file: Option<&Path>,
    ) -> Result<Self, FeedError> {
        let mut server = Self::parse(flag, text.strip_prefix("//").ok_or(flag.wrong_form())?)?;
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        server.password =
            variable(flag.password_variable).or(server.password).or(variable(usual_variable));
        server.password_file = password_file.map(Path::to_owned);
        server.password().map(|_| server)
    }

    /// People paste passwords without escaping them, so the login ends at the last `@`.
    pub fn parse(flag: &'static Flag, text: &str) -> Result<Self, FeedError> {
        let (login, rest) = text.rsplit_once('@').unwrap_or(("", text));
        if login.split_once('?').is_some_and(|(place, query)| {
            query.contains("password=") || place.contains('/') && query.contains('=')
        }) {
            // Either a parameter or the password holds it, and a wrong guess could print the latter.
            return Err(flag.wrong("it has an @ after a ?; write that @, or that ?, as %40 or %3F"));
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (user, password) =
            login.split_once(':').map_or((login, None), |(user, it)| (user, Some(decode(it))));
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let hosts = location.split('/').next().unwrap_or_default().split(',');
        let mut ports = hosts.filter_map(|host| host.rsplit(']').next()?.split_once(':'));
        let params: Option<Vec<_>> = (query.split('&').filter(|pair| !pair.is_empty()))
            .map(|pair| pair.split_once('=').map(|(name, value)| (decode(name), decode(value))))
            .collect();
        let params = params.filter(|_| ports.all(|(_, port)| port.parse::<u16>().is_ok()));
        let mut server = Self {
            flag,
            user: Some(decode(user)).filter(|user| !user.is_empty()),
            location: location.into(),
            params: params.ok_or(flag.wrong_form())?,
            password,
            password_file: None,
        };
        server.password = server.take_param("password").or(server.password);
        server.user = server.take_param("user").or(server.user);
        Ok(server)
    }

    /// The same for each of the hosts in `A,B/NAME`.
    pub fn each_host(&self) -> impl Iterator<Item = Self> {
        let end = self.location.find('/').unwrap_or(self.location.len());
        let (hosts, name) = self.location.split_at(end);
        hosts.split(',').map(move |host| Self { location: format!("{host}{name}"), ..self.clone() })
    }

    /// Removes a parameter that the driver does not know.
    pub fn take_param(&mut self, name: &str) -> Option<String> {
        self.params.extract_if(.., |(own, _)| own == name).last().map(|(_, value)| value)
    }

    /// The URL for the driver, which is given the login apart.
    pub fn driver_url(&self, scheme: &str) -> String {
        let encode =
            |text| percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC);
        let params: Vec<_> = self
            .params
            .iter()
            .map(|(name, value)| format!("{}={}", encode(name), encode(value)))
            .collect();
        format!("{scheme}://{}?{}", self.location, params.join("&"))
    }

    /// A file is read each time, so that a new password needs no restart.
    pub fn password(&self) -> Result<Option<String>, FeedError> {
        let Some(path) = &self.password_file else { return Ok(self.password.clone()) };
        Ok(Some(password::in_file(&read_text(path)?).into()))
    }

    /// Adds to a refused login what looks like a slip in the password.
    pub fn explain_refusal(&self, mut fault: FeedError) -> FeedError {
        let (FeedError::Transient(reason) | FeedError::Config(reason)) = &mut fault;
        if ["password", "authentication"].iter().any(|word| reason.contains(word))
            && let Ok(Some(password)) = self.password()
            && let Some(slip) = password::likely_slip(&password)
        {
            let file = self.password_file.as_ref().map(|path| format!(" in {}", path.display()));
            *reason += &format!("; the password{} {slip}", file.unwrap_or_default());
        }
        fault
    }
}
