//! Tests that a read never returns a stale value, or the value of another key.

use epg_cache_arena::{MAX_CHAIN, MalformedTicket, Tick};

use super::*;
use crate::stats::MAX_FUNCTIONS;

const OLD: Bytes = Bytes::from_static(b"old");

fn scopes_of(key: KeyRef<'_>) -> [Scope<'_>; 7] {
    [
        Scope::Everything,
        Scope::Database,
        Scope::Page(key.function.page_id),
        Scope::Function(key.function),
        Scope::Table("programme"),
        Scope::Tag("sport"),
        Scope::Key(key),
    ]
}

#[test]
fn an_invalidation_in_the_middle_of_a_sliced_put_leaves_nothing_of_it() {
    let (value, tags) = (Bytes::from(vec![7; 4 * SLICE_BYTES]), ["sport".to_owned()]);
    for scope in scopes_of(key("a")) {
        for slices_before in 0..5 {
            let mut fixture = Fixture::new(4 << 20);
            let put = Put { tags: &tags, ..Put::plain(key("a"), &value) };
            let mut sliced_put = fixture.engine.begin_sliced_put(put).unwrap();
            for _ in 0..slices_before {
                assert_eq!(fixture.engine.advance_put(&mut sliced_put), None);
                assert_eq!(fixture.get_both_ways(key("a")), None);
            }
            fixture.engine.invalidate(&[scope]);
            assert_eq!(fixture.engine.advance_put(&mut sliced_put), Some(Outcome::Overtaken));
            assert_eq!(fixture.get_both_ways(key("a")), None);
            assert_eq!(fixture.engine.stats().memory.used_bytes, 0);
        }
    }
}

#[test]
fn names_that_share_a_stamp_are_still_invalidated() {
    let mut fixture = Fixture::new(1 << 20);
    for id in 0..3000 {
        let key = KeyRef { function: Function { page_id: id, func_id: id }, params: b"" };
        let tables = [format!("table{id}")];
        for scope in [Scope::Page(id), Scope::Function(key.function), Scope::Table(&tables[0])] {
            fixture.engine.put(Put { tables: &tables, ..Put::plain(key, &OLD) }).unwrap();
            assert!(fixture.get(key).is_some());
            fixture.engine.invalidate(&[scope]);
            assert_eq!(fixture.get(key), None);
        }
    }
    let stats = fixture.engine.stats();
    assert_eq!((stats.functions.len(), stats.total.puts), (MAX_FUNCTIONS, 9000));
}

#[test]
fn a_ticket_of_another_daemon_is_overtaken_and_one_from_the_future_is_refused() {
    let mut fixture = Fixture::new(1 << 20);
    let ticket = Fixture::with_instance(1 << 20, InstanceId(5)).engine.new_ticket();
    let value = OLD;
    let put = Put { ticket: Some(ticket), ..Put::plain(key("a"), &value) };
    assert_eq!(fixture.engine.put(put), Ok(Outcome::Overtaken));

    let before = fixture.engine.stats();
    let ticket = Some(Ticket { tick: Tick(1), ..fixture.engine.new_ticket() });
    assert_eq!(fixture.engine.put(Put { ticket, ..put }), Err(MalformedTicket));
    assert_eq!(fixture.engine.stats(), before);
}

#[test]
fn an_entry_misses_from_the_instant_of_its_expiry() {
    for lifetime in [Lifetime::For(SECOND), Lifetime::UntilUnixMs(UNIX_MS_AT_START + 1000)] {
        let mut fixture = Fixture::new(1 << 20);
        fixture.engine.put(Put { lifetime: Some(lifetime), ..Put::plain(key("a"), &OLD) }).unwrap();
        fixture.wait(SECOND - Duration::from_nanos(1));
        assert_eq!(fixture.get_both_ways(key("a")), Some(OLD));
        fixture.wait(Duration::from_nanos(1));
        assert_eq!(fixture.get_both_ways(key("a")), None);
    }
}

