//! Parses `--database` into the kind of database and its location.

use std::{
    fmt,
    path::{self, Path, PathBuf},
    sync::Arc,
};

use super::{
    FeedError,
    ignored::IgnoredTables,
    names::Dialect,
    rows::{TableConfig, TableConfigs},
    url::{Flag, ServerUrl},
};

const DATABASE: Flag = Flag {
    name: "--database",
    forms: "postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH",
    password_variable: "EPG_CACHE_DATABASE_PASSWORD",
};

/// A database to follow. Its `Display` leaves out the password and the URL's parameters.
pub struct Database {
    pub(super) location: Location,
    pub(super) tables: Arc<TableSettings>,
}

/// What the daemon's options say about the database's tables.
#[derive(Debug, Default)]
pub struct TableSettings {
    pub ignored: IgnoredTables,
    pub configs: TableConfigs,
}

pub(super) enum Location {
    Postgres(ServerUrl),
    MySql(ServerUrl),
    Sqlite(PathBuf),
}

impl Database {
    pub fn new(url: &str, password_file: Option<&Path>) -> Result<Self, FeedError> {
        let invalid = || DATABASE.invalid_form();
        let (scheme, rest) = url.trim().split_once(':').ok_or_else(invalid)?;
        let server =
            |standard_variable| ServerUrl::new(&DATABASE, rest, standard_variable, password_file);
        let location = match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => Location::Postgres(server("PGPASSWORD")?),
            "mysql" | "mariadb" => Location::MySql(server("MYSQL_PWD")?),
            "sqlite" => Location::Sqlite(
                path::absolute(rest.strip_prefix("//").unwrap_or(rest)).map_err(|_| invalid())?,
            ),
            _ => return Err(invalid()),
        };
        Ok(Self { location, tables: Arc::default() })
    }

    /// Sets the patterns of the tables whose changes drop nothing, and the tables whose rows may be
    /// named.
    pub fn with_tables(
        self,
        ignored: &[String],
        configs: &[TableConfig],
    ) -> Result<Self, FeedError> {
        let dialect = match self.location {
            Location::Postgres(_) => Dialect::Postgres,
            // The server decides about case. It does not matter for checking a pattern's syntax,
            // and a `[[table]]` may apply to every table whose name differs only in case.
            Location::MySql(_) => Dialect::MySql { ignores_case: true },
            Location::Sqlite(_) => Dialect::Sqlite,
        };
        let ignored = IgnoredTables::new(ignored, dialect)?;
        let configs = TableConfigs::new(configs, dialect)?;
        Ok(Self { tables: Arc::new(TableSettings { ignored, configs }), ..self })
    }

    pub fn table_configs(&self) -> &TableConfigs {
        &self.tables.configs
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, server) = match &self.location {
            Location::Postgres(server) => ("postgres", server),
            Location::MySql(server) => ("mysql", server),
            Location::Sqlite(path) => return write!(f, "sqlite:{}", path.display()),
        };
        let user = server.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        write!(f, "{scheme}://{user}{}", server.hosts_and_path)
    }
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
            let server = ServerUrl::parse(&DATABASE, text).unwrap();
            assert_eq!(server.password().unwrap().as_deref(), Some(password));
            assert!(!server.driver_url("postgres").contains("password"));
            assert_eq!(
                Database { location: Location::Postgres(server), tables: Arc::default() }
                    .to_string(),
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
                ServerUrl::parse(&DATABASE, text)
                    .is_err_and(|error| !error.to_string().contains("s3")),
                "{text}"
            );
        }
    }
}
