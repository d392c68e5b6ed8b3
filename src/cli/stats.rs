//! `epg-cache stats`: prints a daemon's statistics or its fleet's members, as tables or JSON.

use std::{
    io::{self, IsTerminal, Write},
    thread,
    time::{Duration, UNIX_EPOCH},
};

use comfy_table::{CellAlignment, Table, presets};
use epg_cache_client::{Error, Member, Stats, Usage, blocking::Client};
use serde_json::json;

use super::{Failure, target::Target};
use crate::config::Size;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const COLUMNS: [&str; 13] = [
    "page",
    "func",
    "entries",
    "size",
    "hit ratio",
    "hits",
    "direct hits",
    "misses",
    "puts",
    "overtaken",
    "evicted",
    "expired",
    "invalidated",
];
/// Each of these columns appears only once it has counted something.
const OPTIONAL_COLUMNS: [(&str, UsageField); 2] =
    [("revalidated", |usage| usage.revalidated), ("previous", |usage| usage.previous_values)];
/// The limit for the lists of tables and of imports. `--json` has more.
const MAX_ROWS: usize = 10;

type UsageField = fn(&Usage) -> u64;

#[derive(clap::Args)]
pub struct Args {
    /// List the members of the daemon's fleet instead
    #[arg(long)]
    fleet: bool,
    /// Print one JSON object, on one line
    #[arg(long)]
    json: bool,
    /// Print again every second, until interrupted
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let client = args.target.connect_without_waiting()?;
    let mut output = io::stdout().lock();
    let mut report = Ok(fetch_report(args, &client)?);
    loop {
        if args.watch && !args.json && output.is_terminal() {
            output.write_all(CLEAR_SCREEN.as_bytes())?;
        }
        match report {
            Ok(report) => writeln!(output, "{report}")?,
            // `--watch` keeps going while the daemon restarts.
            Err(error @ Error::Unavailable(_)) => {
                output.flush()?;
                writeln!(io::stderr(), "{error}")?;
            }
            Err(error) => return Err(error.into()),
        }
        if !args.watch {
            return Ok(output.flush()?);
        }
        thread::sleep(Duration::from_secs(1));
        report = fetch_report(args, &client);
    }
}

fn fetch_report(args: &Args, client: &Client) -> Result<String, Error> {
    Ok(match (args.fleet, args.json) {
        (true, true) => json!({ "members": client.members()? }).to_string(),
        (true, false) => fleet_table(&client.members()?).trim_fmt(),
        (false, true) => serde_json::to_string(&client.stats()?).expect("only numbers and text"),
        (false, false) => {
            let stats = client.stats()?;
            format!(
                "{}\n{}\n\n{}{}{}",
                summary(&stats),
                function_table(&stats).trim_fmt(),
                costly_tables(&stats),
                latest_imports(&stats),
                sizing_chart(&stats)
            )
        }
    })
}

fn size(bytes: u64) -> Size {
    Size(bytes as usize)
}

fn summary(Stats { memory, total, uptime_ms, feeds, functions, .. }: &Stats) -> String {
    let mut text = format!(
        "up      {}\nmemory  {} used of {}\nfree    {} in {} block(s), the largest {}; {} moved so far\n",
        humantime::format_duration(Duration::from_secs(uptime_ms / 1000)),
        size(memory.used_bytes),
        size(memory.capacity_bytes),
        size(memory.free_bytes),
        memory.free_blocks,
        size(memory.largest_free_block_bytes),
        size(memory.moved_bytes),
    );
    for feed in feeds {
        let state = if feed.healthy { "healthy" } else { &feed.problem };
        text += &format!("feed    {}: {state} (lag {} ms)\n", feed.name, feed.lag_ms);
        if feed.scans > 0 {
            let time = humantime::format_duration(Duration::from_millis(feed.scan_ms));
            text += &format!("scans   {} of compared tables, {time} in total\n", feed.scans);
        }
        text.extend(feed.warnings.iter().map(|warning| format!("warning {warning}\n")));
    }
    if total.unconditional_puts > 0 {
        let count = total.unconditional_puts;
        text +=
            &format!("note    {count} put(s) had no ticket, so a late one could not be refused\n");
    }
    for function in functions.iter().filter(|function| function.rarely_hit) {
        text += &format!(
            "note    page {} func {} is not worth caching: its entries rarely last until a hit\n",
            function.page_id, function.func_id
        );
    }
    text
}

