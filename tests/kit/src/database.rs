//! A private database for one test: a server on loopback, or an SQLite file. Its data is in a
//! temporary folder, which is removed when the [`Database`] is dropped.

use std::{
    env, fs,
    net::TcpListener,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Process, Sql, wait_until};

/// The password of the database user `tv`, and of every Redis server.
pub const PASSWORD: &str = "s3cret-hunter2";
/// The id of the user and group `nobody`. If the tests run as root, the servers run as `nobody`,
/// because they refuse to run as root.
const NOBODY_UID: u32 = 65534;
const SMALL_MARIADB_FLAGS: &str = "--skip-name-resolve --innodb-log-file-size=8M --innodb-flush-log-at-trx-commit=2 --innodb-use-native-aio=0";
const SMALL_MYSQL_FLAGS: &str = "--mysqlx=off --performance-schema=off --innodb-redo-log-capacity=8M --innodb-flush-log-at-trx-commit=2 --innodb-use-native-aio=0";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Postgres,
    MariaDb,
    MySql,
    /// SQLite with a rollback journal.
    Sqlite,
    SqliteWal,
}

/// A server or file that starts with an empty database `tv`. On PostgreSQL the user `tv` owns that
/// database and is not a superuser. On MariaDB and MySQL that user may only read the database and
/// the binary log.
pub struct Database {
    pub kind: Kind,
    pub port: u16,
    flags: Vec<String>,
    server: Option<Process>,
    folder: TempDir,
}

impl Database {
    pub fn start(kind: Kind) -> Self {
        Self::start_with(kind, &[])
    }

    pub fn server(&self) -> &Process {
        self.server.as_ref().expect("a server that runs")
    }

    /// Like [`Self::start`], with extra flags for the server.
    pub fn start_with(kind: Kind, flags: &[&str]) -> Self {
        let mut this = Self::create(kind, flags);
        let setup = match kind {
            Kind::Postgres => {
                this.run_to_completion(
                    "initdb",
                    "-D data -U postgres -E UTF8 --locale=C --auth=trust --no-sync",
                );
                let rules = "host all,replication postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
                fs::write(this.path("data/pg_hba.conf"), rules).expect("a writable folder");
                vec![
                    format!("CREATE ROLE tv LOGIN PASSWORD '{PASSWORD}'"),
                    "CREATE DATABASE tv OWNER tv".into(),
                ]
            }
            Kind::MariaDb => {
                let flags = "--auth-root-authentication-method=normal --skip-test-db --skip-name-resolve --innodb-log-file-size=8M";
                this.run_to_completion(
                    "mariadb-install-db",
                    &format!("--no-defaults --datadir={} {flags}", this.path("data").display()),
                );
                vec![format!(
                    "CREATE DATABASE tv CHARACTER SET utf8mb4; CREATE USER tv IDENTIFIED BY '{PASSWORD}';
                    GRANT REPLICATION SLAVE, BINLOG MONITOR ON *.* TO tv; GRANT SELECT ON tv.* TO tv"
                )]
            }
            Kind::MySql => {
                let data = format!("--datadir={}", this.path("data").display());
                this.run_to_completion(
                    "mysqld",
                    &format!("--no-defaults --initialize-insecure {data} {SMALL_MYSQL_FLAGS}"),
                );
                vec![format!(
                    "CREATE DATABASE tv; CREATE USER tv IDENTIFIED BY '{PASSWORD}';
                    GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO tv; GRANT SELECT ON tv.* TO tv"
                )]
            }
            Kind::Sqlite | Kind::SqliteWal => {
                let mode = if kind == Kind::Sqlite { "delete" } else { "wal" };
                let file =
                    rusqlite::Connection::open(this.path("tv.db")).expect("a writable folder");
                file.pragma_update(None, "journal_mode", mode).expect("a new file");
                vec![]
            }
        };
        this.start_server();
        setup.iter().for_each(|statement| {
            Sql::connect(&this.root_url("")).expect("a server").run(statement)
        });
        this
    }

    /// Starts a PostgreSQL standby of this server.
    pub fn standby(&self) -> Self {
        let mut standby = Self::create(Kind::Postgres, &[]);
        standby.run_to_completion(
            "pg_basebackup",
            &format!("-h 127.0.0.1 -p {} -U postgres -D data -R -c fast -N", self.port),
        );
        standby.start_server();
        standby
    }

