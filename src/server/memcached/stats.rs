//! The `stats` command, which uses memcached's names. The command counts cover only this port,
//! while the memory and item figures cover the whole cache.

use std::{
    fmt::Display,
    process,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use epg_cache_arena::{Clock, SystemClock};
use epg_cache_cache::Stats;

use super::{Server, VERSION, command::UNKNOWN_COMMAND};
use crate::server::{buffered::BufferedSocket, metrics::label_enum};

label_enum! { Count:
    TotalConnections "total_connections",
    CmdSet "cmd_set",
    CmdFlush "cmd_flush",
    GetHits "get_hits",
    GetMisses "get_misses",
    DeleteHits "delete_hits",
    DeleteMisses "delete_misses",
    IncrHits "incr_hits",
    IncrMisses "incr_misses",
    DecrHits "decr_hits",
    DecrMisses "decr_misses",
    CasHits "cas_hits",
    CasMisses "cas_misses",
    CasBadval "cas_badval",
    TouchHits "touch_hits",
    TouchMisses "touch_misses",
    StoreTooLarge "store_too_large",
}

#[derive(Default)]
pub struct Counts([AtomicU64; Count::VALUES.len()]);

impl Counts {
    pub fn add(&self, count: Count, amount: u64) {
        if amount > 0 {
            self.0[count as usize].fetch_add(amount, Relaxed);
        }
    }

    fn sum(&self, counts: [Count; 2]) -> u64 {
        counts.iter().map(|&count| self.0[count as usize].load(Relaxed)).sum()
    }
}

impl Server {
    /// Writes the reply except for its last line, which is returned.
    pub(super) fn write_stats(
        &self,
        topic: Option<&[u8]>,
        socket: &mut BufferedSocket,
    ) -> &'static str {
        let mut stat =
            |name: &str, value: &dyn Display| socket.write_line(&format!("STAT {name} {value}"));
        let (cache, counts) = (&self.shared.cache, &self.counts);
        match topic {
            None => {
                let Stats { memory, total, .. } = cache.stats();
                stat("pid", &process::id());
                stat("uptime", &cache.uptime().as_secs());
                stat("time", &(SystemClock.unix_ms() / 1000));
                stat("version", &VERSION);
                stat("pointer_size", &usize::BITS);
                stat("max_connections", &self.shared.memcached_connections.limit);
                stat("curr_connections", &self.shared.memcached_connections.open_count());
                stat("cmd_get", &counts.sum([Count::GetHits, Count::GetMisses]));
                stat("cmd_touch", &counts.sum([Count::TouchHits, Count::TouchMisses]));
                Count::VALUES
                    .iter()
                    .zip(&counts.0)
                    .for_each(|(name, counter)| stat(name, &counter.load(Relaxed)));
                stat("limit_maxbytes", &memory.capacity_bytes);
                stat("bytes", &memory.used_bytes);
                stat("curr_items", &total.entries);
                stat("total_items", &total.puts);
                stat("evictions", &total.evicted);
            }
            Some(b"settings") => {
                stat("maxbytes", &cache.segment_bytes());
                stat("maxconns", &self.shared.memcached_connections.limit);
                stat("item_size_max", &self.shared.cache.max_value_bytes());
                stat("evictions", &"on");
                stat("cas_enabled", &"yes");
                stat("binding_protocol", &"ascii");
            }
            // Monitoring tools ask for these, but this cache has no slab classes to list.
            Some(b"items" | b"slabs" | b"sizes") => {}
            Some(b"reset") => {
                counts.0.iter().for_each(|counter| counter.store(0, Relaxed));
                return "RESET";
            }
            Some(_) => return UNKNOWN_COMMAND,
        }
        "END"
    }
}
