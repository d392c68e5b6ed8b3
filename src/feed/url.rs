//! The URLs of databases and of Redis. The password is taken out first, so that nothing which is printed has held it.

use std::{
    env, fmt,
    ops::Range,
    path::{self, Path, PathBuf},
};

use percent_encoding::percent_decode_str;

use super::Fault;
use crate::config::{Secret, read_text};

const DATABASE: Flag = Flag {
    name: "--database",
    forms: "postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH",
    password_variable: "EPG_CACHE_DATABASE_PASSWORD",
};

/// An option that takes a URL.
pub(super) struct Flag {
    pub name: &'static str,
    pub forms: &'static str,
    pub password_variable: &'static str,
}

impl Flag {
    pub fn wrong_form(&self) -> Fault {
        Fault::SetUp(format!("{} must be {}", self.name, self.forms))
    }

    pub fn wrong(&self, reason: impl fmt::Display) -> Fault {
        Fault::SetUp(format!("{}: {reason}", self.name))
    }
}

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
    pub flag: &'static Flag,
    pub user: Option<String>,
    /// `HOST:PORT/NAME`, as it was written.
    pub location: String,
    pub params: Vec<(String, String)>,
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl Database {
    pub fn new(url: &Secret, password_file: Option<&Path>) -> Result<Self, Fault> {
        let wrong = || DATABASE.wrong_form();
        let (scheme, rest) = url.expose().trim().split_once(':').ok_or_else(wrong)?;
        let server = |usual_variable| Server::new(&DATABASE, rest, usual_variable, password_file);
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
    /// Reads what follows a URL's scheme and its colon. The password is the first of: the file's, the
    /// flag's own variable, the URL's, and the variable that the server's other clients read.
    pub fn new(
        flag: &'static Flag,
        text: &str,
        usual_variable: &str,
        password_file: Option<&Path>,
    ) -> Result<Self, Fault> {
        let mut server = Self::parse(flag, text.strip_prefix("//").ok_or(flag.wrong_form())?)?;
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        server.password =
            variable(flag.password_variable).or(server.password).or(variable(usual_variable));
        server.password_file = password_file.map(Path::to_owned);
        server.password().map(|_| server)
    }

    /// People paste passwords without escaping them, so the login ends at the last `@`.
    fn parse(flag: &'static Flag, text: &str) -> Result<Self, Fault> {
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
        // Redis's password may stand alone.
        if ["redis", "rediss", "+sentinel"].iter().any(|it| line[..at].to_lowercase().ends_with(it))
        {
            return Some(user);
        }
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
            let server = Server::parse(&DATABASE, text).unwrap();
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
                Server::parse(&DATABASE, text)
                    .is_err_and(|error| !error.to_string().contains("s3")),
                "{text}"
            );
        }
    }

    #[test]
    fn passwords_in_repeated_input_are_hidden() {
        assert_eq!(redact("no 'mysql://tv:a@b@db/x'\nhere"), "no 'mysql://tv:***@db/x'\nhere");
        assert_eq!(redact("no postgres://db/x?password=a"), "no postgres://db/x?password=***");
        assert_eq!(redact("no 'redis://s3cret@r'"), "no 'redis://***@r'");
        for plain in ["postgres://tv@db:1/x: down", DATABASE.forms] {
            assert_eq!(redact(plain), plain);
        }
    }
}
