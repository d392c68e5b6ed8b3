//! The leanest client that memcached could have: one write and one read for a get.

use std::{
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use epg_cache_testkit::{Process, wait_for};
use tempfile::TempDir;

use crate::{hits::Contender, servers::MEMORY_MIB, workload::Workload};

pub struct Memcached {
    socket: BufReader<UnixStream>,
    gets: Vec<String>,
    line: String,
    _server: Process,
    _folder: TempDir,
}

impl Memcached {
    /// Starts a server, and gives it the workload.
    pub fn filled(workload: &Workload) -> Result<Self> {
        let (_folder, mut command) = (TempDir::new()?, Command::new("memcached"));
        let path = _folder.path().join("socket");
        // It ignores the user unless it is started as root.
        let _server = Process::spawn(
            command.args(["-u", "root", "-t", "1", "-m", MEMORY_MIB, "-s"]).arg(&path),
        );
        let socket = wait_for("memcached to listen", || UnixStream::connect(&path).ok());
        let socket = BufReader::with_capacity(64 << 10, socket);
        let gets = workload.keys.iter().map(|key| format!("get {key}\r\n")).collect();
        let mut this = Self { socket, gets, line: String::new(), _server, _folder };
        for (key, value) in workload.keys.iter().zip(&workload.values) {
            let head = format!("set {key} 0 0 {}\r\n", value.len());
            this.socket.get_mut().write_all(&[head.as_bytes(), value, b"\r\n"].concat())?;
            ensure!(this.read_line()? == "STORED", "memcached answered {:?}", this.line);
        }
        Ok(this)
    }

    fn read_line(&mut self) -> Result<&str> {
        self.line.clear();
        self.socket.read_line(&mut self.line)?;
        Ok(self.line.trim_end())
    }
}

impl Contender for Memcached {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        self.socket.get_mut().write_all(self.gets[index].as_bytes())?;
        let (_, length) = self.read_line()?.rsplit_once(' ').context("memcached missed")?;
        value.resize(length.parse()?, 0);
        self.socket.read_exact(value)?;
        let mut end = [0; 7];
        self.socket.read_exact(&mut end)?;
        ensure!(&end == b"\r\nEND\r\n", "memcached's answer ends in {end:?}");
        Ok(())
    }
}
