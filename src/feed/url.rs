//! Database URLs. The password is taken out first, so that nothing which is printed has held it.

use std::{
    env, fmt,
    ops::Range,
    path::{self, Path, PathBuf},
};

use percent_encoding::percent_decode_str;

use super::Fault;
use crate::config::{Secret, read_text};

const PASSWORD_VARIABLE: &str = "EPG_CACHE_DATABASE_PASSWORD";
const FORMS: &str =
    "--database must be postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH";

/// A database to follow. It displays without its password or its parameters.
pub struct Database {
    pub(super) place: Place,
}

pub(super) enum Place {
    Postgres(Server),
    MySql(Server),
    Sqlite(PathBuf),
}

#[derive(Clone)]
pub(super) struct Server {
    pub user: Option<String>,
    /// `HOST:PORT/NAME`, as it was written.
    pub location: String,
    params: Vec<(String, String)>,
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl Database {
    pub fn new(url: &Secret, password_file: Option<&Path>) -> Result<Self, Fault> {
        let wrong = || Fault::SetUp(FORMS.into());
        let (scheme, rest) = url.expose().trim().split_once(':').ok_or_else(wrong)?;
        let server = |usual_variable| {
            let mut server = Server::parse(rest.strip_prefix("//").ok_or_else(wrong)?)?;
            let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
            server.password =
                variable(PASSWORD_VARIABLE).or(server.password).or(variable(usual_variable));
            server.password_file = password_file.map(Path::to_owned);
            server.password().map(|_| server)
        };
        let place = match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => Place::Postgres(server("PGPASSWORD")?),
            "mysql" | "mariadb" => Place::MySql(server("MYSQL_PWD")?),
            "sqlite" => Place::Sqlite(
                path::absolute(rest.strip_prefix("//").unwrap_or(rest)).map_err(|_| wrong())?,
            ),
            _ => return Err(wrong()),
        };
        Ok(Self { place })
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, server) = match &self.place {
            Place::Postgres(server) => ("postgres", server),
            Place::MySql(server) => ("mysql", server),
            Place::Sqlite(path) => return write!(f, "sqlite:{}", path.display()),
        };
        let user = server.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        write!(f, "{scheme}://{user}{}", server.location)
    }
}

impl Server {
    /// People paste passwords without escaping them, so the login ends at the last `@`.
    fn parse(text: &str) -> Result<Self, Fault> {
        let (login, rest) = text.rsplit_once('@').unwrap_or(("", text));
        if login.split_once('?').is_some_and(|(place, query)| {
            query.contains("password=") || place.contains('/') && query.contains('=')
        }) {
            // Either a parameter or the password holds it, and a wrong guess could print the latter.
            return Err(Fault::SetUp(
                "--database has an @ after a ?; write that @, or that ?, as %40 or %3F".into(),
            ));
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
            user: Some(decode(user)).filter(|user| !user.is_empty()),
            location: location.into(),
            params: params.ok_or_else(|| Fault::SetUp(FORMS.into()))?,
            password,
            password_file: None,
        };
        server.password = server.take_param("password").or(server.password);
        server.user = server.take_param("user").or(server.user);
        Ok(server)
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
    pub fn password(&self) -> Result<Option<String>, Fault> {
        let Some(path) = &self.password_file else { return Ok(self.password.clone()) };
        let text = read_text(path).map_err(|error| Fault::SetUp(error.to_string()))?;
        Ok(Some(text.trim_end_matches('\n').into()))
    }
}

/// Hides the password of any URL in a message that repeats what a user typed.
pub fn redact(message: &str) -> String {
    let line = |line: &str| {
        let mut line = line.to_owned();
        if let Some(password) = password_in(&line) {
            line.replace_range(password, "***");
        }
        line.find("password=").map_or(line.clone(), |at| format!("{}password=***", &line[..at]))
    };
    message.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

fn password_in(line: &str) -> Option<Range<usize>> {
    let start = line.match_indices("://").find_map(|(at, mark)| {
        let user = at + mark.len();
        let end = user + line[user..].find([':', '/', ' '])?;
        line[end..].starts_with(':').then_some(end + 1)
    })?;
    Some(start..line.rfind('@')?).filter(|range| !range.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_read_whole_however_it_is_written() {
        for (text, password) in [
            ("tv:s3cret@db:5432/epg", "s3cret"),
            ("tv:a%40b%2F@db:5432/epg?sslmode=require", "a@b/"),
            ("tv:a@b/c:d#e?f%@db:5432/epg", "a@b/c:d#e?f%"),
            ("db:5432/epg?user=tv&password=a+b%26", "a+b&"),
        ] {
            let server = Server::parse(text).unwrap();
            assert_eq!(server.password().unwrap().as_deref(), Some(password));
            assert!(!server.driver_url("postgres").contains("password"));
            assert_eq!(
                Database { place: Place::Postgres(server) }.to_string(),
                "postgres://tv@db:5432/epg"
            );
        }
    }

    #[test]
    fn a_url_that_could_be_misread_is_refused_without_being_repeated() {
        for text in [
            "tv:s3cret/epg",
            "db/epg?password=s3@cret",
            "db/epg?s3cret",
            "tv@db?port=1&password=s3@cret",
        ] {
            assert!(
                Server::parse(text).is_err_and(|error| !error.to_string().contains("s3")),
                "{text}"
            );
        }
    }

    #[test]
    fn passwords_in_repeated_input_are_hidden() {
        assert_eq!(redact("no 'mysql://tv:a@b@db/x'\nhere"), "no 'mysql://tv:***@db/x'\nhere");
        assert_eq!(redact("no postgres://db/x?password=a"), "no postgres://db/x?password=***");
        for plain in ["postgres://tv@db:1/x: down", FORMS] {
            assert_eq!(redact(plain), plain);
        }
    }
}
