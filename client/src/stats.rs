//! The daemon's statistics.

use epg_cache_proto as proto;
use serde::Serialize;

/// Declares a public struct with the same fields as the message of the same name.
macro_rules! mirror {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Default, Serialize)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $name {
            pub(crate) fn from_proto(proto::$name { $($field,)* }: proto::$name) -> Self {
                Self { $($field,)* }
            }
        }
    };
}

mirror! {
    /// The state of the arena.
    Memory {
        /// The whole cache, with its index and its policy's state.
        capacity_bytes: u64,
        used_bytes: u64,
        free_bytes: u64,
        free_blocks: u64,
        largest_free_block_bytes: u64,
        /// Moved by compaction since the start.
        moved_bytes: u64,
    }
}

mirror! {
    /// What is held now, and counts since the daemon's start.
    Usage {
        entries: u64,
        /// Parameters and values of live entries.
        payload_bytes: u64,
        /// On every path, direct reads included.
        hits: u64,
        direct_hits: u64,
        misses: u64,
        puts: u64,
        overtaken_puts: u64,
        evicted: u64,
        expired: u64,
        invalidated: u64,
        /// Puts that came without a ticket.
        unconditional_puts: u64,
    }
}

mirror! {
    /// A source of changes.
    Feed {
        name: String,
        healthy: bool,
        /// Why it is not healthy.
        problem: String,
        /// How long ago it was last known to be up to date.
        lag_ms: u64,
        /// What may cost hits or hide a change, though it is healthy.
        warnings: Vec<String>,
    }
}

mirror! {
    /// A daemon of the fleet, as it last reported.
    Member {
        /// Its host's name and its first gRPC address.
        name: String,
        /// Whether it is the daemon that answered.
        is_self: bool,
        /// False once it has been silent for so long that it serves nothing, if it runs at all.
        healthy: bool,
        /// How long ago it last reported that it was up to date with the fleet's log.
        lag_ms: u64,
        /// Since its start.
        hits: u64,
        misses: u64,
        entries: u64,
    }
}

mirror! {
    /// An estimate for one size of memory.
    SizingPoint {
        memory_bytes: u64,
        /// From 0 to 1.
        miss_ratio: f64,
    }
}

/// How often reads would miss with another size of memory, estimated from a sample of the keys.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Sizing {
    /// The eviction policy that is running, which the estimate assumes.
    pub policy: String,
    /// The reads that it rests on. Older ones count for less.
    pub reads: u64,
    /// From a quarter to four times the present size. Empty while there is too little traffic to tell.
    pub curve: Vec<SizingPoint>,
    /// What that means, for people. Its wording may change.
    pub advice: String,
}

/// The usage of one query of one page.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FunctionUsage {
    pub page_id: u32,
    pub func_id: u32,
    pub usage: Usage,
    /// Its entries are rarely hit before they are invalidated or expire, so caching it gains little.
    pub rarely_hit: bool,
}

/// The daemon's statistics, true to within a second.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    pub uptime_ms: u64,
    pub memory: Memory,
    pub total: Usage,
    /// The first 1,024 functions that were used, in the order of their ids.
    pub functions: Vec<FunctionUsage>,
    pub feeds: Vec<Feed>,
    pub sizing: Sizing,
}

impl Stats {
    pub(crate) fn from_proto(stats: proto::StatsResponse) -> Self {
        let row = |row: proto::FunctionUsage| {
            let proto::Function { page_id, func_id } = row.function.unwrap_or_default();
            FunctionUsage {
                page_id,
                func_id,
                usage: Usage::from_proto(row.usage.unwrap_or_default()),
                rarely_hit: row.rarely_hit,
            }
        };
        let proto::Sizing { policy, reads, curve, advice } = stats.sizing.unwrap_or_default();
        let curve = curve.into_iter().map(SizingPoint::from_proto).collect();
        Self {
            sizing: Sizing { policy, reads, curve, advice },
            uptime_ms: stats.uptime_ms,
            memory: Memory::from_proto(stats.memory.unwrap_or_default()),
            total: Usage::from_proto(stats.total.unwrap_or_default()),
            functions: stats.functions.into_iter().map(row).collect(),
            feeds: stats.feeds.into_iter().map(Feed::from_proto).collect(),
        }
    }
}
