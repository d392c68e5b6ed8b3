//! Direct readers in processes of their own, while the daemon keeps writing, evicting and moving
//! entries. A test that needs such a process runs itself again as a worker.

use std::{
    fs::{self, File},
    path::Path,
    process::{self, Command},
    time::Instant,
};

use epg_cache_client::{Entry, Invalidation, Key, Values, blocking::Client};
use fork::Fork;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::harness::*;

const KEYS: u32 = 400;

fn numbered_key(number: u32) -> Key {
    Key::new(number % 4, 0, number.to_le_bytes())
}

/// A value that a reader can verify. Its layout is:
///
/// `| key's number | round of the put | filler that differs for each put | CRC32 of the rest |`
fn checksummed_value(number: u32, round: u32, random: &mut StdRng) -> Vec<u8> {
    let max_filler = if random.random_bool(0.02) { 400_000 } else { 40_000 };
    let filler = random.random::<[u8; 32]>().repeat(random.random_range(0..max_filler / 32));
    let body = [&number.to_le_bytes(), &round.to_le_bytes(), &filler[..]].concat();
    [&body[..], &crc32fast::hash(&body).to_le_bytes()].concat()
}

/// Reads random keys and verifies each hit, until the process is killed. It reads directly and
/// through the daemon, singly and in batches. The test writes the current
/// round to a file once it has invalidated everything from earlier rounds, so no hit may be
/// from a round before the one in that file.
fn verify_for_ever(address: &str) -> ! {
    let round_file = Path::new(address.trim_start_matches("unix:")).with_file_name("round");
    let ([direct, remote], start) =
        ([true, false].map(|direct| connect(address, direct)), Instant::now());
    let (mut random, mut value) = (StdRng::seed_from_u64(process::id().into()), Vec::new());
    let (mut hits, mut values) = (0, Values::new());
    while start.elapsed() < 5 * TIMEOUT {
        let oldest_allowed: u32 =
            fs::read_to_string(&round_file).map_or(0, |contents| contents.parse().unwrap_or(0));
        let mut verify = |number: u32, value: &[u8]| {
            let (body, checksum) = value.split_last_chunk().unwrap();
            assert_eq!(crc32fast::hash(body), u32::from_le_bytes(*checksum), "torn");
            assert_eq!(body[..4], number.to_le_bytes(), "another key's");
            assert!(u32::from_le_bytes(body[4..8].try_into().unwrap()) >= oldest_allowed, "old");
            hits += 1;
            if hits % 500 == 0 {
                println!("verified round {oldest_allowed}");
            }
        };
        for client in [&direct; 10].into_iter().chain([&remote]) {
            let [single, batch @ ..] = [(); 6].map(|()| random.random_range(0..KEYS));
            if client.get_into(&numbered_key(single), &mut value).unwrap() {
                verify(single, &value);
            }
            client.get_batch_into(&batch.map(numbered_key), &mut values).unwrap();
            for (number, value) in batch.into_iter().zip(values.iter()) {
                value.inspect(|value| verify(number, value));
            }
        }
    }
    panic!("the reader outlived its test");
}

#[test]
fn readers_see_only_whole_current_values_while_anything_is_killed() {
    if let Some(address) = worker_address() {
        verify_for_ever(&address);
    }
    let mut daemon = Daemon::start("4M");
    let mut readers = [daemon.worker(), daemon.worker()];
    let (client, mut random) = (daemon.client(), StdRng::seed_from_u64(1));
    for round in 0..6 {
        client.invalidate_all().unwrap();
        fs::write(daemon.folder.path().join("round"), round.to_string()).unwrap();
        wait_until("a reconnection", || client.put(&key("ready"), "").is_ok());
        let mut churn = || {
            for _ in 0..200 {
                let number = random.random_range(0..KEYS);
                let entry = Entry::new(checksummed_value(number, round, &mut random))
                    .tag((number % 9).to_string());
                client.put(&numbered_key(number), entry).unwrap();
            }
            let tag = random.random_range(0..9).to_string();
            client.invalidate(Invalidation::new().tag(tag).key(&numbered_key(round))).unwrap();
        };
        wait_until("evictions, moves, and hits in every reader", || {
            churn();
            assert!(readers.iter_mut().all(Process::is_running), "a reader found a wrong value");
            let stats = client.stats().unwrap();
            stats.total.evicted > 300
                && stats.memory.moved_bytes > 0
                && readers
                    .iter()
                    .all(|reader| reader.log().contains(&format!("verified round {round}")))
        });
        match round % 3 {
            0 => {
                readers[0].freeze();
                readers[1].kill();
                (0..3).for_each(|_| churn());
                readers[0].signal(Signal::CONT);
                readers[1] = daemon.worker();
            }
            1 => {
                std::thread::scope(|scope| {
                    // Kill the daemon in the middle of a write, and keep one reader frozen across
                    // the restart.
                    let value = checksummed_value(0, round, &mut StdRng::seed_from_u64(2));
                    let puts = client.stats().unwrap().total.puts;
                    let client = &client;
                    scope.spawn(
                        move || while client.put(&numbered_key(0), value.clone()).is_ok() {},
                    );
                    wait_until("puts", || client.stats().unwrap().total.puts > puts + 5);
                    readers[0].freeze();
                    daemon.process.kill();
                });
                daemon.restart(if round == 1 { "5M" } else { "4M" });
                readers[0].signal(Signal::CONT);
            }
            _ => {}
        }
    }
}

