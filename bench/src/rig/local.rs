//! The caches that a backend can read on its own host, behind one trait that times their hits.

use std::{sync::Arc, time::Instant};

use anyhow::{Context, Result, ensure};
use epg_cache_client::{Key, blocking::Client};
use lmdb::{Database, Environment, EnvironmentFlags, InactiveTransaction, Transaction, WriteFlags};
use quick_cache::sync::Cache;
use smallvec::SmallVec;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::{
    codec::Protocol,
    daemon,
    machine::{self, TURN},
    peer::LocalPeer,
    stock_grpc::StockPipeline,
    workload::Workload,
};

const CALLS_BETWEEN_CLOCK_READS: usize = 256;

/// A cache that holds a whole workload.
pub trait Contender {
    /// Copies the value of the key with this index into the buffer. A miss is an error.
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()>;

    /// Compares every byte of every value.
    fn check(&mut self, workload: &Workload) -> Result<()> {
        let mut value = Vec::new();
        (0..workload.keys.len()).try_for_each(|index| {
            self.hit(index, &mut value)?;
            workload.check(index, Some(&value))
        })
    }

    /// Runs one timed turn, and returns the nanoseconds per hit.
    fn time(&mut self, workload: &Workload) -> Result<f64> {
        let mut value = Vec::new();
        time_turn(workload, || {
            let index = workload.next();
            self.hit(index, &mut value)?;
            workload.check_ends(index, &value)
        })
    }
}

/// Runs one timed turn, and returns the nanoseconds per call. A shorter warm-up run first brings the
/// hot keys back into the CPU cache.
#[inline]
pub fn time_turn(workload: &Workload, mut call: impl FnMut() -> Result<()>) -> Result<f64> {
    let mut nanoseconds = 0.0;
    workload.rewind();
    for length in [TURN / 4, TURN] {
        let (start, mut calls) = (Instant::now(), 0);
        while start.elapsed() < length {
            (0..CALLS_BETWEEN_CLOCK_READS).try_for_each(|_| call())?;
            calls += CALLS_BETWEEN_CLOCK_READS;
        }
        nanoseconds = start.elapsed().as_nanos() as f64 / calls as f64;
    }
    Ok(nanoseconds)
}

/// The key of quick_cache and LMDB. Like our `Key` it has two ids, and stores its bytes inline, which
/// saves a CPU cache miss. It has no CRC, for which they have no use.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PlainKey([u32; 2], SmallVec<[u8; 48]>);

impl PlainKey {
    #[inline]
    pub fn new(name: &str) -> Self {
        Self([1, 2], SmallVec::from_slice(name.as_bytes()))
    }
}

fn keys<K>(workload: &Workload, key: fn(&str) -> K) -> Vec<K> {
    workload.keys.iter().map(|name| key(name)).collect()
}

fn copy(found: Option<&[u8]>, value: &mut Vec<u8>) -> Result<()> {
    value.clear();
    value.extend_from_slice(found.context("a peer missed")?);
    Ok(())
}

/// epg-cache's real blocking client, with statistics and recency hints on.
pub struct OurClient {
    pub hits: u64,
    client: Client,
    keys: Vec<Key>,
}

impl OurClient {
    pub fn new(client: Client, workload: &Workload) -> Self {
        Self { hits: 0, client, keys: keys(workload, daemon::key) }
    }
}

impl Contender for OurClient {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        ensure!(self.client.get_into(&self.keys[index], value)?, "epg-cache missed");
        self.hits += 1;
        Ok(())
    }
}

/// A stock gRPC client, whose runtime runs on the caller's thread.
pub struct GrpcClient<'a>(StockPipeline, Runtime, &'a [String]);

impl<'a> GrpcClient<'a> {
    pub fn connect(address: &str, workload: &'a Workload) -> Result<Self> {
        let runtime = machine::runtime()?;
        Ok(Self(runtime.block_on(StockPipeline::connect(address))?, runtime, &workload.keys))
    }
}

impl Contender for GrpcClient<'_> {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        let mut found = self.1.block_on(self.0.get(&[&self.2[index]]))?;
        copy(found.next().flatten().as_deref(), value)
    }
}

/// memcached or Redis, on a Unix socket.
pub struct PeerClient<'a>(pub LocalPeer, &'a [String]);

impl<'a> PeerClient<'a> {
    pub fn filled(protocol: Protocol, memory_mib: usize, workload: &'a Workload) -> Result<Self> {
        let mut peer = LocalPeer::start(protocol, memory_mib)?;
        workload
            .keys
            .iter()
            .zip(&workload.values)
            .try_for_each(|(key, value)| peer.set(key, value))?;
        Ok(Self(peer, &workload.keys))
    }
}

impl Contender for PeerClient<'_> {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        copy(self.0.get(&[&self.1[index]])?.next().flatten(), value)
    }
}

/// The thread-safe variant of quick_cache, because threads can share our client too.
pub struct QuickCache(pub Cache<PlainKey, Arc<[u8]>>, Vec<PlainKey>);

impl QuickCache {
    pub fn filled(workload: &Workload) -> Self {
        // Twice the capacity, because the shards fill unevenly and nothing may be evicted.
        let (cache, keys) = (Cache::new(2 * workload.keys.len()), keys(workload, PlainKey::new));
        for (key, value) in keys.iter().zip(&workload.values) {
            cache.insert(key.clone(), value[..].into());
        }
        Self(cache, keys)
    }
}

impl Contender for QuickCache {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        copy(self.0.get(&self.1[index]).as_deref(), value)
    }
}

pub struct LmdbFile {
    environment: Environment,
    database: Database,
    _folder: TempDir,
}

impl LmdbFile {
    pub fn filled(memory_mib: usize, workload: &Workload) -> Result<Self> {
        let _folder = TempDir::new()?;
        let environment = Environment::new()
            .set_flags(EnvironmentFlags::NO_SYNC)
            // A value that gets overflow pages of its own can take twice its size.
            .set_map_size((4 * memory_mib) << 20)
            .open(_folder.path())?;
        let (database, mut writing) = (environment.open_db(None)?, environment.begin_rw_txn()?);
        for (key, value) in workload.keys.iter().zip(&workload.values) {
            writing.put(database, key, value, WriteFlags::empty())?;
        }
        writing.commit()?;
        // Flush now, or the kernel would write the file out during some contender's turn.
        environment.sync(true)?;
        Ok(Self { environment, database, _folder })
    }

    pub fn reader(&self, workload: &Workload) -> Result<Lmdb<'_>> {
        let inactive = Some(self.environment.begin_ro_txn()?.reset());
        Ok(Lmdb { database: self.database, inactive, keys: keys(workload, PlainKey::new) })
    }
}

/// Renews one read transaction for each hit, which LMDB's manual gives as the cheapest way.
pub struct Lmdb<'a> {
    database: Database,
    inactive: Option<InactiveTransaction<'a>>,
    keys: Vec<PlainKey>,
}

impl Contender for Lmdb<'_> {
    fn hit(&mut self, index: usize, value: &mut Vec<u8>) -> Result<()> {
        let reading = self.inactive.take().context("an earlier read failed")?.renew()?;
        copy(Some(reading.get(self.database, &self.keys[index].1)?), value)?;
        self.inactive = Some(reading.reset());
        Ok(())
    }
}
