//! The previous value: during an entry's grace, one caller reloads and the others do not wait.

use std::{
    fs, iter,
    time::{Duration, Instant},
};

use epg_cache_client::{
    Client as AsyncClient, Entry, Error, Invalidation, Key, Loaded, Lookup, PutOutcome, binding,
    blocking::Client,
};
use epg_cache_testkit::{Database, Kind};

use crate::harness::*;

const GRACE: Duration = Duration::from_secs(600);
const DOWN: &str = "the database is down";

fn put_expired(client: &Client, key: &Key, value: impl Into<Vec<u8>>, grace: Duration) {
    let entry = Entry::new(value).table("programme").tag("guide").ttl(MOMENT).grace(grace);
    assert_eq!(client.put(key, entry), Ok(PutOutcome::Stored));
    wait_until("the expiry", || client.get(key) == Ok(None));
}

fn failing() -> Result<&'static str, &'static str> {
    Err(DOWN)
}

fn never() -> Result<&'static str, &'static str> {
    panic!("another caller is loading this key")
}

fn shown(loaded: Loaded) -> String {
    format!("{}{}", if loaded.is_previous { "previous " } else { "" }, text(&loaded.value))
}

fn load(
    client: &Client,
    key: &Key,
    loader: impl FnOnce() -> Result<&'static str, &'static str>,
) -> Result<String, &'static str> {
    assert_no_timeout(|| client.accept_previous().get_or_load(key, loader).map(shown))
}

#[test]
fn one_caller_reloads_and_the_others_get_the_previous_value_whatever_its_size() {
    let daemon = Daemon::start_with("64M", &["--max-value=4M"]);
    let (holder, others) = (daemon.client(), daemon.clients());
    for size in [0, 2000, 200_000, 3_500_000] {
        let (key, old) = (key(&size.to_string()), pattern(size));
        put_expired(&holder, &key, old.clone(), GRACE);
        let reloaded = load(&holder, &key, || {
            for other in &others {
                let found = other.accept_previous().get_or_load(&key, never).unwrap();
                assert!(found.is_previous && found.value == old, "{size}");
            }
            Ok("new")
        });
        assert_eq!(reloaded.unwrap(), "new");
        holder.wait_for_puts();
        others.iter().for_each(|other| assert_eq!(load(other, &key, never).unwrap(), "new"));
    }
    let total = holder.stats().unwrap().total;
    assert_eq!(total.previous_values, 8);
}

#[test]
fn plain_reads_and_loads_never_return_it() {
    let daemon = Daemon::start("8M");
    for client in daemon.clients() {
        put_expired(&client, &key("a"), "old", GRACE);
        assert_eq!(client.get_batch(&[key("a")]), Ok(vec![None]));
        assert!(matches!(client.lookup(&key("a")), Ok(Lookup::Miss(_))));
        assert_eq!(client.get_or_load(&key("a"), failing), Err(DOWN));
        assert_eq!(client.get_or_load_batch(&[key("a")], |_| failing()), Err(DOWN));
        assert_eq!(load(&client, &key("a"), failing).unwrap(), "previous old");
    }
}

#[test]
fn a_failed_load_returns_it_and_the_next_caller_tries_again() {
    let daemon = Daemon::start_with("64M", &["--max-value=4M"]);
    for (client, size) in iter::zip(daemon.clients(), [3_500_000, 10]) {
        let (key, old) = (key(&size.to_string()), pattern(size));
        put_expired(&client, &key, old.clone(), GRACE);
        for _ in 0..3 {
            let found = client.accept_previous().get_or_load(&key, failing).unwrap();
            assert!(found.is_previous && found.value == old);
            if let Some(warning) = binding::take_warning(&client) {
                assert!(warning.contains("page 1, func 2") && warning.contains(DOWN), "{warning}");
            }
        }
        assert_eq!(load(&client, &key, || Ok("new")).unwrap(), "new");
    }
}