#[test]
fn a_reader_that_exits_leaves_the_segments_alone() {
    if let Some(address) = worker_address() {
        return assert_eq!(connect(&address, true).get(&key("a")), Ok(Some("rows".into())));
    }
    let daemon = Daemon::start("4M");
    daemon.client().put(&key("a"), "rows").unwrap();
    assert!(daemon.worker().wait().success());
    assert!(daemon.segments().iter().all(|path| path.exists()));
    assert_eq!(daemon.client().get(&key("a")), Ok(Some("rows".into())));
    assert_eq!(daemon.client().stats().unwrap().total.direct_hits, 2);
}

#[test]
fn garbage_in_the_hint_segment_or_its_loss_costs_only_counts() {
    let daemon = Daemon::start("4M");
    let (client, [_, hints]) = (daemon.client(), daemon.segments());
    let length = fs::metadata(&hints).unwrap().len() as usize;
    let corruptions: [&dyn Fn(File); 3] = [
        &|mut file| std::io::Write::write_all(&mut file, &pattern(length)).unwrap(),
        &|mut file| std::io::Write::write_all(&mut file, &vec![255; length]).unwrap(),
        &|file| file.set_len(0).unwrap(),
    ];
    for corrupt in corruptions {
        corrupt(File::options().write(true).open(&hints).unwrap());
        for number in 0..100 {
            client.put(&numbered_key(number), pattern(60_000)).unwrap();
            assert!(client.get(&numbered_key(number)) == Ok(Some(pattern(60_000))));
        }
        let reader = daemon.client();
        wait_until("direct hits to count again", || {
            let before = client.stats().unwrap().total.direct_hits;
            assert!(reader.get(&numbered_key(99)).unwrap().is_some());
            client.stats().unwrap().total.direct_hits == before + 1
        });
    }
}

#[test]
fn forked_workers_each_get_their_own_answers() {
    fn work(client: &Client, worker: u32) {
        for number in 0..200 {
            let key = key(&format!("{worker}/{number}"));
            assert_eq!(client.get_or_load(&key, || loaded(key.params())).unwrap(), key.params());
            client.wait_for_puts();
            assert_eq!(client.get(&key).unwrap().unwrap(), key.params());
        }
    }
    if let Some(address) = worker_address() {
        for (first, direct) in [(0, true), (10, false)] {
            let client = connect(&address, direct);
            work(&client, first);
            let mut children = Vec::new();
            for worker in first + 1..first + 5 {
                match fork::fork().unwrap() {
                    Fork::Parent(child) => children.push(child),
                    Fork::Child => {
                        let run = std::panic::AssertUnwindSafe(move || work(&client, worker));
                        process::exit(std::panic::catch_unwind(run).is_err().into());
                    }
                }
            }
            work(&client, first + 5);
            assert!(children.into_iter().all(|child| fork::waitpid(child).unwrap() == 0));
            work(&client, first + 6);
        }
        return;
    }
    let daemon = Daemon::start("8M");
    assert!(daemon.worker().wait().success());
    let total = daemon.client().stats().unwrap().total;
    assert_eq!((total.puts, total.direct_hits), (14 * 200, 7 * 200));
}

#[test]
#[ignore = "needs strace"]
fn a_direct_hit_makes_no_system_call() {
    if let Some(address) = worker_address() {
        let (client, key, mut value) = (connect(&address, true), key("a"), vec![0; 2048]);
        assert_eq!(client.get_into(&key, &mut value), Ok(true));
        assert!(!Path::new("/first-mark").exists());
        let hits = (0..10_000).filter(|_| client.get_into(&key, &mut value) == Ok(true)).count();
        assert!(!Path::new("/second-mark").exists());
        return assert_eq!(hits, 10_000);
    }
    let daemon = Daemon::start("4M");
    daemon.client().put(&key("a"), pattern(2048)).unwrap();
    let (worker, mut traced) = (daemon.worker_command(), Command::new("strace"));
    traced.arg("-ff").arg("-o").arg(daemon.folder.path().join("trace"));
    traced.arg(worker.get_program()).args(worker.get_args());
    traced.envs(worker.get_envs().map(|(name, value)| (name, value.unwrap())));
    assert!(Process::spawn(&mut traced).wait().success());

    let traces = fs::read_dir(&daemon.folder)
        .unwrap()
        .filter_map(|file| fs::read_to_string(file.ok()?.path()).ok());
    let trace = traces.into_iter().find(|trace| trace.contains("/first-mark")).unwrap();
    let next_call = trace.lines().skip_while(|line| !line.contains("/first-mark")).nth(1).unwrap();
    assert!(next_call.contains("/second-mark"), "{next_call}");
}
