//! Test helpers: a daemon with its memcached port open on a Unix socket, and a minimal client for
//! memcached's text protocol.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use crate::harness::*;

const RULES: &str = r#"
[[memcached-rule]]
prefix = "grid:"
page-id = 1
func-id = 2
tables = ["programme"]
tags = ["grid"]

[[memcached-rule]]
prefix = "grid:names:"
page-id = 1
func-id = 3
tables = ["channel"]

[[memcached-rule]]
prefix = "token:"
page-id = 9
ignore-database = true
"#;

/// A daemon that has its memcached port open and is configured with [`RULES`].
pub struct MemcachedPort {
    pub daemon: Daemon,
    pub path: PathBuf,
    _folder: TempDir,
}

impl MemcachedPort {
    pub fn start(memory: &str, flags: &[&str]) -> Self {
        let _folder = TempDir::new().unwrap();
        let (path, config) = (_folder.path().join("port"), _folder.path().join("config.toml"));
        fs::write(&config, format!("memcached = 'unix:{}'\n{RULES}", path.display())).unwrap();
        let flags = [flags, &["--config", config.to_str().unwrap()]].concat();
        Self { daemon: Daemon::start_with(memory, &flags), path, _folder }
    }

    pub fn connect(&self) -> Connection {
        Connection::to(&self.path)
    }
}

pub struct Connection(pub BufReader<UnixStream>);

impl Connection {
    pub fn to(path: &Path) -> Self {
        let socket = epg_cache_testkit::wait_for("a socket", || UnixStream::connect(path).ok());
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.set_write_timeout(Some(TIMEOUT)).unwrap();
        Self(BufReader::new(socket))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").expect("a whole line").into()
    }

    /// Reads the value that follows the given `VALUE` line.
    pub fn value(&mut self, line: &str) -> Vec<u8> {
        let mut value = vec![0; line.split(' ').nth(3).unwrap().parse().unwrap()];
        self.0.read_exact(&mut value).unwrap();
        assert_eq!(self.line(), "");
        value
    }

    /// Reads everything until the server closes or resets the connection.
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        bytes
    }

    /// Sends a command, and returns the first line of the reply.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    pub fn store(&mut self, verb: &str, key: &str, value: impl AsRef<[u8]>) -> String {
        self.send(format!("{verb} {key} 0 0 {}\r\n", value.as_ref().len()));
        self.send(value);
        self.ask("")
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        assert_eq!(self.store("set", key, value), "STORED");
    }

    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.gets(key).map(|(value, _)| value)
    }

    /// Returns the key's value and its CAS id.
    pub fn gets(&mut self, key: &str) -> Option<(Vec<u8>, String)> {
        let line = Some(self.ask(&format!("gets {key}"))).filter(|line| line != "END")?;
        let value = self.value(&line);
        assert_eq!(self.line(), "END");
        Some((value, line.rsplit(' ').next()?.into()))
    }

    pub fn cas(&mut self, key: &str, value: &[u8], cas_id: &str) -> String {
        self.send(format!("cas {key} 0 0 {} {cas_id}\r\n", value.len()));
        self.send(value);
        self.ask("")
    }

    pub fn stat(&mut self, name: &str) -> String {
        self.send("stats\r\n");
        let lines: Vec<_> =
            std::iter::repeat_with(|| self.line()).take_while(|line| line != "END").collect();
        lines.iter().find_map(|line| line.strip_prefix(&format!("STAT {name} "))).unwrap().into()
    }
}
