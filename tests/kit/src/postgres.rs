//! A PostgreSQL server of the test's own, on loopback.

use std::{
    fs,
    net::TcpListener,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::Process;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    _server: Process,
    port: u16,
    _folder: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let folder = TempDir::new().expect("a folder");
        if geteuid().is_root() {
            chown(&folder, Some(NOBODY), Some(NOBODY)).expect("root may give a folder away");
        }
        let mut init = command("initdb", folder.path());
        init.args([
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--locale=C",
            "--no-sync",
        ]);
        let mut init = Process::spawn(&mut init);
        assert!(init.wait().success());

        let port =
            TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).expect("a port").port();
        let mut server = command("postgres", folder.path());
        server.args(["-F", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]);
        let mut server = Process::spawn(&mut server).stopped_by(Signal::INT);
        server.wait_for_line("ready to accept connections");
        Self { _server: server, port, _folder: folder }
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }
}

fn command(program: &str, folder: &Path) -> Command {
    // Debian keeps the server's programs off the path.
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let installed =
        versions.map(|it| it.path().join("bin").join(program)).filter(|it| it.exists()).max();
    let mut command = Command::new(installed.unwrap_or_else(|| PathBuf::from(program)));
    command.current_dir(folder).env("PGDATA", folder.join("data"));
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}
