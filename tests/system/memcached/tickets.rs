//! A value that was read before a change is not cached after it. memcached's protocol has no
//! tickets, so the daemon remembers one for each miss and applies it to the store that follows.

use super::*;

#[test]
fn a_store_carries_the_ticket_of_its_connections_oldest_miss() {
    let port = MemcachedPort::start("8M", &[]);
    let (admin, mut other) = (port.daemon.client(), port.connect());
    let large = pattern(400_000);
    // In the steps, `!` invalidates the key's table, and `+` marks a command that another
    // connection sends.
    for (steps, is_cached) in [
        ("get grid:a", true),
        ("!", true),
        ("!; get grid:a", true),
        ("get grid:a; !", false),
        ("gats 9 grid:b grid:a; !", false),
        ("get grid:a; !; get grid:a", false),
        ("get grid:b; !", true),
        ("get grid:a; +delete grid:a", false),
        ("get grid:a; +flush_all", false),
        ("get grid:a; delete grid:a", true),
        ("get grid:a; flush_all", true),
        ("get grid:a; delete grid:a; flush_all; delete grid:a", true),
        ("get grid:a; !; delete grid:a", false),
        ("get grid:a; !; flush_all", false),
        ("get grid:a; flush_all; !", false),
        ("get grid:a; +delete grid:a; delete grid:a", false),
        ("get grid:a; +flush_all; flush_all", false),
        ("get grid:a; !; replace grid:a 0 0 1\r\n1", false),
        ("get grid:a; !; replace grid:a 0 0 1\r\n1; get grid:a", false),
        ("get grid:a; get grid:a; !; set grid:a 0 0 1\r\n1", false),
        ("get grid:a; !; set grid:a 0 0 1\r\n1", true),
    ] {
        for (verb, value) in [("set", &b"rows"[..]), ("add", b"rows"), ("set", &large)] {
            let mut backend = port.connect();
            other.ask("delete grid:a");
            for step in steps.split("; ") {
                match step.split_at(1) {
                    ("!", _) => admin.invalidate(Invalidation::new().table("programme")).unwrap(),
                    ("+", command) => drop(other.ask(command)),
                    _ => drop(backend.ask(step)),
                }
            }
            let answer = if verb == "add" && !is_cached { "NOT_STORED" } else { "STORED" };
            assert_eq!(backend.store(verb, "grid:a", value), answer, "{steps}; {verb}");
            assert_eq!(backend.get("grid:a").is_some(), is_cached, "{steps}; {verb}");
            // The old ticket does not affect the store after the next miss.
            backend.set("grid:a", "fresh");
            assert_eq!(backend.get("grid:a").unwrap(), b"fresh");
        }
    }
}

#[test]
fn a_connections_own_deletes_overtake_none_of_its_many_sets() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, keys) =
        (port.connect(), Vec::from_iter((0..3000).map(|number| format!("k{number}"))));
    // With this many keys, some share a slot in the table that records deletes.
    assert_eq!(backend.ask(&format!("get {}", keys.join(" "))), "END");
    keys.iter().for_each(|key| backend.send(format!("delete {key} noreply\r\n")));
    keys.iter().for_each(|key| backend.send(format!("set {key} 0 0 1 noreply\r\n1\r\n")));
    assert_eq!(backend.stat("curr_items"), "3000");
}

#[test]
fn a_miss_is_guarded_however_many_follow_it() {
    let port = MemcachedPort::start("8M", &[]);
    let mut backend = port.connect();
    assert_eq!(backend.ask("get first second"), "END");
    port.daemon.client().invalidate(Invalidation::new().all_tables()).unwrap();
    let others: String = (0..50_000).map(|number| format!(" k{number}")).collect();
    assert_eq!(backend.ask(&format!("get{others} second")), "END");
    for is_cached in [false, true] {
        ["first", "second"].iter().for_each(|key| backend.set(key, "1"));
        assert_eq!(["first", "second"].map(|key| backend.get(key).is_some()), [is_cached; 2]);
    }
}

#[test]
fn adding_a_placeholder_does_not_use_up_the_ticket() {
    let port = MemcachedPort::start("8M", &[]);
    let mut backend = port.connect();
    assert_eq!(backend.get("a"), None);
    assert_eq!(backend.store("add", "a", ""), "STORED");
    port.daemon.client().invalidate(Invalidation::new().all_tables()).unwrap();
    backend.set("a", "old rows");
    assert_eq!(backend.get("a"), None);
}

#[test]
fn an_old_ticket_grants_no_lock_twice_and_loses_no_cas() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut late, mut other) = (port.connect(), port.connect());
    assert_eq!(late.ask("get lock count"), "END");
    other.send("delete lock noreply\r\ndelete count noreply\r\n");
    other.set("count", "1");

    assert_eq!([(); 2].map(|()| late.store("add", "lock", "1")), ["NOT_STORED", "STORED"]);
    assert_eq!(other.store("add", "lock", "1"), "NOT_STORED");
    let (_, cas_id) = other.gets("count").unwrap();
    assert_eq!([(); 2].map(|()| late.cas("count", b"2", &cas_id)), ["STORED", "EXISTS"]);
}

