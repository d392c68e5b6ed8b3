//! Long loads: a client renews its lease while its loader lives, and the waiters wait with it.

use std::{
    sync::{
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::Duration,
};

use epg_cache_client::{Client as AsyncClient, Options, blocking::Client};

use crate::harness::*;

/// Long enough that even a busy machine renews it in time.
const LEASE: Duration = Duration::from_millis(1500);
/// Longer than the lease, the wait and the timeout of [`short_lease`].
const LONG_LOAD: Duration = Duration::from_secs(4);

fn short_lease() -> Options {
    long_timeouts().lease(LEASE).wait(LEASE).timeout(2 * LEASE)
}

fn client_with(address: &str, options: Options) -> Client {
    Client::connect_with(address, options).unwrap()
}

/// Runs `meanwhile` during the holder's load of the key "a", which ends only after it.
fn during_a_load<T>(holder: &Client, meanwhile: impl FnOnce() -> T) -> T {
    let (finish, finished) = mpsc::channel::<()>();
    let (start, started) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            holder.get_or_load(&key("a"), || {
                start.send(()).unwrap();
                let _ = finished.recv_timeout(TIMEOUT);
                loaded("the holder's")
            })
        });
        started.recv().unwrap();
        let _finish_on_drop = finish;
        assert_no_timeout(meanwhile)
    })
}

#[test]
fn a_load_that_outlasts_its_lease_and_the_wait_runs_once() {
    let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
    thread::scope(|scope| {
        for direct in [true, false, true, false] {
            let (client, loads) =
                (client_with(&daemon.address, short_lease().direct(direct)), &loads);
            scope.spawn(move || {
                let rows = client.get_or_load(&key("a"), || {
                    loads.fetch_add(1, SeqCst);
                    thread::sleep(LONG_LOAD);
                    loaded("rows")
                });
                assert_eq!(rows, Ok("rows".into()));
            });
        }
    });
    assert_eq!(loads.into_inner(), 1);
}

#[tokio::test]
async fn an_async_load_is_renewed_on_a_single_threaded_runtime() {
    let (daemon, loads) = (Daemon::start("8M"), AtomicUsize::new(0));
    let client = AsyncClient::connect_with(&daemon.address, short_lease()).await.unwrap();
    let (key, loader) = (key("a"), async || {
        loads.fetch_add(1, SeqCst);
        tokio::time::sleep(LONG_LOAD).await;
        loaded("rows")
    });
    let rows = tokio::join!(client.get_or_load(&key, loader), client.get_or_load(&key, loader));
    assert_eq!((rows, loads.into_inner()), ((Ok("rows".into()), Ok("rows".into())), 1));
}

#[test]
fn a_batch_keeps_the_leases_of_keys_that_it_has_not_begun_to_load() {
    let (daemon, has_begun) = (Daemon::start("8M"), AtomicBool::new(false));
    let [holder, waiter] = [(); 2].map(|()| client_with(&daemon.address, short_lease()));
    let keys = ["a", "b", "c"].map(key);
    thread::scope(|scope| {
        scope.spawn(|| {
            holder.get_or_load_batch(&keys, |_| {
                if !has_begun.swap(true, SeqCst) {
                    thread::sleep(LONG_LOAD);
                }
                loaded("the holder's")
            })
        });
        wait_until("the first load", || has_begun.load(SeqCst));
        let values = waiter.get_or_load_batch(&keys, |_| loaded("the waiter's"));
        assert_eq!(values, Ok(vec!["the holder's".into(); 3]));
    });
}

#[test]
fn another_caller_takes_over_after_the_longest_load() {
    let daemon = Daemon::start("8M");
    let waiter = daemon.client();
    for max_load in [Duration::ZERO, 2 * LEASE] {
        let holder = client_with(&daemon.address, short_lease().max_load(max_load));
        let rows = during_a_load(&holder, || waiter.get_or_load(&key("a"), || loaded("its own")));
        assert_eq!(rows, Ok("its own".into()));
        holder.wait_for_puts();
        waiter.wait_for_puts();
        waiter.invalidate_all().unwrap();
    }
}

#[test]
fn a_wait_that_is_shorter_than_the_callers_lease_stays_short() {
    let daemon = Daemon::start("8M");
    let holder = client_with(&daemon.address, short_lease());
    let waiter = client_with(&daemon.address, long_timeouts().wait(LEASE));
    let rows = during_a_load(&holder, || waiter.get_or_load(&key("a"), || loaded("its own")));
    assert_eq!(rows, Ok("its own".into()));
}

#[test]
fn a_frozen_holder_loses_its_renewed_lease() {
    if let Some(address) = worker_address() {
        let _ = client_with(&address, short_lease()).get_or_load(&key("a"), || {
            thread::sleep(LEASE);
            println!("renewed");
            thread::sleep(TIMEOUT);
            loaded("never")
        });
        panic!("the loader outlived its test");
    }
    let daemon = Daemon::start("8M");
    let mut holder = daemon.worker();
    holder.wait_for_line("renewed");
    holder.freeze();
    let rows = assert_no_timeout(|| daemon.client().get_or_load(&key("a"), || loaded("its own")));
    holder.kill();
    assert_eq!(rows, Ok("its own".into()));
}

#[test]
fn a_loader_that_waits_for_its_own_batch_does_not_wait_for_the_longest_load() {
    let daemon = Daemon::start("8M");
    let (client, keys) =
        (client_with(&daemon.address, short_lease().max_load(TIMEOUT)), ["a", "b"].map(key));
    let values = assert_no_timeout(|| {
        client.get_or_load_batch(&keys, |index| match index {
            0 => client.get_or_load(&keys[1], || loaded("rows")),
            _ => Ok("rows".into()),
        })
    });
    assert_eq!(values, Ok(vec!["rows".into(); 2]));
}

#[test]
#[ignore = "needs the first release"]
fn with_first_release_as_the_daemon_a_lease_just_expires() {
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/target/first-release/debug/epg-cache");
    let daemon = Daemon::start_program(program, "8M", &[]);
    let [holder, waiter] = [(); 2].map(|()| client_with(&daemon.address, short_lease()));
    let rows = during_a_load(&holder, || waiter.get_or_load(&key("a"), || loaded("its own")));
    assert_eq!(rows, Ok("its own".into()));
    holder.wait_for_puts();
    assert_eq!(epg_cache_client::binding::take_warning(&holder), None);
}
