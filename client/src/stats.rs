//! The daemon's statistics. These types mirror the protobuf messages, which keeps the generated
//! code out of the public API.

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
    /// The state of the arena, which is the memory that holds the entries.
    Memory {
        /// The size of the whole cache, including the index and the eviction policy's state.
        capacity_bytes: u64,
        used_bytes: u64,
        free_bytes: u64,
        free_blocks: u64,
        largest_free_block_bytes: u64,
        /// Bytes moved by compaction since the daemon started.
        moved_bytes: u64,
    }
}

mirror! {
    /// The cache's current contents, and counters since the daemon started.
    Usage {
        entries: u64,
        /// Bytes in the parameters and values of live entries.
        payload_bytes: u64,
        /// All hits, including direct reads.
        hits: u64,
        /// Hits that clients read from shared memory.
        direct_hits: u64,
        misses: u64,
        puts: u64,
        /// Puts that were refused because the entry was invalidated after their ticket was issued.
        overtaken_puts: u64,
        evicted: u64,
        expired: u64,
        invalidated: u64,
        /// Puts that came without a ticket.
        unconditional_puts: u64,
        /// Misses that got the previous value while another caller reloaded it.
        previous_values: u64,
        /// Entries that hit again after a database change, because their rows were the same.
        revalidated: u64,
    }
}

mirror! {
    /// A source of changes that the daemon follows: a database, or the fleet's log.
    Feed {
        name: String,
        healthy: bool,
        /// Why the feed is not healthy.
        problem: String,
        /// How long ago the feed was last known to be up to date.
        lag_ms: u64,
        /// Conditions that may lower the hit ratio or hide a change, even while the feed is
        /// healthy.
        warnings: Vec<String>,
        /// The scans of compared tables since the daemon started.
        scans: u64,
        /// The time that those scans took in total.
        scan_ms: u64,
    }
}

mirror! {
    /// A daemon in the fleet, according to its last report.
    Member {
        /// The member's host name and its first gRPC address.
        name: String,
        /// Whether this member is the daemon that answered the call.
        is_self: bool,
        /// False once the member has been silent for so long that, if it still runs, it serves
        /// nothing.
        healthy: bool,
        /// How long ago the member last reported that it was up to date with the fleet's log.
        lag_ms: u64,
        /// Hits since the member started.
        hits: u64,
        misses: u64,
        entries: u64,
    }
}

mirror! {
    /// What one table's changes have cost since the daemon started.
    TableUsage {
        name: String,
        /// Invalidations of the table. Commits that are close together may count as one.
        changes: u64,
        dropped_entries: u64,
        /// Puts that were overtaken or suspended because of this table.
        refused_puts: u64,
        /// Entries that a change had invalidated, and that hit again because their rows were the same.
        kept_entries: u64,
    }
}

mirror! {
    /// What became of the entries that one burst of changes to a compared table had invalidated.
    Import {
        table: String,
        started_unix_ms: u64,
        /// Entries whose rows turned out to be the same, and which hit again.
        kept_entries: u64,
        dropped_entries: u64,
        /// Entries that still await a verdict.
        waiting_entries: u64,
    }
}

mirror! {
    /// The estimated miss ratio at one memory size.
    SizingPoint {
        memory_bytes: u64,
        /// From 0 to 1.
        miss_ratio: f64,
    }
}

/// How often reads would miss with a different memory size, estimated from a sample of the keys.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Sizing {
    /// The eviction policy that is running, which the estimate assumes.
    pub policy: String,
    /// The number of reads that the estimate is based on. Older reads have less weight.
    pub reads: u64,
    /// Estimates from a quarter of the current size to four times that size. Empty while there is
    /// too little traffic for an estimate.
    pub curve: Vec<SizingPoint>,
    /// A human-readable summary of the curve. Its wording may change.
    pub advice: String,
}

/// The usage of one function: the entries that share a page id and a function id.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FunctionUsage {
    pub page_id: u32,
    pub func_id: u32,
    pub usage: Usage,
    /// Whether the function's entries are rarely hit before they are invalidated or expire, so that
    /// caching it gains little.
    pub rarely_hit: bool,
}

/// The daemon's statistics, at most a second out of date.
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
    /// The 50 tables whose changes have cost the most, the costliest first.
    pub tables: Vec<TableUsage>,
    /// The latest 50 imports into compared tables, the newest first.
    pub imports: Vec<Import>,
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
            tables: stats.tables.into_iter().map(TableUsage::from_proto).collect(),
            imports: stats.imports.into_iter().map(Import::from_proto).collect(),
        }
    }
}
