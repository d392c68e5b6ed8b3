//! Builds the response to `Stats`.

use epg_cache_arena::Function;
use epg_cache_cache::{Cache, CurvePoint, Import, Stats, TableUsage, Usage};
use epg_cache_feed::Status;
use epg_cache_proto as proto;

use crate::server::sizing;

/// The response must fit in the memory that is reserved for it.
const MAX_TABLES: usize = 50;

pub fn response(cache: &Cache, feeds: Vec<Status>) -> proto::StatsResponse {
    let (stats, uptime) = (cache.stats(), cache.uptime());
    let mut tables = cache.table_usage();
    TableUsage::sort_costliest_first(&mut tables);
    let advice = sizing::recommendation(&stats, uptime);
    let Stats { memory, total, functions, curve, .. } = stats;
    let point =
        |CurvePoint { memory_bytes, miss_ratio }| proto::SizingPoint { memory_bytes, miss_ratio };
    let row = |(Function { page_id, func_id }, row)| proto::FunctionUsage {
        function: Some(proto::Function { page_id, func_id }),
        usage: Some(usage(row)),
        rarely_hit: row.is_rarely_hit(),
    };
    proto::StatsResponse {
        memory: Some(proto::Memory {
            capacity_bytes: memory.capacity_bytes,
            used_bytes: memory.used_bytes,
            free_bytes: memory.free_bytes,
            free_blocks: memory.free_blocks,
            largest_free_block_bytes: memory.largest_free_block_bytes,
            moved_bytes: memory.moved_bytes,
        }),
        total: Some(usage(total)),
        functions: functions.into_iter().map(row).collect(),
        feeds: Vec::from_iter(feeds.into_iter().map(
            |Status { name, problem, warnings, lag, scans, scan_time, .. }| proto::Feed {
                name,
                healthy: problem.is_none(),
                problem: problem.unwrap_or_default(),
                warnings,
                lag_ms: lag.as_millis() as u64,
                scans,
                scan_ms: scan_time.as_millis() as u64,
            },
        )),
        tables: tables.into_iter().take(MAX_TABLES).map(table_usage).collect(),
        imports: cache.imports().into_iter().map(import).collect(),
        uptime_ms: uptime.as_millis() as u64,
        sizing: Some(proto::Sizing {
            policy: curve.policy.name().into(),
            reads: curve.reads,
            curve: curve.points.into_iter().map(point).collect(),
            advice,
        }),
    }
}

fn usage(usage: Usage) -> proto::Usage {
    proto::Usage {
        entries: usage.entries,
        payload_bytes: usage.payload_bytes,
        hits: usage.hits,
        direct_hits: usage.direct_hits,
        misses: usage.misses,
        puts: usage.puts,
        overtaken_puts: usage.overtaken_puts,
        evicted: usage.evicted,
        expired: usage.expired,
        invalidated: usage.invalidated,
        unconditional_puts: usage.unconditional_puts,
        previous_values: usage.previous_values,
        revalidated: usage.revalidated,
    }
}

fn table_usage((name, usage): (String, TableUsage)) -> proto::TableUsage {
    let TableUsage { changes, dropped_entries, refused_puts, kept_entries, .. } = usage;
    proto::TableUsage { name, changes, dropped_entries, refused_puts, kept_entries }
}

fn import(import: Import) -> proto::Import {
    let Import { table, started_unix_ms, kept_entries, dropped_entries, waiting_entries } = import;
    proto::Import { table, started_unix_ms, kept_entries, dropped_entries, waiting_entries }
}
