//! Leases: however many callers miss the same key, only one of them loads it. These tests also
//! cover loaders that fail, are killed, are cancelled or are overtaken.

use std::{
    future,
    panic::{self, AssertUnwindSafe},
    sync::{
        Barrier,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use epg_cache_client::{
    Client as AsyncClient, Entry, Invalidation, Lookup, PutOutcome, blocking::Client,
};
use futures_util::future::join_all;

use crate::harness::*;

/// Runs `work` on `size` threads at once, each with a connection of its own. Every second client
/// reads directly.
fn run_concurrently<T: Send>(
    daemon: &Daemon,
    size: usize,
    work: impl Fn(usize, &Client) -> T + Sync,
) -> Vec<T> {
    let (start, work) = (&Barrier::new(size), &work);
    let clients: Vec<_> = (0..size).map(|index| connect(&daemon.address, index % 2 == 0)).collect();
    assert_no_timeout(|| {
        thread::scope(|scope| {
            let threads = clients.iter().enumerate().map(|(number, client)| {
                scope.spawn(move || {
                    start.wait();
                    work(number, client)
                })
            });
            threads.collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    })
}

#[test]
fn a_hundred_clients_load_a_key_once_whatever_its_size() {
    let daemon = Daemon::start("64M");
    for (size, clients) in [(0, 100), (2000, 100), (100_000, 100), (4_000_000, 10)] {
        let (loads, value) = (AtomicUsize::new(0), pattern(size));
        let results = run_concurrently(&daemon, clients, |_, client| {
            let rows = client.get_or_load(&key(&size.to_string()), || {
                loads.fetch_add(1, SeqCst);
                thread::sleep(MOMENT);
                loaded(value.clone())
            });
            rows.unwrap() == value
        });
        assert_eq!((loads.into_inner(), results), (1, vec![true; clients]), "{size}");
    }
}

#[test]
fn when_a_loader_fails_or_panics_one_other_takes_over() {
    for panics in [false, true] {
        let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
        let results = run_concurrently(&daemon, 20, |_, client| {
            let loader = || {
                thread::sleep(MOMENT);
                match loads.fetch_add(1, SeqCst) {
                    0 if panics => panic!("the loader has a bug"),
                    0 => Err("the database is down"),
                    _ => Ok("rows"),
                }
            };
            panic::catch_unwind(AssertUnwindSafe(|| client.get_or_load(&key("a"), loader))).ok()
        });
        assert_eq!(loads.into_inner(), 2);
        assert_eq!(results.iter().filter(|&result| *result == Some(Ok("rows".into()))).count(), 19);
        assert!(results.contains(&(!panics).then_some(Err("the database is down"))));
    }
}

/// Returns once exactly `count` callers are waiting for a lease.
fn wait_for_waiters(daemon: &Daemon, count: usize) {
    let address = daemon.process.log().split("probes are on ").nth(1).map(String::from).unwrap();
    let (address, line) =
        (address.lines().next().unwrap(), format!("epg_cache_lease_waiters {count}\n"));
    wait_until("the waiters", || http_get(address, "/metrics").contains(&line));
}

#[test]
fn once_two_loads_have_failed_the_others_load_concurrently() {
    let (daemon, loads) = (Daemon::start_with("8M", &["--http=127.0.0.1:0"]), AtomicUsize::new(0));
    run_concurrently(&daemon, 20, |_, client| {
        let rows = client.get_or_load(&key("a"), || {
            match loads.fetch_add(1, SeqCst) {
                0 => wait_for_waiters(&daemon, 19),
                1 => {}
                _ => wait_until("the other loaders", || loads.load(SeqCst) == 20),
            }
            Err::<&str, _>("the database is down")
        });
        assert_eq!(rows, Err("the database is down"));
    });
}

#[test]
fn callers_share_two_loads_though_every_load_is_invalidated() {
    let daemon = Daemon::start_with("64M", &["--http=127.0.0.1:0"]);
    let admin = daemon.client();
    let invalidate = || admin.invalidate(Invalidation::new().table("programme")).unwrap();
    for size in [10, 100_000, 2_000_000] {
        let (loads, has_changed) = (AtomicUsize::new(0), AtomicBool::new(false));
        let versions = run_concurrently(&daemon, 40, |number, client| {
            if number >= 20 {
                wait_until("the change", || has_changed.load(SeqCst));
            }
            let rows = client.get_or_load(&key(&size.to_string()), || {
                let version = loads.fetch_add(1, SeqCst) as u8;
                if version == 0 {
                    wait_for_waiters(&daemon, 19);
                    invalidate();
                    has_changed.store(true, SeqCst);
                    wait_for_waiters(&daemon, 39);
                }
                invalidate();
                loaded(Entry::new(vec![version; size]).table("programme"))
            });
            rows.map(|rows| (rows[0], rows.len())).unwrap()
        });
        assert_eq!(versions, [[(0, size); 20], [(1, size); 20]].concat());
        assert_eq!((loads.into_inner(), admin.stats().unwrap().total.entries), (2, 0));
    }
}

#[test]
fn a_put_without_a_ticket_overtakes_a_load_that_has_no_lease() {
    let daemon = Daemon::start("8M");
    for (number, slow) in daemon.clients().into_iter().enumerate() {
        let key = key(&number.to_string());
        let Ok(Lookup::Miss(ticket)) = slow.lookup(&key) else { panic!("a miss") };
        assert_eq!(daemon.client().put(&key, "v2"), Ok(PutOutcome::Stored));
        assert_eq!(slow.with_ticket(ticket).put(&key, "v1"), Ok(PutOutcome::Overtaken));
        assert_eq!(slow.get(&key), Ok(Some("v2".into())));
    }
}

#[test]
fn when_a_loader_is_killed_one_other_takes_over() {
    if let Some(address) = worker_address() {
        let _ = connect(&address, true).get_or_load(&key("a"), || {
            println!("loading");
            thread::sleep(TIMEOUT);
            loaded("never")
        });
        panic!("the loader outlived its test");
    }
    let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
    let mut loader = daemon.worker();
    loader.wait_for_line("loading");
    let results = run_concurrently(&daemon, 20, |number, client| {
        if number == 0 {
            thread::sleep(MOMENT);
            loader.signal(Signal::KILL);
        }
        client.get_or_load(&key("a"), || loaded(format!("load {}", loads.fetch_add(1, SeqCst))))
    });
    assert_eq!(results, vec![Ok("load 0".into()); 20]);
}

#[tokio::test]
async fn a_cancelled_call_gives_up_its_lease_whenever_it_is_dropped() {
    let daemon = Daemon::start("8M");
    let client = AsyncClient::connect_with(&daemon.address, long_timeouts()).await.unwrap();
    for polls in 1..40 {
        let key = key(&polls.to_string());
        let mut call = Box::pin(client.get_or_load(&key, future::pending::<Result<&str, ()>>));
        for _ in 0..polls {
            assert!(futures_util::poll!(&mut call).is_pending());
            tokio::task::yield_now().await;
        }
        drop(call);
        let next = client.get_or_load(&key, async || loaded("rows"));
        assert_eq!(tokio::time::timeout(TIMEOUT / 2, next).await, Ok(Ok("rows".into())));
    }
}

#[test]
fn two_batches_with_the_same_keys_in_opposite_orders_load_each_once() {
    let daemon = Daemon::start("8M");
    for round in 0..20 {
        let loads = AtomicUsize::new(0);
        run_concurrently(&daemon, 2, |number, client| {
            let mut keys: Vec<_> = (0..9).map(|index| key(&format!("{round}/{index}"))).collect();
            if number == 1 {
                keys.reverse();
            }
            let values = client.get_or_load_batch(&keys, |index| {
                loads.fetch_add(1, SeqCst);
                loaded(keys[index].params())
            });
            assert_eq!(values.unwrap(), keys.iter().map(|key| key.params()).collect::<Vec<_>>());
        });
        assert_eq!(loads.into_inner(), 9);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn overlapping_batches_on_one_connection_load_each_key_once() {
    static LOADS: AtomicUsize = AtomicUsize::new(0);
    let daemon = Daemon::start("8M");
    let client = AsyncClient::connect_with(&daemon.address, long_timeouts()).await.unwrap();
    let tasks = (0..50).map(|first| {
        let client = client.clone();
        // Spawned, as a web framework would: the call's future must be `Send`.
        tokio::spawn(async move {
            // The first key comes twice.
            let keys: Vec<_> =
                (0..41).map(|offset| key(&(first * 7 + offset % 40).to_string())).collect();
            let loader = |index: usize| {
                LOADS.fetch_add(1, SeqCst);
                future::ready(loaded(keys[index].params().to_vec()))
            };
            let values = client.get_or_load_batch(&keys, loader).await.unwrap();
            assert_eq!(values, keys.iter().map(|key| key.params()).collect::<Vec<_>>());
        })
    });
    let results = tokio::time::timeout(TIMEOUT / 2, join_all(tasks)).await.unwrap();
    assert!(results.iter().all(Result::is_ok));
    assert_eq!(LOADS.load(SeqCst), 49 * 7 + 40);
}

#[test]
fn callers_of_a_value_too_large_to_cache_load_it_concurrently() {
    let daemon = Daemon::start_with("8M", &["--max-value=10"]);
    let (loads, concurrent_loads) = (AtomicUsize::new(0), AtomicUsize::new(0));
    run_concurrently(&daemon, 8, |_, client| {
        let rows = client.get_or_load(&key("a"), || {
            if loads.fetch_add(1, SeqCst) == 0 {
                // This daemon has no metrics to show who is waiting, so give the others ample time
                // to queue.
                thread::sleep(10 * MOMENT);
            } else {
                concurrent_loads.fetch_add(1, SeqCst);
                wait_until("the other loaders", || concurrent_loads.load(SeqCst) == 7);
            }
            loaded("more than ten bytes")
        });
        assert_eq!(rows, Ok("more than ten bytes".into()));
    });
}

#[test]
fn a_loader_may_use_the_cache_itself() {
    let daemon = Daemon::start("8M");
    let client = daemon.client();
    let outer =
        client.get_or_load(&key("outer"), || client.get_or_load(&key("inner"), || loaded("rows")));
    assert_eq!(outer, Ok("rows".into()));
    assert_eq!(client.get_batch(&[key("outer"), key("inner")]), Ok(vec![Some("rows".into()); 2]));
}
