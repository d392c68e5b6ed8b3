//! The staleness checker, across three members. No member follows the database. Instead, a writer
//! sends the invalidation for its commit to one member, and calls `Sync` on another.

use std::thread;

use epg_cache_testkit::{Database, Kind};

use super::*;
use crate::checker::{self, COUNTERS, Run};

fn check(fleet: &[Member; 3], scenario: impl FnOnce(&Run)) -> Vec<String> {
    let database = Database::start(Kind::SqliteWal);
    checker::create_counters(&database);
    let announce = |index: usize, counter: usize, version: u64| {
        let other_member = &fleet[(index + 1) % fleet.len()].cache;
        let keys = [counter, counter + 2, counter + 4].map(|number| key(&number.to_string()));
        let announced = match version % 3 {
            0 => other_member.invalidate(Invalidation::new().table(COUNTERS[counter])),
            _ => other_member.invalidate(keys.iter().fold(Invalidation::new(), Invalidation::key)),
        };
        announced.is_ok()
    };
    let addresses = fleet.each_ref().map(|member| member.memcached.daemon.address.clone());
    checker::check(&database.writer_url(), &addresses, true, announce, scenario)
}

fn no_read_after_a_sync_is_old(topology: Topology) {
    let mut redis = Redis::start(topology);
    let (url, relay) = (redis.url(), Relay::to(redis.servers[0].port));
    // With sentinels or a Cluster, members learn the primary's own address and would bypass the
    // relay. So their connections are cut from the primary's side.
    let far_url =
        if topology == Topology::Single { Redis::url_at(relay.port) } else { url.clone() };
    let fleet = members([&url, &url, &far_url]);
    let while_frozen = |index: usize, work: &dyn Fn()| {
        fleet[index].memcached.daemon.process.freeze();
        thread::sleep(2 * MOMENT);
        work();
        fleet[index].memcached.daemon.process.signal(Signal::CONT);
    };
    let violations = check(&fleet, |run| {
        for fault in 0..6 {
            run.wait_for_progress();
            let primary = redis.primary(LOG);
            let cut = || primary.run("CLIENT KILL TYPE normal");
            let trim = || primary.run(&format!("XTRIM {LOG} MAXLEN 0"));
            match fault {
                0 => while_frozen(0, &|| ()),
                1 => while_cut(&relay, || while_frozen(1, &cut)),
                2 => while_cut(&relay, || while_frozen(2, &trim)),
                3 => while_cut(&relay, || while_frozen(0, &|| primary.run(&format!("DEL {LOG}")))),
                4 => while_cut(&relay, || thread::sleep(2 * MOMENT)),
                _ if topology == Topology::Single => primary.restart(),
                _ => primary.process.kill(),
            }
        }
        run.wait_for_progress();
    });
    assert_eq!(violations, [""; 0]);
}

#[test]
#[ignore = "needs Redis"]
fn no_read_after_a_sync_is_old_on_a_single_redis() {
    no_read_after_a_sync_is_old(Topology::Single);
}

#[test]
#[ignore = "needs Redis"]
fn no_read_after_a_sync_is_old_with_sentinels() {
    no_read_after_a_sync_is_old(Topology::Sentinel);
}

#[test]
#[ignore = "needs Redis"]
fn no_read_after_a_sync_is_old_on_a_cluster() {
    no_read_after_a_sync_is_old(Topology::Cluster);
}

#[test]
#[ignore = "needs Redis"]
fn the_checker_catches_a_member_of_another_fleet() {
    let redis = Redis::start(Topology::Single);
    let fleet = ["a", "a", "b"].map(|name| Member::start(&redis.url(), &["--fleet-name", name]));
    assert!(!check(&fleet, Run::wait_for_violation).is_empty());
}