fn sizing_chart(Stats { sizing, memory, .. }: &Stats) -> String {
    const BAR_WIDTH: f64 = 40.0;
    let mut text =
        format!("Misses by size of memory, estimated for the policy {}:\n", sizing.policy);
    let max_miss_ratio =
        sizing.curve.iter().fold(f64::MIN_POSITIVE, |max, point| point.miss_ratio.max(max));
    for point in &sizing.curve {
        let bar = "#".repeat((BAR_WIDTH * point.miss_ratio / max_miss_ratio).round() as usize);
        let mark = if point.memory_bytes == memory.capacity_bytes { "now" } else { "" };
        let (size, percent) = (size(point.memory_bytes).to_string(), 100.0 * point.miss_ratio);
        text += format!("{mark:>5} {size:>10} {percent:>5.1}% {bar}").trim_end();
        text += "\n";
    }
    text + &sizing.advice
}

fn function_table(stats: &Stats) -> Table {
    let (titles, fields): (Vec<_>, Vec<_>) =
        OPTIONAL_COLUMNS.into_iter().filter(|(_, field)| field(&stats.total) > 0).unzip();
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(COLUMNS.into_iter().chain(titles));
    for function in &stats.functions {
        let name = [function.page_id.to_string(), function.func_id.to_string()];
        table.add_row(row(name, &function.usage, &fields));
    }
    table.add_row(row(["total".into(), String::new()], &stats.total, &fields));
    table.column_iter_mut().for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

/// Lists the database's tables that have cost the most. It is empty if no change has met an entry.
fn costly_tables(stats: &Stats) -> String {
    let mut header = vec!["table", "changes", "dropped entries", "refused puts"];
    if !stats.imports.is_empty() {
        header.push("kept entries");
    }
    let costly = stats
        .tables
        .iter()
        .filter(|usage| usage.dropped_entries + usage.refused_puts + usage.kept_entries > 0);
    let rows = costly.map(|usage| {
        let counts = [usage.changes, usage.dropped_entries, usage.refused_puts, usage.kept_entries];
        (&usage.name[..], counts.map(|count| count.to_string()))
    });
    list_by_table(&header, rows)
}

fn latest_imports(stats: &Stats) -> String {
    let rows = stats.imports.iter().map(|import| {
        let started = UNIX_EPOCH + Duration::from_millis(import.started_unix_ms);
        let [kept, dropped, waiting] =
            [import.kept_entries, import.dropped_entries, import.waiting_entries]
                .map(|count| count.to_string());
        let started = humantime::format_rfc3339_seconds(started).to_string();
        (&import.table[..], [started, kept, dropped, waiting])
    });
    list_by_table(&["import into", "started", "kept", "dropped", "waiting"], rows)
}

/// Lays out rows that each start with the name of a database table. Cells that have no title in
/// `header` are left out. With no rows, the result is empty.
fn list_by_table<'a>(
    header: &[&str],
    rows: impl Iterator<Item = (&'a str, [String; 4])>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    for (name, cells) in rows.take(MAX_ROWS) {
        // A client can choose the name, and it must not send commands to the terminal.
        let name = name.replace(char::is_control, "?");
        table.add_row([name].into_iter().chain(cells).take(header.len()));
    }
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    if table.is_empty() { String::new() } else { table.trim_fmt() + "\n\n" }
}

fn fleet_table(members: &[Member]) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(["member", "state", "lag", "hit ratio", "hits", "misses", "entries"]);
    for member in members {
        let texts = [
            format!("{}{}", member.name, if member.is_self { " (this one)" } else { "" }),
            if member.healthy { "healthy" } else { "silent" }.into(),
            format!("{} ms", member.lag_ms),
            hit_ratio(member.hits, member.misses),
        ];
        table.add_row(
            texts
                .into_iter()
                .chain([member.hits, member.misses, member.entries].map(|count| count.to_string())),
        );
    }
    table
        .column_iter_mut()
        .skip(2)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

fn hit_ratio(hits: u64, misses: u64) -> String {
    let reads = hits as f64 + misses as f64;
    if reads > 0.0 { format!("{:.1}%", 100.0 * hits as f64 / reads) } else { "-".into() }
}

fn row(name: [String; 2], usage: &Usage, optional_fields: &[UsageField]) -> Vec<String> {
    let counts = [
        usage.hits,
        usage.direct_hits,
        usage.misses,
        usage.puts,
        usage.overtaken_puts,
        usage.evicted,
        usage.expired,
        usage.invalidated,
    ];
    let leading_cells = [
        usage.entries.to_string(),
        size(usage.payload_bytes).to_string(),
        hit_ratio(usage.hits, usage.misses),
    ];
    let counts = counts.into_iter().chain(optional_fields.iter().map(|field| field(usage)));
    name.into_iter().chain(leading_cells).chain(counts.map(|count| count.to_string())).collect()
}