    fn create(kind: Kind, flags: &[&str]) -> Self {
        let flags = flags.iter().map(ToString::to_string).collect();
        let this = Self {
            kind,
            port: free_port(),
            flags,
            server: None,
            folder: TempDir::new().expect("a folder"),
        };
        chown_to_server_user(this.folder.path());
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file that only the server can read.
    pub fn write_private(&self, name: &str, contents: &str) {
        fs::write(self.path(name), contents).expect("a writable folder");
        fs::set_permissions(self.path(name), std::os::unix::fs::PermissionsExt::from_mode(0o600))
            .expect("our file");
        chown_to_server_user(&self.path(name));
    }

    /// The URL that logs in as the user `tv`.
    pub fn url(&self) -> String {
        self.url_at(self.port)
    }

    /// Like [`Self::url`], but for the port of a relay or a connection pooler.
    pub fn url_at(&self, port: u16) -> String {
        match self.kind {
            Kind::Postgres => format!("postgres://tv:{PASSWORD}@127.0.0.1:{port}/tv"),
            Kind::MariaDb | Kind::MySql => format!("mysql://tv:{PASSWORD}@127.0.0.1:{port}/tv"),
            Kind::Sqlite | Kind::SqliteWal => format!("sqlite:{}", self.path("tv.db").display()),
        }
    }

    /// The URL of a user who may write, as an import job would use.
    pub fn writer_url(&self) -> String {
        if matches!(self.kind, Kind::MariaDb | Kind::MySql) {
            self.root_url("tv")
        } else {
            self.url()
        }
    }

    /// The URL that logs in as a superuser.
    pub fn root_url(&self, database: &str) -> String {
        match self.kind {
            Kind::Postgres => format!("postgres://postgres@127.0.0.1:{}/{database}", self.port),
            Kind::MariaDb | Kind::MySql => {
                format!("mysql://root@127.0.0.1:{}/{database}?prefer_socket=false", self.port)
            }
            Kind::Sqlite | Kind::SqliteWal => self.url(),
        }
    }

    pub fn connect(&self) -> Sql {
        Sql::connect(&self.writer_url()).expect("a running database")
    }

    pub fn connect_as_root(&self) -> Sql {
        Sql::connect(&self.root_url("tv")).expect("a running database")
    }

    /// Stops the server without a clean shutdown. Does nothing for SQLite, which has no server.
    pub fn crash(&mut self) {
        self.server = None;
    }

    /// Starts the server, and waits until it answers.
    pub fn start_server(&mut self) {
        let port = self.port;
        let (program, flags, crash_signal) = match self.kind {
            Kind::Postgres => (
                "postgres",
                format!("-D data -F -h 127.0.0.1 -p {port} --unix_socket_directories="),
                Signal::QUIT,
            ),
            Kind::MariaDb | Kind::MySql => {
                let (data, socket) = (self.path("data"), self.path("socket"));
                let locations = format!(
                    "--datadir={} --socket={} --bind-address=127.0.0.1 --port={port}",
                    data.display(),
                    socket.display()
                );
                let log = "--log-bin=log --server-id=1 --binlog-format=ROW";
                let (program, own_flags) = match self.kind {
                    Kind::MariaDb => ("mariadbd", SMALL_MARIADB_FLAGS.into()),
                    _ => (
                        "mysqld",
                        format!("--gtid-mode=ON --enforce-gtid-consistency=ON {SMALL_MYSQL_FLAGS}"),
                    ),
                };
                (program, format!("--no-defaults {locations} {log} {own_flags}"), Signal::KILL)
            }
            Kind::Sqlite | Kind::SqliteWal => return,
        };
        let mut command = server_command(program, self.folder.path());
        let mut server = Process::spawn(command.args(flags.split(' ')).args(&self.flags))
            .with_stop_signal(crash_signal);
        wait_until("the database to answer", || {
            assert!(server.is_running(), "the database did not start");
            Sql::connect(&self.root_url("")).is_ok()
        });
        self.server = Some(server);
    }

    pub fn restart_with(&mut self, flags: &[&str]) {
        self.crash();
        self.flags = flags.iter().map(ToString::to_string).collect();
        self.start_server();
    }

    fn run_to_completion(&self, program: &str, flags: &str) {
        let mut process =
            Process::spawn(server_command(program, self.folder.path()).args(flags.split(' ')));
        assert!(process.wait().success());
    }
}

/// Finds a free port below the ephemeral range, so that no outgoing connection takes the port while
/// its server restarts.
pub fn free_port() -> u16 {
    static PORTS_TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || {
        10_000
            + ((std::process::id() % 1000 * 211 + PORTS_TRIED.fetch_add(1, Relaxed)) % 20_000)
                as u16
    };
    let mut ports = std::iter::repeat_with(next).take(20_000);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).expect("a free port")
}

/// Builds a command that runs a server's program in `folder`, as a user other than root.
pub fn server_command(program: &str, folder: &Path) -> Command {
    // Debian installs server programs outside an ordinary user's `PATH`.
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian =
        versions.map(|version| version.path().join("bin")).chain([PathBuf::from("/usr/sbin")]);
    let path = env::var_os("PATH").unwrap_or_default();
    let installed =
        env::split_paths(&path).map(|folder| folder.join(program)).find(|path| path.exists());
    let installed =
        installed.or(debian.map(|folder| folder.join(program)).filter(|path| path.exists()).max());
    let mut command = Command::new(installed.unwrap_or_else(|| PathBuf::from(program)));
    command.current_dir(folder).env("HOME", folder).env("TMPDIR", folder).env("LC_ALL", "C");
    if geteuid().is_root() {
        command.uid(NOBODY_UID).gid(NOBODY_UID);
    }
    command
}

fn chown_to_server_user(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY_UID), Some(NOBODY_UID)).expect("root may give a file away");
    }
}