#[test]
fn failures_of_one_function_are_not_all_logged() {
    let daemon = Daemon::start("8M");
    let (client, keys) = (daemon.client(), [Key::new(1, 2, "a"), Key::new(1, 3, "a")]);
    keys.iter().for_each(|key| put_expired(&client, key, "old", GRACE));
    for number in 0..10 {
        let found = client.accept_previous().get_or_load_batch(&keys, |_| Err::<&str, _>(number));
        assert!(found.is_ok());
    }
    let warnings: Vec<_> = iter::from_fn(|| binding::take_warning(&client)).collect();
    assert_eq!(warnings.iter().filter(|warning| warning.ends_with(": 0")).count(), 2);
    assert!(warnings.len() < 10, "{warnings:?}");
}

#[test]
fn without_a_grace_or_a_daemon_the_loaders_error_is_returned() {
    let mut daemon = Daemon::start("8M");
    let client = daemon.client();
    put_expired(&client, &key("no grace"), "old", Duration::ZERO);
    assert_eq!(load(&client, &key("no grace"), failing), Err(DOWN));
    assert_eq!(load(&client, &key("never put"), failing), Err(DOWN));
    assert_eq!(binding::take_warning(&client), None);

    put_expired(&client, &key("a"), "old", GRACE);
    let kill_and_fail = || {
        daemon.process.kill();
        failing()
    };
    assert_eq!(load(&client, &key("a"), kill_and_fail), Err(DOWN));
    assert_eq!(load(&client, &key("a"), || Ok("new")).unwrap(), "new");
}

#[test]
fn an_invalidation_ends_the_grace_even_during_a_load() {
    let daemon = Daemon::start("8M");
    let (client, key, new) = (daemon.client(), key("a"), Invalidation::new);
    let invalidations =
        [new().key(&key), new().page(1), new().tag("guide"), new().table("programme")];
    for invalidation in invalidations.map(Some).into_iter().chain([None]) {
        put_expired(&client, &key, "old", GRACE);
        assert_eq!(load(&client, &key, failing).unwrap(), "previous old");
        let invalidate_and_fail = || {
            invalidation
                .map_or_else(|| client.invalidate_all(), |some| client.invalidate(some))
                .unwrap();
            failing()
        };
        assert_eq!(load(&client, &key, invalidate_and_fail), Err(DOWN));
    }
}

#[test]
fn a_grace_that_ends_during_a_load_is_over() {
    let daemon = Daemon::start("8M");
    let (client, grace) = (daemon.client(), Duration::from_secs(1));
    put_expired(&client, &key("a"), "old", grace);
    let expired = Instant::now();
    let fail_late = || {
        wait_until("the end of the grace", || expired.elapsed() > grace + MOMENT);
        failing()
    };
    assert_eq!(load(&client, &key("a"), fail_late), Err(DOWN));
}

#[test]
fn a_client_that_takes_no_leases_reloads_for_itself() {
    let daemon = Daemon::start("8M");
    let client =
        Client::connect_with(&daemon.address, long_timeouts().lease(Duration::ZERO)).unwrap();
    put_expired(&client, &key("a"), "old", GRACE);
    assert_eq!(load(&client, &key("a"), failing).unwrap(), "previous old");
    assert_eq!(load(&client, &key("a"), || Ok("new")).unwrap(), "new");
}

