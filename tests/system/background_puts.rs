//! `get_or_load` returns without waiting for its put. These tests check that the put still arrives,
//! that the client's later calls see it, and that the number of puts in flight is limited.

use std::{
    cell::OnceCell,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    thread,
};

use epg_cache_client::{Client as AsyncClient, blocking::Client};

use crate::harness::*;

#[test]
fn get_or_load_returns_while_its_put_is_unanswered() {
    let daemon = Daemon::start("8M");
    let [loader, other] = daemon.clients();
    let rows = assert_no_timeout(|| {
        loader.get_or_load(&key("a"), || {
            daemon.process.freeze();
            loaded("rows")
        })
    });
    assert_eq!(rows, Ok("rows".into()));
    daemon.process.signal(Signal::CONT);
    loader.wait_for_puts();
    assert_eq!(other.get(&key("a")), Ok(Some("rows".into())));
}

#[test]
fn a_client_finds_counts_and_replaces_what_it_has_just_loaded() {
    let daemon = Daemon::start("64M");
    for (kind, client) in daemon.clients().into_iter().enumerate() {
        let puts_before = client.stats().unwrap().total.puts;
        let mut keys = (0..).map(|number| key(&format!("{kind}/{number}")));
        let mut load = || {
            let key = keys.next().unwrap();
            client.get_or_load(&key, || loaded(vec![1; 100_000])).unwrap();
            key
        };
        for round in 1..=100 {
            assert!(client.get(&load()).unwrap().is_some());
            assert!(client.get_batch(&[load()]).unwrap()[0].is_some());
            let replaced = load();
            client.put(&replaced, vec![2; 140_000]).unwrap();
            assert_eq!(client.get(&replaced).unwrap().map(|value| value.len()), Some(140_000));
            load();
            assert_eq!(client.stats().unwrap().total.puts, puts_before + 5 * round);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_dropped_still_delivers_its_puts() {
    let daemon = Daemon::start("8M");
    let other = daemon.client();
    for number in 0..20 {
        let [first, second] = ["blocking", "async"].map(|kind| key(&format!("{kind}{number}")));
        daemon.client().get_or_load(&first, || loaded(pattern(100_000))).unwrap();
        assert!(other.get(&first) == Ok(Some(pattern(100_000))));

        let client = AsyncClient::connect_with(&daemon.address, long_timeouts()).await.unwrap();
        client.get_or_load(&second, async || loaded(pattern(100_000))).await.unwrap();
        drop(client);
        wait_until("the put", || other.get(&second) == Ok(Some(pattern(100_000))));
    }
}

#[test]
fn a_slow_loader_does_not_hold_back_the_rest_of_its_batch() {
    let daemon = Daemon::start("8M");
    let ([loader, other], keys) = (daemon.clients(), [key("quick"), key("slow")]);
    let values = loader.get_or_load_batch(&keys, |index| {
        if index == 1 {
            wait_until("the first value", || other.get(&keys[0]) == Ok(Some("rows".into())));
        }
        loaded("rows")
    });
    assert_eq!(values, Ok(vec!["rows".into(); 2]));
}

#[test]
fn a_backend_that_outruns_its_daemon_gets_backpressure() {
    let daemon = Daemon::start("256M");
    let client = daemon.client();
    for (value_bytes, max_unawaited_puts) in [(10, 512), (100_000, 41)] {
        let keys: Vec<_> =
            (0..1000).map(|number| key(&format!("{value_bytes}/{number}"))).collect();
        let loads = AtomicUsize::new(0);
        thread::scope(|scope| {
            scope.spawn(|| {
                client.get_or_load_batch(&keys, |_| {
                    if loads.fetch_add(1, SeqCst) == 0 {
                        daemon.process.freeze();
                    }
                    loaded(vec![7; value_bytes])
                })
            });
            wait_until("the first loads", || loads.load(SeqCst) >= max_unawaited_puts + 16);
            // There is no way to observe that the backend has stopped, so give it time to exceed
            // the limit.
            thread::sleep(MOMENT);
            let seen = loads.load(SeqCst);
            daemon.process.signal(Signal::CONT);
            assert_eq!(
                seen,
                max_unawaited_puts + 16,
                "those past the limit each wait for their put"
            );
        });
        assert!(client.get_batch(&keys).unwrap().iter().all(Option::is_some));
    }
}

#[test]
fn a_put_is_delivered_though_its_runtime_has_stopped_or_its_thread_has_ended() {
    thread_local!(static CLIENT: OnceCell<Client> = const { OnceCell::new() });
    let daemon = Daemon::start("8M");
    let keys = ["single", "batch", "thread"].map(key);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client =
        runtime.block_on(AsyncClient::connect_with(&daemon.address, long_timeouts())).unwrap();
    let other = daemon.client();
    runtime.block_on(client.get_or_load(&keys[0], async || loaded("rows"))).unwrap();
    assert_eq!(other.get(&keys[0]), Ok(Some("rows".into())));
    runtime.block_on(client.get_or_load_batch(&keys[1..2], async |_| loaded("rows"))).unwrap();

    let (address, last) = (daemon.address.clone(), keys[2].clone());
    let load = move |cell: &OnceCell<Client>| {
        cell.get_or_init(|| connect(&address, true)).get_or_load(&last, || loaded("rows"))
    };
    thread::spawn(|| CLIENT.with(load)).join().unwrap().unwrap();
    assert_eq!(other.get_batch(&keys), Ok(vec![Some("rows".into()); 3]));
}
