//! A value that was read before a change is not cached after it.

use super::*;

#[test]
fn a_store_carries_the_ticket_of_its_connections_oldest_miss() {
    let door = Door::start("8M", &[]);
    let (admin, mut other) = (door.daemon.client(), door.connect());
    let large = pattern(400_000);
    // `!` is a change to the key's table, and `+` a command of another connection.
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
            let mut backend = door.connect();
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
            // The next round is clean.
            backend.set("grid:a", "fresh");
            assert_eq!(backend.get("grid:a").unwrap(), b"fresh");
        }
    }
}

#[test]
fn a_connections_own_deletes_cost_it_none_of_many_sets() {
    let door = Door::start("8M", &[]);
    let (mut backend, keys) =
        (door.connect(), Vec::from_iter((0..3000).map(|it| format!("k{it}"))));
    // So many keys share some of the slots in which deletes are noted.
    assert_eq!(backend.ask(&format!("get {}", keys.join(" "))), "END");
    keys.iter().for_each(|key| backend.send(format!("delete {key} noreply\r\n")));
    keys.iter().for_each(|key| backend.send(format!("set {key} 0 0 1 noreply\r\n1\r\n")));
    assert_eq!(backend.stat("curr_items"), "3000");
}

#[test]
fn a_miss_is_guarded_however_many_follow_it() {
    let door = Door::start("8M", &[]);
    let mut backend = door.connect();
    assert_eq!(backend.ask("get first second"), "END");
    door.daemon.client().invalidate(Invalidation::new().all_tables()).unwrap();
    let others: String = (0..50_000).map(|it| format!(" k{it}")).collect();
    assert_eq!(backend.ask(&format!("get{others} second")), "END");
    for is_cached in [false, true] {
        ["first", "second"].iter().for_each(|key| backend.set(key, "1"));
        assert_eq!(["first", "second"].map(|key| backend.get(key).is_some()), [is_cached; 2]);
    }
}

#[test]
fn a_placeholder_does_not_spend_the_ticket() {
    let door = Door::start("8M", &[]);
    let mut backend = door.connect();
    assert_eq!(backend.get("a"), None);
    assert_eq!(backend.store("add", "a", ""), "STORED");
    door.daemon.client().invalidate(Invalidation::new().all_tables()).unwrap();
    backend.set("a", "old rows");
    assert_eq!(backend.get("a"), None);
}

#[test]
fn an_old_ticket_gives_no_lock_twice_and_loses_no_swap() {
    let door = Door::start("8M", &[]);
    let (mut late, mut other) = (door.connect(), door.connect());
    assert_eq!(late.ask("get token:lock token:count"), "END");
    other.send("delete token:lock noreply\r\ndelete token:count noreply\r\n");
    other.set("token:count", "1");

    assert_eq!([(); 2].map(|()| late.store("add", "token:lock", "1")), ["NOT_STORED", "STORED"]);
    assert_eq!(other.store("add", "token:lock", "1"), "NOT_STORED");
    let (_, serial) = late.gets("token:count").unwrap();
    assert_eq!([(); 2].map(|()| late.cas("token:count", b"2", &serial)), ["EXISTS", "STORED"]);
}
