//! Compares the video cache with nginx's `slice` and `proxy_cache`, each given the same space.

use std::{
    fs::{self, File},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use epg_cache_testkit::Process;
use futures_util::future::try_join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::{Exp1, Zipf};
use tempfile::TempDir;
use tokio::time;

use super::Settings;
use crate::{
    figures::{Figures, Target, table, take_turns},
    rig::{machine, nginx::Nginx, viewer::Viewer},
};

const SPACE_BYTES: u64 = 256 << 20;
const VIEWERS: u64 = 300;
const TITLES: u64 = 1000;
/// Typical lengths of films and episodes, scaled down so that a second stands for a minute.
const LENGTHS_S: [u64; 5] = [25, 45, 45, 90, 120];
/// The size of one second of video, which is how much a player requests at a time.
const BYTES_PER_SECOND: u64 = 512 << 10;
/// A player starts to play this long after its first request.
const BUFFER: Duration = Duration::from_secs(2);
const RAMP_UP: Duration = Duration::from_secs(20);
const RUN_TIME: Duration = Duration::from_secs(120);
const DOWNLOADERS: u64 = 16;
const DOWNLOAD_BYTES: u64 = 4 << 20;

fn length_s(title: u64) -> u64 {
    LENGTHS_S[title as usize % LENGTHS_S.len()]
}

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    let library = TempDir::new()?;
    // Titles of the same length are hard links to one file, so that the origin never waits for its
    // disk.
    for seconds in LENGTHS_S {
        File::create(library.path().join(format!("{seconds}s")))?
            .set_len(seconds * BYTES_PER_SECOND)?;
    }
    for title in 1..=TITLES {
        let [file, name] = [format!("{}s", length_s(title)), title.to_string()];
        fs::hard_link(library.path().join(file), library.path().join(name))?;
    }
    let origin = Nginx::origin(library.path())?;
    let nginx = Nginx::cache(&origin, SPACE_BYTES)?;
    let mut ours = Process::spawn(machine::program("epg-cache")?.args([
        "media",
        "--listen=127.0.0.1:0",
        &format!("--origin=http://{}", origin.address),
        &format!("--memory={SPACE_BYTES}"),
        &format!("--bitrate={}", 8 * BYTES_PER_SECOND),
    ]));
    let caches =
        [("epg-cache", ours.wait_for_line("listening on ")), ("nginx", nginx.address.clone())];
    let runtime = machine::runtime()?;

    let (mut rows, mut fetched) = (Vec::new(), Vec::new());
    for (name, address) in &caches {
        let before = origin.sent_bytes()?;
        let viewers = (0..VIEWERS).map(|viewer| watch(address, setting.seed * VIEWERS + viewer));
        let plays = runtime.block_on(try_join_all(viewers))?;
        let (seconds, stalls) =
            plays.iter().fold((0, 0), |sum, play| (sum.0 + play.0, sum.1 + play.1));
        let share = (origin.sent_bytes()? - before) as f64 / (seconds * BYTES_PER_SECOND) as f64;
        if fetched.is_empty() {
            figures.note_with_target("media_stalls", stalls as f64, Target::AtMost(0.0));
            println!("The proxy takes {:.0} MiB.", machine::own_memory_mib(&ours)?);
        }
        fetched.push(share);
        rows.push([
            name.to_string(),
            seconds.to_string(),
            format!("{:.1}%", 100.0 * share),
            stalls.to_string(),
        ]);
    }
    println!("{}", table(["", "seconds played", "bytes from the origin", "stalls"], rows));
    println!("nginx holds {} MiB of {}.", nginx.held_bytes()? >> 20, SPACE_BYTES >> 20);
    figures.note_with_target(
        "media_origin_bytes_vs_nginx",
        fetched[0] / fetched[1],
        Target::AtMost(0.8),
    );

    let download = |index: usize| {
        let began = Instant::now();
        let all = (1..=DOWNLOADERS).map(|title| download(&caches[index].1, title));
        let bytes: u64 = runtime.block_on(try_join_all(all))?.iter().sum();
        Ok(bytes as f64 / began.elapsed().as_secs_f64() / 1e6)
    };
    // Warm up until no download reaches the origin. That takes a while, because the cache keeps
    // memory for the earlier viewers until it forgets them.
    let mut sent = None;
    for _ in 0..60 {
        take_turns::<2>(1, download)?;
        if sent.replace(origin.sent_bytes()?) == sent {
            break;
        }
    }
    let [ours, theirs] = take_turns(2 * setting.rounds, download)?;
    ensure!(sent == Some(origin.sent_bytes()?), "not every download was a hit");
    println!("On hits epg-cache sends {ours} MB/s, and nginx {theirs}.");
    figures.note_with_target(
        "media_throughput_vs_nginx",
        ours.ratio_to(&theirs),
        Target::AtLeast(0.8),
    );
    Ok(())
}

/// Watches one title after another. Returns how many seconds of video were played, and how many of
/// those came too late or failed.
async fn watch(address: &str, seed: u64) -> Result<(u64, u64)> {
    let (mut random, began) = (StdRng::seed_from_u64(seed), time::Instant::now());
    let (mut clock, mut played, mut stalls) = (RAMP_UP.mul_f64(random.random()), 0, 0);
    time::sleep(clock).await;
    let mut viewer = Viewer::connect(address.into()).await?;
    while clock < RUN_TIME {
        let title = random.sample(Zipf::new(TITLES as f64, 1.0)?) as u64;
        // Most viewers leave within the first minutes, some at a random point, and the rest stay to
        // the end.
        let watched_s = match random.random_range(0..5) {
            0..3 => 1 + (3.0 * random.sample::<f64, _>(Exp1)) as u64,
            3 => random.random_range(1..=length_s(title)),
            _ => length_s(title),
        };
        for second in 0..watched_s.min(length_s(title)).min((RUN_TIME - clock).as_secs() + 1) {
            time::sleep_until(began + clock).await;
            let bytes = second * BYTES_PER_SECOND..(second + 1) * BYTES_PER_SECOND;
            let has_failed = viewer.get_range(&format!("/{title}"), bytes).await.is_err();
            if has_failed {
                viewer = Viewer::connect(address.into()).await?;
            }
            stalls += u64::from(has_failed || began.elapsed() > clock + BUFFER);
            (clock, played) = (clock + Duration::from_secs(1), played + 1);
        }
    }
    Ok((played, stalls))
}

/// Downloads the start of a title repeatedly for one second, and returns the number of bytes
/// received.
async fn download(address: &str, title: u64) -> Result<u64> {
    let (mut viewer, began, mut bytes) =
        (Viewer::connect(address.into()).await?, Instant::now(), 0);
    while began.elapsed() < Duration::from_secs(1) {
        bytes += viewer.get_range(&format!("/{title}"), 0..DOWNLOAD_BYTES).await?.len() as u64;
    }
    Ok(bytes)
}
