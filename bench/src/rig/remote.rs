//! One way to talk to any of the three servers over TCP, and to load one with many connections.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epg_cache_client::{Client, Options, PutOutcome};
use epg_cache_testkit::{Process, TIMEOUT};
use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time,
};

use super::{
    codec::{Dialect, Wire},
    daemon::{self, Daemon},
    guide::Fresh,
    machine::{self, TURN},
    peer::{Aim, Peer},
    workload::Workload,
};

pub const CONNECTIONS: usize = 16;
/// Entries in flight while a cache is filled or read back.
pub const BULK: usize = 256;
/// With the names that they have in figures.
pub const SERVERS: [&str; 3] = ["ours", "memcached", "redis"];

pub enum Server {
    Ours(Daemon),
    Peer(Peer),
}

impl Server {
    /// In the order of [`SERVERS`].
    pub fn start_all(memory_mib: usize, aim: Aim) -> Result<[Self; 3]> {
        let peer = |dialect| Self::Peer(Peer::start(dialect, memory_mib, aim));
        let ours = Self::Ours(Daemon::start(memory_mib, &[])?);
        Ok([ours, peer(Dialect::Memcached), peer(Dialect::Redis)])
    }

    pub fn process(&self) -> &Process {
        match self {
            Self::Ours(daemon) => &daemon.process,
            Self::Peer(peer) => &peer.process,
        }
    }

    pub async fn connect(&self) -> Result<Vec<Connection>> {
        match self {
            Self::Ours(daemon) => Connection::to_daemon(daemon).await,
            Self::Peer(peer) => {
                let connect = async |_| {
                    let socket = TcpStream::connect(&peer.address).await?;
                    socket.set_nodelay(true)?;
                    Ok(Connection::Peer(socket, Wire::new(peer.dialect)))
                };
                try_join_all((0..CONNECTIONS).map(connect)).await
            }
        }
    }
}

pub enum Connection {
    /// The shipped client, with direct reads off.
    Ours(Client),
    Peer(TcpStream, Wire),
}

impl Connection {
    pub async fn to_daemon(daemon: &Daemon) -> Result<Vec<Self>> {
        let options = Options::default().direct(false).timeout(TIMEOUT);
        let connect = |_| Client::connect_with(&daemon.tcp, options.clone());
        Ok(try_join_all((0..CONNECTIONS).map(connect)).await?.into_iter().map(Self::Ours).collect())
    }

    /// One round trip. `each` gets the place of every key in `keys`, and its value.
    pub async fn get(
        &mut self,
        keys: &[&str],
        mut each: impl FnMut(usize, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Ours(client) => {
                let keys: Vec<_> = keys.iter().copied().map(daemon::key).collect();
                let values = client.get_batch(&keys).await?;
                values.iter().enumerate().try_for_each(|(place, it)| each(place, it.as_deref()))
            }
            Self::Peer(socket, wire) => {
                socket.write_all(wire.get(keys)?).await?;
                read_answer(socket, wire).await?;
                wire.values().enumerate().try_for_each(|(place, it)| each(place, it))
            }
        }
    }

    /// One round trip.
    pub async fn put(&mut self, entries: &[(&str, &[u8])]) -> Result<()> {
        match self {
            Self::Ours(client) => {
                let put = async |&(name, value): &(&str, &[u8])| {
                    let outcome = client.put(&daemon::key(name), value).await?;
                    ensure!(outcome == PutOutcome::Stored, "a put was {outcome:?}");
                    Ok(())
                };
                try_join_all(entries.iter().map(put)).await.map(drop)
            }
            Self::Peer(socket, wire) => {
                socket.write_all(wire.set(entries)?).await?;
                read_answer(socket, wire).await
            }
        }
    }

    pub async fn hold(&mut self, workload: &Workload) -> Result<()> {
        let entries = workload.keys.iter().zip(&workload.values);
        let entries: Vec<_> = entries.map(|(key, value)| (key.as_str(), &value[..])).collect();
        for some in entries.chunks(BULK) {
            self.put(some).await?;
        }
        Ok(())
    }

    /// Puts the next of the fresh entries, this many in one round trip. Returns their values' bytes.
    pub async fn put_fresh(&mut self, fresh: &Fresh<'_>, count: usize) -> Result<usize> {
        let entries: Vec<_> = (0..count).map(|_| fresh.take()).collect();
        let entries: Vec<_> = entries.iter().map(|(key, value)| (key.as_str(), *value)).collect();
        self.put(&entries).await?;
        Ok(entries.iter().map(|(_, value)| value.len()).sum())
    }

    pub async fn fill(&mut self, fresh: &Fresh<'_>, mib: usize) -> Result<()> {
        let mut bytes = 0;
        while bytes < mib << 20 {
            bytes += self.put_fresh(fresh, BULK).await?;
        }
        Ok(())
    }

    /// Reads back at most this many of the latest fresh entries. Returns how many are there, and the
    /// bytes of their keys and values.
    pub async fn held(&mut self, fresh: &Fresh<'_>, most: usize) -> Result<(usize, usize)> {
        let (taken, mut count, mut bytes) = (Vec::from_iter(fresh.taken().take(most)), 0, 0);
        for entries in taken.chunks(BULK) {
            let keys: Vec<_> = entries.iter().map(|(key, _)| key.as_str()).collect();
            let add = |place: usize, found: Option<&[u8]>| {
                let ((key, value), Some(found)) = (&entries[place], found) else { return Ok(()) };
                ensure!(found == *value, "the wrong bytes came back");
                (count, bytes) = (count + 1, bytes + key.len() + value.len());
                Ok(())
            };
            self.get(&keys, add).await?;
        }
        Ok((count, bytes))
    }
}

async fn read_answer(socket: &mut TcpStream, wire: &mut Wire) -> Result<()> {
    loop {
        let read = socket.read(wire.room()).await?;
        if wire.has_answer(read)? {
            return Ok(());
        }
    }
}

/// Keeps one call under way on each connection for a turn. Returns the server's CPU time for a
/// call, in microseconds.
pub async fn cpu_per_call<C>(
    server: &Process,
    connections: &mut [C],
    call: impl AsyncFn(&mut C) -> Result<()>,
) -> Result<f64> {
    let (before, end) = (machine::cpu_time(server)?, Instant::now() + TURN);
    let keep_calling = async |connection: &mut C| {
        let mut calls = 0;
        while Instant::now() < end {
            call(connection).await?;
            calls += 1;
        }
        anyhow::Ok(calls)
    };
    let all = try_join_all(connections.iter_mut().map(keep_calling));
    let calls: u32 = time::timeout(TIMEOUT, all).await??.into_iter().sum();
    let used = machine::cpu_time(server)? - before;
    Ok(used.div_duration_f64(Duration::from_micros(calls.into())))
}

impl Daemon {
    pub fn fill(&self, workload: &Workload) -> Result<()> {
        machine::runtime()?
            .block_on(async { Connection::to_daemon(self).await?[0].hold(workload).await })
    }
}
