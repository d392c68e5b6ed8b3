//! Tests of the portal's binary, with real databases, a real daemon and a real browser.
//!
//! - Importing: `importing`, `repairs` and `clock_changes`.
//! - Serving: `serving`, `rows`, `navigating` and `zones`.
//! - Databases from version 0.1: `upgrading`.
//!
//! `site` is the fixture that runs the portal and its daemon.

mod clock_changes;
mod importing;
mod navigating;
mod repairs;
mod rows;
mod serving;
mod site;
mod upgrading;
mod zones;

use std::{
    fs,
    path::PathBuf,
    process::{Command, Output},
};

use tempfile::TempDir;

use self::site::{Site, axis, link};

/// 2026-08-17 00:00 UTC.
const MIDNIGHT: i64 = 1_786_924_800;

struct Portal {
    folder: TempDir,
    database: String,
    machine_zone: &'static str,
}

impl Portal {
    fn new() -> Self {
        Self::on("sqlite:guide.db".into())
    }

    fn on(database: String) -> Self {
        Self { folder: TempDir::new().unwrap(), database, machine_zone: "UTC" }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_epg-portal"));
        command.current_dir(&self.folder).args([name, "--database", &self.database]);
        command.env("TZ", self.machine_zone);
        command
    }

    fn try_import(&self, guide: impl AsRef<[u8]>, flags: &[&str]) -> Output {
        fs::write(self.path("guide"), guide).unwrap();
        self.command("import").arg("guide").args(flags).output().unwrap()
    }

    /// Imports a guide, which must succeed, and returns the printed report.
    fn import(&self, guide: impl AsRef<[u8]>) -> String {
        self.import_with(guide, &[])
    }

    fn import_with(&self, guide: impl AsRef<[u8]>, flags: &[&str]) -> String {
        let output = self.try_import(guide, flags);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Each stored programme as `channel name|start|stop|title|description`, with times in minutes
    /// after [`MIDNIGHT`].
    fn rows(&self) -> Vec<String> {
        let connection = rusqlite::Connection::open(self.path("guide.db")).unwrap();
        let sql =
            "SELECT concat_ws('|', name, (start - $1) / 60, (stop - $1) / 60, title, description)
            FROM programme JOIN channel ON id = channel_id ORDER BY position, start, stop";
        let mut statement = connection.prepare(sql).unwrap();
        statement.query_map([MIDNIGHT], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }
}

/// A `<programme>` element whose times are given as `hhmm` on the day of [`MIDNIGHT`].
fn programme(channel: &str, start: &str, stop: &str, title: &str) -> String {
    let times = format!(r#"start="20260817{start}00 +0000" stop="20260817{stop}00 +0000""#);
    format!("<programme channel=\"{channel}\" {times}><title>{title}</title></programme>\n")
}

/// A `<programme>` element whose times are given in XMLTV's own format. An empty `stop` is left
/// out.
fn listing(channel: &str, start: &str, stop: &str, title: &str) -> String {
    let stop = if stop.is_empty() { String::new() } else { format!("stop='{stop}'") };
    format!(
        "<programme channel='{channel}' start='{start}' {stop}><title>{title}</title></programme>"
    )
}

fn unix(time: &str) -> i64 {
    time.parse::<jiff::Timestamp>().unwrap().as_second()
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