#[test]
fn setting_the_wall_clock_expires_only_entries_with_an_absolute_expiry() {
    let mut fixture = Fixture::new(1 << 20);
    for (params, lifetime) in
        [("span", Lifetime::For(SECOND)), ("day", Lifetime::UntilUnixMs(UNIX_MS_AT_START + 1000))]
    {
        fixture
            .engine
            .put(Put { lifetime: Some(lifetime), ..Put::plain(key(params), &OLD) })
            .unwrap();
    }
    fixture.clock.wall_jump_ms.set(3_600_000);
    assert_eq!(
        (fixture.get_both_ways(key("span")), fixture.get_both_ways(key("day"))),
        (Some(OLD), None)
    );
}

#[test]
fn a_put_that_has_already_expired_removes_the_older_value() {
    let mut fixture = Fixture::new(1 << 20);
    fixture.put(key("a"), OLD);
    let lifetime = Some(Lifetime::UntilUnixMs(UNIX_MS_AT_START));
    assert_eq!(
        fixture.engine.put(Put { lifetime, ..Put::plain(key("a"), &OLD) }),
        Ok(Outcome::AlreadyExpired)
    );
    assert_eq!(fixture.get_both_ways(key("a")), None);
}

#[test]
fn readers_miss_once_the_daemon_has_been_silent_for_a_second_or_has_stopped() {
    let mut fixture = Fixture::new(1 << 20);
    fixture.put(key("a"), OLD);
    fixture.clock.now.set(fixture.clock.now().after(LIVENESS_PERIOD));
    assert_eq!(fixture.get_directly(key("a")), None);
    fixture.engine.maintain();
    assert_eq!(fixture.get_directly(key("a")), Some(OLD));

    fixture.engine.stop();
    fixture.engine.maintain();
    assert_eq!(fixture.get_both_ways(key("a")), None);
    assert_eq!(fixture.put(key("a"), OLD), Outcome::Suspended);
}

#[test]
fn a_held_table_caches_nothing_and_a_load_that_spans_the_hold_is_refused() {
    let (mut fixture, value) = (Fixture::new(1 << 20), OLD);
    let (held, other) = (["programme".to_owned()], ["channel".to_owned()]);
    let puts = [
        Put { tables: &held, ..Put::plain(key("held"), &value) },
        Put::plain(key("any"), &value),
        Put { tables: &other, ..Put::plain(key("other"), &value) },
        Put { ignores_database: true, ..Put::plain(key("token"), &value) },
    ];
    for (scope, first_unaffected) in [(Scope::Table("programme"), 2), (Scope::Database, 3)] {
        assert_eq!(puts.map(|put| fixture.engine.put(put)), [Ok(Outcome::Stored); 4]);
        fixture.engine.set_held_scopes(&[scope]);
        let ticket = Some(fixture.engine.new_ticket());
        for (index, put) in puts.into_iter().enumerate() {
            assert_eq!(fixture.get_both_ways(put.key).is_some(), index >= first_unaffected);
            let expected =
                if index >= first_unaffected { Outcome::Stored } else { Outcome::Suspended };
            assert_eq!(fixture.engine.put(put), Ok(expected));
        }
        fixture.engine.set_held_scopes(&[]);
        assert_eq!(fixture.engine.put(Put { ticket, ..puts[0] }), Ok(Outcome::Overtaken));
    }
}

/// Appending a message's own CRC32 gives every message the same one.
fn forged(number: u32) -> Vec<u8> {
    let message = number.to_le_bytes();
    [message, crc32fast::hash(&message).to_le_bytes()].concat()
}

#[test]
fn forged_keys_displace_only_each_other() {
    assert_eq!(crc32fast::hash(&forged(1)), crc32fast::hash(&forged(2)));
    let mut fixture = Fixture::new(1 << 20);
    let honest: Vec<_> = (0..8000).map(|number| format!("channel={number}")).collect();
    for params in &honest {
        fixture.put(key(params), OLD);
    }
    for number in 0..100_000 {
        assert_eq!(fixture.put(key(&forged(number)), forged(number)), Outcome::Stored);
    }
    assert_eq!(fixture.get_both_ways(key(&forged(99_999))).unwrap(), forged(99_999));
    assert_eq!(fixture.get_both_ways(key(&forged(0))), None);
    assert!(honest.iter().all(|params| fixture.get(key(params)) == Some(OLD)));
    assert!(fixture.engine.validate().len() <= honest.len() + MAX_CHAIN);
}
