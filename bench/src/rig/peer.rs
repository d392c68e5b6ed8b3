//! memcached and Redis, each set up at its best for one core.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    path::PathBuf,
    process::Command,
};

use anyhow::Result;
use epg_cache_testkit::{Process, TIMEOUT, free_port, wait_for, wait_until};
use tempfile::TempDir;

use super::{
    codec::{Dialect, Wire},
    machine,
};

/// A server on loopback TCP.
pub struct Peer {
    pub dialect: Dialect,
    pub address: String,
    pub process: Process,
}

impl Peer {
    pub fn start(dialect: Dialect, memory_mib: usize, aim: Aim) -> Self {
        let port = free_port().to_string();
        let flags = match dialect {
            Dialect::Memcached => ["-l", "127.0.0.1", "-p", &port],
            Dialect::Redis => ["--bind", "127.0.0.1", "--port", &port],
        };
        let process = Process::spawn(command(dialect, memory_mib, aim).args(flags));
        let address = format!("127.0.0.1:{port}");
        wait_until("the peer to listen", || TcpStream::connect(&address).is_ok());
        Self { dialect, address, process }
    }

    /// Our daemon, as a client of memcached sees it.
    pub fn our_port(memory_mib: usize) -> Result<Self> {
        let flags = ["serve", "--http=off", "--listen=127.0.0.1:0", "--memcached=127.0.0.1:0"];
        let memory = format!("--memory={memory_mib}M");
        let mut process = Process::spawn(machine::program("epg-cache")?.args(flags).arg(memory));
        let address = process.wait_for_line("memcached's protocol on ");
        Ok(Self { dialect: Dialect::Memcached, address, process })
    }
}

/// What a server is set up for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    Speed,
    Density,
}

fn command(dialect: Dialect, memory_mib: usize, aim: Aim) -> Command {
    // With them memcached is faster, but gives a page to every size class. Redis advises against
    // them, and turns them off.
    let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    let are_offered = setting.is_ok_and(|it| !it.contains("[never]"));
    let huge_pages = if are_offered && aim == Aim::Speed { " -L" } else { "" };
    let line = match dialect {
        // It ignores the user unless it is started as root.
        Dialect::Memcached => format!("memcached -u root -t 1 -m {memory_mib}{huge_pages}"),
        Dialect::Redis => format!(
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
    wire: Wire,
    _server: Process,
    _folder: TempDir,
}

impl LocalPeer {
    pub fn start(dialect: Dialect, memory_mib: usize) -> Result<Self> {
        // Nothing may be evicted, and size classes that stay empty still take 1 MiB each.
        let (_folder, memory_mib) = (TempDir::new()?, memory_mib + 64);
        let (path, mut command) =
            (_folder.path().join("socket"), command(dialect, memory_mib, Aim::Speed));
        match dialect {
            Dialect::Memcached => command.arg("-s"),
            Dialect::Redis => command.args(["--port", "0", "--unixsocket"]),
        };
        let _server = Process::spawn(command.arg(&path));
        let socket = wait_for("the peer to listen", || UnixStream::connect(&path).ok());
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self { path, socket, wire: Wire::new(dialect), _server, _folder })
    }

    pub fn set(&mut self, key: &str, value: &[u8]) -> Result<()> {
        self.socket.write_all(self.wire.set(&[(key, value)])?)?;
        self.read_answer()
    }

    pub fn get(&mut self, keys: &[&str]) -> Result<impl Iterator<Item = Option<&[u8]>> + use<'_>> {
        self.socket.write_all(self.wire.get(keys)?)?;
        self.read_answer()?;
        Ok(self.wire.values())
    }

    fn read_answer(&mut self) -> Result<()> {
        loop {
            let read = self.socket.read(self.wire.room())?;
            if self.wire.has_answer(read)? {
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
    fn each_key_gets_its_own_value_or_a_miss_however_the_answer_is_cut() {
        for dialect in [Dialect::Memcached, Dialect::Redis] {
            let mut peer = LocalPeer::start(dialect, 64).unwrap();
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
