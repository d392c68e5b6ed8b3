//! The `import` command: decides where the guide comes from, and whether it may replace the one in
//! the database.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use jiff::{SignedDuration, tz::TimeZone};

use crate::{
    database::{Database, Outcome, Replacing},
    guide::Guide,
    input, xmltv, zone,
};

#[derive(clap::Args)]
pub struct Arguments {
    /// An XMLTV file, plain or packed, or - for standard input [default: what is piped in, or else
    /// a made-up guide if the database has no real one]
    file: Option<PathBuf>,
    /// Import a made-up guide, even in place of a real one
    #[arg(long, conflicts_with_all = ["file", "encoding"])]
    made_up: bool,
    /// How long a pipe may be silent
    #[arg(long, value_name = "TIME", default_value = "1h")]
    timeout: SignedDuration,
    #[command(flatten)]
    options: xmltv::Options,
}

pub async fn run(database: &Database, arguments: &Arguments) -> Result<()> {
    let zone = arguments.options.timezone.clone();
    if arguments.made_up {
        store_made_up(database, zone, Replacing::Anything).await?;
    } else if let Some(guide) = read_guide(arguments)? {
        store(database, &guide, Replacing::Anything).await?;
        let (programmes, channels) = (guide.programmes.len(), guide.channels.len());
        println!("Imported {programmes} programmes on {channels} channels.");
        print!("{}", guide.report);
        print_zone(&guide);
    } else if store_made_up(database, zone, Replacing::OnlyMadeUp).await? == Outcome::Kept {
        bail!(
            "no file was named and nothing was piped in, so the real guide in the database stays; \
            name a file, or pass --made-up to replace it with a made-up guide"
        );
    }
    println!("A cache that does not follow this database needs: epg-cache invalidate --all");
    Ok(())
}

pub async fn store_made_up(
    database: &Database,
    zone: Option<TimeZone>,
    replacing: Replacing,
) -> Result<Outcome> {
    let guide = Guide::made_up(zone.unwrap_or_else(TimeZone::system));
    let outcome = store(database, &guide, replacing).await?;
    if outcome == Outcome::Replaced {
        println!(
            "Imported a made-up guide of {} programmes on {} channels. \
            For a real one, run: epg-portal import FILE",
            guide.programmes.len(),
            guide.channels.len()
        );
    }
    Ok(outcome)
}

/// Returns `None` if no file is named and nothing is piped in.
fn read_guide(arguments: &Arguments) -> Result<Option<Guide>> {
    let timeout = Duration::try_from(arguments.timeout).unwrap_or_default();
    ensure!(!timeout.is_zero(), "--timeout must be above zero");
    let is_named = arguments.file.is_some();
    if !is_named && io::stdin().is_terminal() {
        return Ok(None);
    }
    // Some programs give their children a socket as standard input, and a socket cannot be opened
    // through `/dev/stdin`. So that path is treated like `-`.
    let is_stdin = |path: &Path| ["-", "/dev/stdin"].map(Path::new).contains(&path);
    let path = arguments.file.as_deref().filter(|path| !is_stdin(path));
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let hint = if is_named { "" } else { " For a made-up guide instead, pass --made-up." };
    let notice = format!("Waiting for a guide from {name}.{hint}");
    let guide = input::read(path, timeout, &notice).and_then(|bytes| {
        // Cron and CI give every command an empty standard input, so that counts as no input.
        let is_given = is_named || !bytes.is_empty();
        is_given.then(|| xmltv::read(bytes, &arguments.options)).transpose()
    });
    guide.with_context(|| format!("cannot import {name}"))
}

async fn store(database: &Database, guide: &Guide, replacing: Replacing) -> Result<Outcome> {
    let style = ProgressStyle::with_template("importing {wide_bar} {human_pos}/{human_len}")?;
    let progress = ProgressBar::new(guide.programmes.len() as u64).with_style(style);
    let result = database.replace_guide(guide, replacing, &progress).await;
    progress.finish_and_clear();
    result.context("cannot store the guide, and the old one is untouched")
}

fn print_zone(guide: &Guide) {
    let starts = guide.programmes.iter().map(|programme| programme.start);
    if let Some((first, last)) = starts.clone().min().zip(starts.max()) {
        let zone = zone::describe(&guide.zone, first, last);
        println!("The page shows times in {zone}. To choose another zone, see --timezone.");
    }
}