#[test]
fn a_batch_says_which_of_its_values_are_previous() {
    let daemon = Daemon::start("8M");
    let ([holder, client], keys) = (daemon.clients(), ["hit", "held", "loads", "fails"].map(key));
    client.put(&keys[0], "cached").unwrap();
    keys[1..].iter().for_each(|key| put_expired(&client, key, "old", GRACE));
    let loader = |index| if index == 2 { Ok("new") } else { failing() };
    let held = load(&holder, &keys[1], || {
        let values = client.accept_previous().get_or_load_batch(&keys, loader).unwrap();
        let values: Vec<_> = values.into_iter().map(shown).collect();
        assert_eq!(values, ["cached", "previous old", "new", "previous old"]);
        Ok("new")
    });
    assert_eq!(held.unwrap(), "new");
    let keys = ["fails", "never put"].map(key);
    assert_eq!(client.accept_previous().get_or_load_batch(&keys, loader), Err(DOWN));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_async_client_returns_it_too() {
    let daemon = Daemon::start("8M");
    put_expired(&daemon.client(), &key("a"), "old", GRACE);
    let client = AsyncClient::connect_with(&daemon.address, long_timeouts()).await.unwrap();
    // Spawned, as a web framework would: the calls' futures must be `Send`.
    let calls = tokio::spawn(async move {
        let keys = [key("a")];
        let failed = client.accept_previous().get_or_load(&keys[0], async || failing()).await;
        assert_eq!(failed.map(shown).unwrap(), "previous old");
        let loader = || async {
            let other = client.accept_previous().get_or_load_batch(&keys, |_| async { never() });
            assert_eq!(shown(other.await.unwrap().remove(0)), "previous old");
            loaded("new")
        };
        client.accept_previous().get_or_load(&keys[0], loader).await.map(shown)
    });
    assert_eq!(calls.await.unwrap().unwrap(), "new");
}

#[test]
fn a_database_change_begins_the_grace_and_an_outage_does_not_end_it() {
    let database = Database::start(Kind::Sqlite);
    database.connect().run("CREATE TABLE programme (title TEXT)");
    let daemon = Daemon::start_with("8M", &["--database", &database.url()]);
    let [holder, other] = daemon.clients();
    let put = |value| {
        let entry = Entry::new(value).table("programme").grace(GRACE);
        wait_until("a Sync", || holder.sync().is_ok());
        assert_eq!(holder.put(&key("a"), entry), Ok(PutOutcome::Stored));
    };
    put("v1");
    database.connect().run("INSERT INTO programme VALUES ('News')");
    holder.sync().unwrap();
    assert_eq!(holder.get(&key("a")), Ok(None));
    let reloaded = load(&holder, &key("a"), || {
        assert_eq!(load(&other, &key("a"), never).unwrap(), "previous v1");
        Ok("v2")
    });
    assert_eq!(reloaded.unwrap(), "v2");
    holder.wait_for_puts();

    put("v3");
    fs::write(database.path("tv.db"), pattern(8192)).unwrap();
    wait_until("the outage", || !holder.stats().unwrap().feeds[0].healthy);
    for client in [&holder, &other, &holder] {
        assert_eq!(client.get(&key("a")), Ok(None));
        assert_eq!(load(client, &key("a"), failing).unwrap(), "previous v3");
    }
}

#[test]
fn a_grace_of_over_a_day_is_invalid() {
    let daemon = Daemon::start("8M");
    let put = |grace| daemon.client().put(&key("a"), Entry::new("rows").grace(grace));
    let day = Duration::from_secs(86_400);
    assert_eq!(put(day), Ok(PutOutcome::Stored));
    for grace in [day + Duration::from_nanos(1), Duration::MAX] {
        assert!(matches!(put(grace), Err(Error::Invalid(reason)) if reason.contains("grace")));
    }
}

#[test]
fn the_get_command_says_when_it_prints_the_previous_value() {
    let daemon = Daemon::start("8M");
    let run = |line: &str, input: &str| {
        let output = daemon.run(&line.split(' ').collect::<Vec<_>>(), input.as_bytes());
        (
            output.status.code().unwrap(),
            text(&output.stdout).to_owned(),
            text(&output.stderr).to_owned(),
        )
    };
    let get = || run("get 1 2 a --accept-previous", "");
    assert_eq!(get(), (1, "".into(), "".into()));
    assert_eq!(run("put 1 2 a --grace 10m", "rows").0, 0);
    assert_eq!(get(), (0, "rows".into(), "".into()));
    assert_eq!(run("put 1 2 a --grace 10m --ttl 200ms", "old").0, 0);
    wait_until("the expiry", || run("get 1 2 a", "").0 == 1);
    assert_eq!(get(), (0, "old".into(), "epg-cache: this is the previous value\n".into()));
    assert_eq!(run("put 1 2 a --grace 25h", "rows").0, 2);
}
