//! No stale value is served after an invalidation or an expiry, either by direct read or from the daemon.

use std::time::{Duration, SystemTime};

use epg_cache_client::{Entry, Invalidation, Lookup, PutOutcome, Status, blocking::Client};

use crate::harness::*;

const INVALIDATIONS: [fn(&Client); 7] = [
    |client| client.invalidate_all().unwrap(),
    |client| client.invalidate(Invalidation::new().all_tables()).unwrap(),
    |client| client.invalidate(Invalidation::new().page(1)).unwrap(),
    |client| client.invalidate(Invalidation::new().function(1, 2)).unwrap(),
    |client| client.invalidate(Invalidation::new().table("programme")).unwrap(),
    |client| client.invalidate(Invalidation::new().tag("sport")).unwrap(),
    |client| client.invalidate(Invalidation::new().key(&key("a"))).unwrap(),
];

fn row(version: &str) -> Entry {
    Entry::new(version).table("programme").tag("sport")
}

#[test]
fn a_value_read_before_an_invalidation_is_refused_after_it() {
    let daemon = Daemon::start("8M");
    let clients = daemon.clients();
    for (invalidate, client) in INVALIDATIONS
        .iter()
        .flat_map(|invalidate| clients.iter().map(move |client| (invalidate, client)))
    {
        let Lookup::Miss(ticket) = client.lookup(&key("a")).unwrap() else { panic!("a hit") };
        invalidate(client);
        assert_eq!(client.with_ticket(ticket).put(&key("a"), row("v1")), Ok(PutOutcome::Overtaken));
        assert!(clients.iter().all(|client| client.get(&key("a")) == Ok(None)));

        client.get_or_load(&key("a"), || loaded(row("v2"))).unwrap();
        client.wait_for_puts();
        assert!(clients.iter().all(|client| client.get(&key("a")) == Ok(Some("v2".into()))));
        invalidate(client);
        assert!(clients.iter().all(|client| client.get(&key("a")) == Ok(None)));
    }
    assert_eq!(clients[0].stats().unwrap().total.overtaken_puts, 14);
}

#[test]
fn rows_that_were_invalidated_while_loading_are_returned_but_not_cached() {
    let daemon = Daemon::start("8M");
    for client in daemon.clients() {
        let rows = client.get_or_load(&key("a"), || client.invalidate_all().map(|()| "v1"));
        assert_eq!(rows, Ok("v1".into()));
        assert_eq!(client.get(&key("a")), Ok(None));
    }
}

#[test]
fn a_ticket_taken_before_a_snapshot_guards_what_is_read_from_it() {
    let daemon = Daemon::start("8M");
    for client in daemon.clients() {
        let in_snapshot = client.with_new_ticket();
        client.invalidate_all().unwrap();
        assert_eq!(in_snapshot.get_or_load(&key("a"), || loaded("v1")), Ok("v1".into()));
        assert_eq!(
            in_snapshot.get_or_load_batch(&[key("b")], |_| loaded("v1")),
            Ok(vec!["v1".into()])
        );

        let in_snapshot = client.with_new_ticket();
        for key in [key("a"), key("b")] {
            let rows = assert_no_timeout(|| in_snapshot.get_or_load(&key, || loaded("v2")));
            assert_eq!((rows, client.get(&key)), (Ok("v2".into()), Ok(Some("v2".into()))));
        }
    }
}

#[test]
fn a_ticket_does_not_outlive_its_daemon() {
    let mut daemon = Daemon::start("8M");
    let clients = daemon.clients();
    let before = clients.each_ref().map(Client::with_new_ticket);
    daemon.process.freeze();
    daemon.kill_and_restart("8M");
    for (client, earlier) in clients.iter().zip(before) {
        wait_until("a reconnection", || client.put(&key("b"), "").is_ok());
        assert_eq!(earlier.put(&key("a"), "v1"), Ok(PutOutcome::Overtaken));
        assert_eq!(client.get(&key("a")), Ok(None));
    }
}

#[test]
fn a_ticket_taken_while_the_daemon_was_unreachable_stores_nothing() {
    let daemon = Daemon::start("8M");
    let disconnected = Client::connect(&format!("{}.none", daemon.address)).unwrap();
    assert!(
        matches!(disconnected.status(), Status::Unavailable(why) if why.contains("No such file"))
    );
    let Ok(Lookup::Miss(ticket)) = disconnected.lookup(&key("a")) else { panic!("a miss") };
    let client = daemon.client().with_ticket(ticket);
    assert_eq!(client.put(&key("a"), "v1"), Ok(PutOutcome::Overtaken));
    client.get_or_load(&key("a"), || loaded("v1")).unwrap();
    assert_eq!(client.get(&key("a")), Ok(None));
}

#[test]
fn an_entry_misses_from_the_end_of_its_programme_whatever_the_daemons_time_zone() {
    let mut command = epg_cache(&["serve", "--http=off", "--listen=127.0.0.1:0", "--memory=8M"]);
    let mut daemon = Process::spawn(command.env("TZ", "CST-8"));
    let address = daemon.wait_for_line("listening on ");
    let clients = [true, false].map(|direct| connect(&address, direct));
    let (end, mut hits) = (SystemTime::now() + Duration::from_secs(2), 0);
    clients[0].put(&key("a"), Entry::new("now and next").expire_at(end)).unwrap();
    for client in clients.iter().cycle() {
        let (before, is_hit) = (SystemTime::now(), client.get(&key("a")).unwrap().is_some());
        if is_hit {
            assert!(before < end);
            hits += 1;
        } else {
            assert!(SystemTime::now() > end - Duration::from_millis(1));
            break;
        }
    }
    assert!(hits > 0 && clients.iter().all(|client| client.get(&key("a")) == Ok(None)));
}
