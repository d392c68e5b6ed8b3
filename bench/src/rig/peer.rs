//! Starts memcached and Redis, each with its best settings for one core.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    path::PathBuf,
    process::Command,
    sync::Arc,
};

use anyhow::Result;
use epg_cache_testkit::{Process, TIMEOUT, free_port, wait_for, wait_until};
use tempfile::TempDir;

use super::{
    codec::{Codec, Protocol},
    machine,
};

/// A server on loopback TCP.
pub struct Peer {
    pub protocol: Protocol,
    pub address: String,
    pub process: Process,
}

impl Peer {
    pub fn start(protocol: Protocol, memory_mib: usize, tuning: Tuning) -> Self {
        let port = free_port().to_string();
        let flags = match protocol {
            Protocol::Memcached => ["-l", "127.0.0.1", "-p", &port],
            Protocol::Redis => ["--bind", "127.0.0.1", "--port", &port],
        };
        let process = Process::spawn(command(protocol, memory_mib, tuning).args(flags));
        let address = format!("127.0.0.1:{port}");
        wait_until("the peer to listen", || TcpStream::connect(&address).is_ok());
        Self { protocol, address, process }
    }

    /// Starts our daemon with its memcached port, so that it can be measured like memcached.
    pub fn start_our_daemon(memory_mib: usize) -> Result<Self> {
        let flags = ["serve", "--http=off", "--listen=127.0.0.1:0", "--memcached=127.0.0.1:0"];
        let memory = format!("--memory={memory_mib}M");
        let mut process = Process::spawn(machine::program("epg-cache")?.args(flags).arg(memory));
        let address = process.wait_for_line("memcached's protocol on ");
        Ok(Self { protocol: Protocol::Memcached, address, process })
    }
}

/// What a server's settings are optimised for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tuning {
    Speed,
    Density,
}

fn command(protocol: Protocol, memory_mib: usize, tuning: Tuning) -> Command {
    // With huge pages (`-L`) memcached is faster, but it preallocates a slab page for every size
    // class, which costs density. Redis advises against huge pages, and turns them off.
    let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    let has_huge_pages = setting.is_ok_and(|modes| !modes.contains("[never]"));
    let huge_pages = if has_huge_pages && tuning == Tuning::Speed { " -L" } else { "" };
    let line = match protocol {
        // memcached ignores `-u` unless it is started as root.
        Protocol::Memcached => format!("memcached -u root -t 1 -m {memory_mib}{huge_pages}"),
        Protocol::Redis => format!(
            "redis-server --save  --maxmemory-policy allkeys-lru --maxmemory {memory_mib}mb"
        ),
    };
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command
}

/// A server on a Unix socket, and a blocking connection to it.
pub struct LocalPeer {
    pub path: PathBuf,
    socket: UnixStream,
    codec: Codec,
    _server: Arc<(Process, TempDir)>,
}

impl LocalPeer {
    pub fn start(protocol: Protocol, memory_mib: usize) -> Result<Self> {
        // Nothing may be evicted, and size classes that stay empty still take 1 MiB each.
        let (folder, memory_mib) = (TempDir::new()?, memory_mib + 64);
        let (path, mut command) =
            (folder.path().join("socket"), command(protocol, memory_mib, Tuning::Speed));
        match protocol {
            Protocol::Memcached => command.arg("-s"),
            Protocol::Redis => command.args(["--port", "0", "--unixsocket"]),
        };
        let server = Arc::new((Process::spawn(command.arg(&path)), folder));
        Self::connect(protocol, path, server)
    }

    /// Another connection to the same server.
    pub fn connect_again(&self) -> Result<Self> {
        Self::connect(self.codec.protocol, self.path.clone(), self._server.clone())
    }

    fn connect(
        protocol: Protocol,
        path: PathBuf,
        _server: Arc<(Process, TempDir)>,
    ) -> Result<Self> {
        let socket = wait_for("the peer to listen", || UnixStream::connect(&path).ok());
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self { path, socket, codec: Codec::new(protocol), _server })
    }

    pub fn set(&mut self, key: &str, value: &[u8]) -> Result<()> {
        self.socket.write_all(self.codec.set(&[(key, value)])?)?;
        self.read_answer()
    }

    pub fn get(&mut self, keys: &[&str]) -> Result<impl Iterator<Item = Option<&[u8]>> + use<'_>> {
        self.socket.write_all(self.codec.get(keys)?)?;
        self.read_answer()?;
        Ok(self.codec.values())
    }

    fn read_answer(&mut self) -> Result<()> {
        loop {
            let read = self.socket.read(self.codec.unfilled_buffer())?;
            if self.codec.has_answer(read)? {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs memcached and Redis"]
    fn each_key_gets_its_own_value_or_a_miss_however_the_answer_is_split() {
        for protocol in [Protocol::Memcached, Protocol::Redis] {
            let mut peer = LocalPeer::start(protocol, 64).unwrap();
            let (tricky, long) = (&b"\r\nEND\r\n$-1\r\n"[..], &vec![7; 700_000][..]);
            for (key, value) in [("b", tricky), ("c", b""), ("e", long)] {
                peer.set(key, value).unwrap();
            }
            let values: Vec<_> = peer.get(&["a", "b", "c", "d", "e", "b", "f"]).unwrap().collect();
            let empty = &b""[..];
            assert!(
                values == [None, Some(tricky), Some(empty), None, Some(long), Some(tricky), None]
            );
        }
    }
}