#[test]
fn a_hit_supersedes_an_earlier_miss() {
    let port = MemcachedPort::start("8M", &[]);
    let mut other = port.connect();
    for (number, read) in ["get", "gets", "gat 500"].into_iter().enumerate() {
        for later_misses in [0, 40_000] {
            let (mut backend, key) = (port.connect(), format!("k{number}/{later_misses}"));
            assert_eq!(backend.get(&key), None);
            miss_others(&mut backend, later_misses);
            other.set(&key, "1");
            other.ask(&format!("delete {key}"));
            other.set(&key, "2");
            let line = backend.ask(&format!("{read} {key}"));
            assert_eq!((backend.value(&line), backend.line()), (b"2".into(), "END".into()));
            backend.set(&key, "3");
            assert_eq!(other.get(&key).unwrap(), b"3");
        }
    }
}

#[test]
fn an_incr_that_returns_the_value_supersedes_an_earlier_miss() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, mut other) = (port.connect(), port.connect());
    assert_eq!(backend.get("count"), None);
    other.ask("delete count");
    other.set("count", "5");
    assert_eq!(backend.ask("incr count 1"), "6");
    backend.set("count", "0");
    assert_eq!(other.get("count").unwrap(), b"0");
}

fn miss_others(backend: &mut Connection, count: usize) {
    for start in (0..count).step_by(5000) {
        let keys: String = (start..start + 5000).map(|number| format!(" other{number}")).collect();
        assert_eq!(backend.ask(&format!("get{keys}")), "END");
    }
}

fn delete_others(backend: &mut Connection, count: usize) {
    (0..count).for_each(|number| backend.send(format!("delete gone{number} noreply\r\n")));
    assert_eq!(backend.ask("delete last"), "NOT_FOUND");
}

/// Sets a thousand keys with this prefix, and returns how many of them were not cached.
fn lost_sets(backend: &mut Connection, prefix: &str) -> usize {
    let is_lost = |number: &usize| {
        backend.set(&format!("{prefix}{number}"), "1");
        backend.get(&format!("{prefix}{number}")).is_none()
    };
    (0..1000).filter(is_lost).count()
}

#[test]
fn an_exempt_key_is_stored_as_in_memcached_whatever_came_after_its_miss() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, mut other) = (port.connect(), port.connect());
    let keys: String = (0..1000).map(|number| format!(" token:{number}")).collect();
    assert_eq!(backend.ask(&format!("get token:lock{keys}")), "END");
    assert_eq!(other.store("add", "token:lock", "other"), "STORED");
    other.send("delete token:lock noreply\r\ndelete token:0 noreply\r\nflush_all noreply\r\n");
    delete_others(&mut other, 100_000);
    assert_eq!(backend.store("add", "token:lock", "mine"), "STORED");
    assert_eq!(lost_sets(&mut backend, "token:"), 0);
}

#[test]
fn unrelated_misses_and_deletes_cause_hardly_any_set_to_be_lost() {
    let port = MemcachedPort::start("8M", &[]);
    let (mut backend, mut other) = (port.connect(), port.connect());
    assert_eq!(backend.get("first"), None);
    miss_others(&mut backend, 500_000);
    port.daemon.client().invalidate(Invalidation::new().all_tables()).unwrap();
    let keys: String = (0..1000).map(|number| format!(" read{number}")).collect();
    assert_eq!(backend.ask(&format!("get{keys}")), "END");
    delete_others(&mut other, 10_000);
    for prefix in ["read", "unread"] {
        assert!(lost_sets(&mut backend, prefix) < 10, "{prefix}");
    }
    backend.set("first", "old rows");
    assert_eq!(backend.get("first"), None);
}

#[test]
fn the_tickets_of_all_connections_share_a_fixed_budget() {
    let port = MemcachedPort::start("8M", &[]);
    let mut backends = Vec::from_iter((0..200).map(|_| port.connect()));
    let before = port.daemon.peak_mib();
    backends.iter_mut().for_each(|backend| miss_others(backend, 5000));
    // Allow for 8 MiB of tickets, plus each connection's buffers.
    assert!(port.daemon.peak_mib() - before < 20, "{before} to {} MiB", port.daemon.peak_mib());
}

#[test]
fn on_shared_connections_any_delete_overtakes_and_a_ticket_guards_any_connection() {
    let port = MemcachedPort::start("8M", &["--shared-connections"]);
    let mut pool = [port.connect(), port.connect()];
    for (number, (steps, is_cached)) in [
        ("get KEY", true),
        ("get KEY; delete KEY", false),
        ("get KEY; flush_all", false),
        ("get KEY; get KEY; delete KEY; set KEY 0 0 1\r\n1; get KEY", false),
        ("get KEY; delete KEY; set KEY 0 0 1\r\n1; get KEY", true),
    ]
    .into_iter()
    .enumerate()
    {
        for writer in 0..2 {
            let key = format!("grid:{number}/{writer}");
            steps.split("; ").for_each(|step| drop(pool[0].ask(&step.replace("KEY", &key))));
            pool[writer].set(&key, "rows");
            assert_eq!(pool[0].get(&key).is_some(), is_cached, "{steps}");
        }
    }
}
