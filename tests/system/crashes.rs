//! Backends keep working while the daemon is dead or frozen, and the client reconnects by itself.

use std::time::Duration;

use epg_cache_arena::{Clock, Function, KeyRef, Read, SystemClock, shm};
use epg_cache_client::{Error, Options, Status, blocking::Client};
use epg_cache_proto::{AttachRequest, InvalidateAllRequest};

use crate::harness::*;

fn is_unavailable(client: &Client) -> bool {
    matches!(client.status(), Status::Unavailable(_))
}

#[test]
fn with_the_daemon_dead_the_loader_answers_and_after_a_restart_the_cache_does() {
    let mut daemon = Daemon::start("8M");
    let clients = daemon.clients();
    clients[0].put(&key("a"), "old").unwrap();
    daemon.process.kill();
    for client in &clients {
        wait_until("a miss", || client.get(&key("a")) == Ok(None));
        assert_eq!(client.get_or_load(&key("a"), || loaded("rows")), Ok("rows".into()));
        assert_eq!(
            client.get_or_load_batch(&[key("a")], |_| loaded("rows")),
            Ok(vec!["rows".into()])
        );
        assert!(matches!(client.put(&key("a"), ""), Err(Error::Unavailable(_))));
        assert!(matches!(client.invalidate_all(), Err(Error::Unavailable(_))));
    }
    daemon.restart("16M");
    wait_until("both to reconnect", || {
        clients[0].status() == Status::Direct && !is_unavailable(&clients[1])
    });
    clients[1].get_or_load(&key("a"), || loaded("new")).unwrap();
    clients[1].wait_for_puts();
    assert_eq!(clients[0].get(&key("a")), Ok(Some("new".into())));
    assert_eq!(clients[1].stats().unwrap().total.direct_hits, 1);
}

#[test]
fn a_frozen_daemon_costs_one_timeout_and_not_one_for_each_call() {
    let daemon = Daemon::start_on_tcp("8M");
    let options = Options::default().timeout(Duration::from_secs(2));
    let clients = [true, false].map(|direct| {
        Client::connect_with(&daemon.address, options.clone().direct(direct)).unwrap()
    });
    daemon.client().put(&key("a"), "old").unwrap();
    daemon.process.freeze();
    for client in &clients {
        assert_no_timeout(|| {
            for number in 0..100 {
                let rows = client.get_or_load(&key(&number.to_string()), || loaded("rows"));
                assert_eq!(rows, Ok("rows".into()));
            }
        });
        wait_until("a miss", || client.get(&key("a")) == Ok(None));
    }
    assert!(matches!(clients[1].status(), Status::Unavailable(why) if why.contains("no answer")));
    daemon.process.signal(Signal::CONT);
    for client in &clients {
        wait_until("a hit", || client.get(&key("a")) == Ok(Some("old".into())));
    }
}

#[test]
fn a_wait_longer_than_the_timeout_is_not_taken_for_a_frozen_daemon() {
    let daemon = Daemon::start("8M");
    let options = long_timeouts().timeout(Duration::from_secs(2));
    let waiter = Client::connect_with(&daemon.address, options).unwrap();
    std::thread::scope(|scope| {
        let rows = daemon.client().get_or_load(&key("a"), || {
            scope.spawn(|| {
                assert_eq!(waiter.get_or_load(&key("a"), || loaded("again")), Ok("slow".into()))
            });
            std::thread::sleep(Duration::from_secs(4));
            loaded("slow")
        });
        assert_eq!(rows, Ok("slow".into()));
    });
}

/// The reader here has no connection whose loss would tell it of the crash. The old segment's files
/// are removed, so the new daemon cannot find that segment either.
#[tokio::test]
async fn a_reader_that_never_hears_of_a_crash_serves_nothing_after_the_next_invalidation() {
    let mut daemon = Daemon::start("8M");
    daemon.stub().await.put(wire_put("a", "old")).await.unwrap();
    let offer = daemon.stub().await.attach(AttachRequest {}).await.unwrap().into_inner();
    let old = shm::attach(&offer.segment_name, offer.layout_version, &offer.instance_id).unwrap();
    let key = KeyRef { function: Function { page_id: 1, func_id: 2 }, params: b"a" };
    let read = || old.segment.read(key, &SystemClock, usize::MAX, &mut Vec::new());
    assert!(matches!(read(), Read::Hit(_)));
    daemon.segments().iter().for_each(|path| std::fs::remove_file(path).unwrap());
    daemon.kill_and_restart("8M");
    daemon.stub().await.invalidate_all(InvalidateAllRequest {}).await.unwrap();
    assert_eq!(read(), Read::Miss);
    assert!(old.segment.alive_until() <= SystemClock.now());
}

#[test]
fn a_client_that_cannot_map_the_segment_says_why_and_uses_grpc() {
    let daemon = Daemon::start("8M");
    let [main, _] = daemon.segments();
    let aside = main.with_extension("aside");
    std::fs::rename(&main, &aside).unwrap();
    let client = Client::connect_with(&daemon.address, long_timeouts()).unwrap();
    let status = client.status();
    std::fs::rename(&aside, &main).unwrap();
    assert!(matches!(status, Status::Remote(why) if why.contains("another host")));
    client.put(&key("a"), "rows").unwrap();
    assert_eq!(client.get(&key("a")), Ok(Some("rows".into())));
    wait_until("another attempt", || client.status() == Status::Direct);
}
