//! A common TCP client for our daemon, memcached and Redis, and a load generator that uses many
//! connections.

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
    codec::{Codec, Protocol},
    daemon::{self, Daemon},
    guide::FreshEntries,
    machine::{self, TURN},
    peer::{Peer, Tuning},
    stock_grpc::StockPipeline,
    workload::Workload,
};

pub const CONNECTIONS: usize = 16;
/// The number of entries per round trip while a cache is filled or read back.
pub const BULK: usize = 256;
/// The servers' names in figures.
pub const SERVERS: [&str; 4] = ["ours", "memcached", "redis", "grpc"];

pub enum Server {
    Ours(Daemon),
    /// Our daemon, with stock gRPC clients.
    Grpc(Daemon),
    Peer(Peer),
}

impl Server {
    /// Returns the servers in the order of [`SERVERS`].
    pub fn start_all(memory_mib: usize, tuning: Tuning) -> Result<[Self; 4]> {
        let peer = |protocol| Self::Peer(Peer::start(protocol, memory_mib, tuning));
        let daemon = || Daemon::start(memory_mib, &[]);
        Ok([
            Self::Ours(daemon()?),
            peer(Protocol::Memcached),
            peer(Protocol::Redis),
            Self::Grpc(daemon()?),
        ])
    }

    pub fn process(&self) -> &Process {
        match self {
            Self::Ours(daemon) | Self::Grpc(daemon) => &daemon.process,
            Self::Peer(peer) => &peer.process,
        }
    }

    pub async fn connect(&self) -> Result<Vec<Connection>> {
        match self {
            Self::Ours(daemon) => Connection::to_daemon(daemon).await,
            Self::Grpc(daemon) => {
                let connect = async |_| {
                    Ok(Connection::Grpc(Box::new(StockPipeline::connect(&daemon.tcp).await?)))
                };
                try_join_all((0..CONNECTIONS).map(connect)).await
            }
            Self::Peer(peer) => {
                let connect = async |_| {
                    let socket = TcpStream::connect(&peer.address).await?;
                    socket.set_nodelay(true)?;
                    Ok(Connection::Peer(socket, Codec::new(peer.protocol)))
                };
                try_join_all((0..CONNECTIONS).map(connect)).await
            }
        }
    }
}

pub enum Connection {
    /// epg-cache's real client, with direct reads off.
    Ours(Client),
    Grpc(Box<StockPipeline>),
    Peer(TcpStream, Codec),
}

impl Connection {
    pub async fn to_daemon(daemon: &Daemon) -> Result<Vec<Self>> {
        let options = Options::default().direct(false).timeout(TIMEOUT);
        let connect = |_| Client::connect_with(&daemon.tcp, options.clone());
        Ok(try_join_all((0..CONNECTIONS).map(connect)).await?.into_iter().map(Self::Ours).collect())
    }

    /// Gets the keys in one round trip. Calls `on_value` with each key's index in `keys` and its
    /// value, or `None` for a miss.
    pub async fn get(
        &mut self,
        keys: &[&str],
        mut on_value: impl FnMut(usize, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Ours(client) => {
                let keys: Vec<_> = keys.iter().copied().map(daemon::key).collect();
                let values = client.get_batch(&keys).await?;
                values
                    .iter()
                    .enumerate()
                    .try_for_each(|(position, value)| on_value(position, value.as_deref()))
            }
            Self::Grpc(pipeline) => (pipeline.get(keys).await?.enumerate())
                .try_for_each(|(position, value)| on_value(position, value.as_deref())),
            Self::Peer(socket, codec) => {
                socket.write_all(codec.get(keys)?).await?;
                read_answer(socket, codec).await?;
                codec
                    .values()
                    .enumerate()
                    .try_for_each(|(position, value)| on_value(position, value))
            }
        }
    }

    /// Puts the entries in one round trip.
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
            Self::Grpc(pipeline) => pipeline.put(entries).await,
            Self::Peer(socket, codec) => {
                socket.write_all(codec.set(entries)?).await?;
                read_answer(socket, codec).await
            }
        }
    }

    pub async fn put_workload(&mut self, workload: &Workload) -> Result<()> {
        let entries = workload.keys.iter().zip(&workload.values);
        let entries: Vec<_> = entries.map(|(key, value)| (key.as_str(), &value[..])).collect();
        for chunk in entries.chunks(BULK) {
            self.put(chunk).await?;
        }
        Ok(())
    }

    /// Puts the next `count` fresh entries in one round trip. Returns the total size of their
    /// values.
    pub async fn put_fresh(&mut self, fresh: &FreshEntries<'_>, count: usize) -> Result<usize> {
        let entries: Vec<_> = (0..count).map(|_| fresh.take()).collect();
        let entries: Vec<_> = entries.iter().map(|(key, value)| (key.as_str(), *value)).collect();
        self.put(&entries).await?;
        Ok(entries.iter().map(|(_, value)| value.len()).sum())
    }

    pub async fn fill(&mut self, fresh: &FreshEntries<'_>, mib: usize) -> Result<()> {
        let mut bytes = 0;
        while bytes < mib << 20 {
            bytes += self.put_fresh(fresh, BULK).await?;
        }
        Ok(())
    }

    /// Reads back up to `max_entries` of the newest fresh entries. Returns how many the cache still
    /// holds, and the total size of their keys and values.
    pub async fn read_back(
        &mut self,
        fresh: &FreshEntries<'_>,
        max_entries: usize,
    ) -> Result<(usize, usize)> {
        let (taken, mut count, mut bytes) = (Vec::from_iter(fresh.taken().take(max_entries)), 0, 0);
        for entries in taken.chunks(BULK) {
            let keys: Vec<_> = entries.iter().map(|(key, _)| key.as_str()).collect();
            let add = |position: usize, found: Option<&[u8]>| {
                let ((key, value), Some(found)) = (&entries[position], found) else {
                    return Ok(());
                };
                ensure!(found == *value, "the wrong bytes came back");
                (count, bytes) = (count + 1, bytes + key.len() + value.len());
                Ok(())
            };
            self.get(&keys, add).await?;
        }
        Ok((count, bytes))
    }
}

async fn read_answer(socket: &mut TcpStream, codec: &mut Codec) -> Result<()> {
    loop {
        let read = socket.read(codec.unfilled_buffer()).await?;
        if codec.has_answer(read)? {
            return Ok(());
        }
    }
}

/// Keeps one call in flight on each connection for a turn. Returns the server's CPU time per call,
/// in microseconds.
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
            .block_on(async { Connection::to_daemon(self).await?[0].put_workload(workload).await })
    }
}
