//! One load for each miss.

use std::{
    future,
    panic::{self, AssertUnwindSafe},
    sync::{
        Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use epg_cache_client::{Client as AsyncClient, blocking::Client};
use futures_util::future::join_all;

use crate::harness::*;

/// Runs `page` on that many threads at once, each with a connection of its own.
fn crowd<T: Send>(
    daemon: &Daemon,
    size: usize,
    page: impl Fn(usize, &Client) -> T + Sync,
) -> Vec<T> {
    let (start, page) = (&Barrier::new(size), &page);
    let clients: Vec<_> = (0..size).map(|it| connect(&daemon.address, it % 2 == 0)).collect();
    without_a_timeout(|| {
        thread::scope(|scope| {
            let threads = clients.iter().enumerate().map(|(number, client)| {
                scope.spawn(move || {
                    start.wait();
                    page(number, client)
                })
            });
            threads.collect::<Vec<_>>().into_iter().map(|it| it.join().unwrap()).collect()
        })
    })
}

#[test]
fn a_hundred_clients_load_a_key_once_whatever_its_size() {
    let daemon = Daemon::start("64M");
    for (size, clients) in [(0, 100), (2000, 100), (100_000, 100), (4_000_000, 10)] {
        let (loads, value) = (AtomicUsize::new(0), pattern(size));
        let pages = crowd(&daemon, clients, |_, client| {
            let rows = client.get_or_load(&key(&size.to_string()), || {
                loads.fetch_add(1, SeqCst);
                thread::sleep(MOMENT);
                loaded(value.clone())
            });
            rows.unwrap() == value
        });
        assert_eq!((loads.into_inner(), pages), (1, vec![true; clients]), "{size}");
    }
}

#[test]
fn when_a_loader_fails_or_panics_one_other_takes_over() {
    let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
    let pages = crowd(&daemon, 20, |_, client| {
        let loader = || {
            thread::sleep(MOMENT);
            match loads.fetch_add(1, SeqCst) {
                0 => Err("the database is down"),
                1 => panic!("the loader has a bug"),
                _ => Ok("rows"),
            }
        };
        panic::catch_unwind(AssertUnwindSafe(|| client.get_or_load(&key("a"), loader))).ok()
    });
    assert_eq!(loads.into_inner(), 3);
    assert_eq!(pages.iter().filter(|&it| *it == Some(Ok("rows".into()))).count(), 18);
    assert!(pages.contains(&None) && pages.contains(&Some(Err("the database is down"))));
}

#[test]
fn when_a_loader_is_killed_one_other_takes_over() {
    if let Some(address) = worker_address() {
        let _ = connect(&address, true).get_or_load(&key("a"), || {
            println!("loading");
            thread::sleep(PATIENCE);
            loaded("never")
        });
        panic!("the loader outlived its test");
    }
    let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
    let mut loader = daemon.worker();
    loader.wait_for_line("loading");
    let pages = crowd(&daemon, 20, |number, client| {
        if number == 0 {
            thread::sleep(MOMENT);
            loader.signal(Signal::KILL);
        }
        client.get_or_load(&key("a"), || loaded(format!("load {}", loads.fetch_add(1, SeqCst))))
    });
    assert_eq!(pages, vec![Ok("load 0".into()); 20]);
}

#[tokio::test]
async fn a_cancelled_call_gives_up_its_lease_whenever_it_is_dropped() {
    let daemon = Daemon::start("8M");
    let client = AsyncClient::connect_with(&daemon.address, patient()).await.unwrap();
    for polls in 1..40 {
        let key = key(&polls.to_string());
        let mut call = Box::pin(client.get_or_load(&key, future::pending::<Result<&str, ()>>));
        for _ in 0..polls {
            assert!(futures_util::poll!(&mut call).is_pending());
            tokio::task::yield_now().await;
        }
        drop(call);
        let next = client.get_or_load(&key, async || loaded("rows"));
        assert_eq!(tokio::time::timeout(PATIENCE / 2, next).await, Ok(Ok("rows".into())));
    }
}

#[test]
fn two_pages_with_the_same_keys_in_opposite_orders_load_each_once() {
    let daemon = Daemon::start("8M");
    for round in 0..20 {
        let loads = AtomicUsize::new(0);
        crowd(&daemon, 2, |number, client| {
            let mut keys: Vec<_> = (0..9).map(|it| key(&format!("{round}/{it}"))).collect();
            if number == 1 {
                keys.reverse();
            }
            let values = client.get_or_load_batch(&keys, |index| {
                loads.fetch_add(1, SeqCst);
                loaded(keys[index].params())
            });
            assert_eq!(values.unwrap(), keys.iter().map(|it| it.params()).collect::<Vec<_>>());
        });
        assert_eq!(loads.into_inner(), 9);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn overlapping_batches_on_one_connection_load_each_key_once() {
    static LOADS: AtomicUsize = AtomicUsize::new(0);
    let daemon = Daemon::start("8M");
    let client = AsyncClient::connect_with(&daemon.address, patient()).await.unwrap();
    let pages = (0..50).map(|first| {
        let client = client.clone();
        // Spawned, as a web framework would: the call's future must be `Send`.
        tokio::spawn(async move {
            // The first key comes twice.
            let keys: Vec<_> = (0..41).map(|it| key(&(first * 7 + it % 40).to_string())).collect();
            let loader = |index: usize| {
                LOADS.fetch_add(1, SeqCst);
                future::ready(loaded(keys[index].params().to_vec()))
            };
            let values = client.get_or_load_batch(&keys, loader).await.unwrap();
            assert_eq!(values, keys.iter().map(|it| it.params()).collect::<Vec<_>>());
        })
    });
    let pages = tokio::time::timeout(PATIENCE / 2, join_all(pages)).await.unwrap();
    assert!(pages.iter().all(Result::is_ok));
    assert_eq!(LOADS.load(SeqCst), 49 * 7 + 40);
}

#[test]
fn callers_of_a_value_too_large_to_cache_load_it_side_by_side() {
    let daemon = Daemon::start_with("8M", &["--max-value=10"]);
    let (loads, in_step) = (AtomicUsize::new(0), AtomicUsize::new(0));
    crowd(&daemon, 8, |_, client| {
        let rows = client.get_or_load(&key("a"), || {
            if loads.fetch_add(1, SeqCst) == 0 {
                // Nothing shows who waits, so give the others ample time to queue.
                thread::sleep(10 * MOMENT);
            } else {
                in_step.fetch_add(1, SeqCst);
                wait_until("the other loaders", || in_step.load(SeqCst) == 7);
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
