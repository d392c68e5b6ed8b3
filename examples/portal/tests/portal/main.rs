//! The portal's binary, with real databases, a real daemon and a real browser.

mod importing;
mod serving;

use std::{
    fs,
    path::PathBuf,
    process::{Command, Output},
};

use tempfile::TempDir;

/// 2026-08-17 00:00 UTC.
const MIDNIGHT: i64 = 1_786_924_800;

struct Portal {
    folder: TempDir,
    database: String,
}

impl Portal {
    fn new() -> Self {
        Self::on("sqlite:guide.db".into())
    }

    fn on(database: String) -> Self {
        Self { folder: TempDir::new().unwrap(), database }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_epg-portal"));
        command.current_dir(&self.folder).args([name, "--database", &self.database]);
        command
    }

    fn try_import(&self, guide: impl AsRef<[u8]>, flags: &[&str]) -> Output {
        fs::write(self.path("guide"), guide).unwrap();
        self.command("import").arg("guide").args(flags).output().unwrap()
    }

    /// Returns the report.
    fn import(&self, guide: impl AsRef<[u8]>) -> String {
        let output = self.try_import(guide, &[]);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

/// Times are `hhmm` on the day of [`MIDNIGHT`].
fn programme(channel: &str, start: &str, stop: &str, title: &str) -> String {
    let times = format!(r#"start="20260817{start}00 +0000" stop="20260817{stop}00 +0000""#);
    format!("<programme channel=\"{channel}\" {times}><title>{title}</title></programme>\n")
}
