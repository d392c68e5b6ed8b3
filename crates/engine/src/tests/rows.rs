//! Tests that a change drops the entries of its own rows and tags, and no others.

use std::slice;

use super::*;

const VALUE: Bytes = Bytes::from_static(b"rows");
const DAY: Range<i64> = 0..24 * 60;

impl Fixture {
    fn put_rows(&mut self, name: &str, rows: &Rows, ticket: Option<Ticket>) -> Outcome {
        let (tables, rows, value) = (slice::from_ref(&rows.table), slice::from_ref(rows), VALUE);
        self.engine.put(Put { ticket, tables, rows, ..Put::plain(key(name), &value) }).unwrap()
    }

    fn put_tagged(&mut self, tag: &String) {
        let (tags, value) = (slice::from_ref(tag), VALUE);
        let outcome = self.engine.put(Put { tags, ..Put::plain(key(tag), &value) });
        assert_eq!(outcome, Ok(Outcome::Stored));
    }

    fn count_cached(&mut self, names: &[String]) -> usize {
        names.iter().filter(|name| self.get_both_ways(key(name)).is_some()).count()
    }
}

fn numbered(prefix: &str, numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("{prefix}{number}")).collect()
}

#[test]
fn a_change_drops_the_entries_that_match_it_by_value_and_by_time() {
    let entries = [
        ("one early", rows("channel", &["1"], 0..60)),
        ("one late", rows("channel", &["1"], 60..120)),
        ("two or three", rows("channel", &["2", "3"], DAY)),
        ("source", rows("source", &["1"], DAY)),
        ("any late", rows("", &[], 60..120)),
    ];
    for (changed, dropped) in [
        (rows("channel", &["1"], 59..60), &["one early"][..]),
        (rows("channel", &["1"], 59..61), &["one early", "one late", "any late"]),
        (rows("channel", &["3", "4"], 0..1), &["two or three"]),
        (rows("channel", &[], 0..1), &["one early", "two or three"]),
        (rows("source", &["1"], 0..1), &["source"]),
        (rows("", &[], DAY), &["any late"]),
        (Rows { table: "other".into(), ..rows("channel", &["1"], DAY) }, &[]),
    ] {
        let mut fixture = Fixture::new(1 << 20);
        let ticket = Some(fixture.engine.new_ticket());
        for (name, rows) in &entries {
            fixture.put_rows(name, rows, None);
        }
        let ticket_after_puts = Some(fixture.engine.new_ticket());
        fixture.engine.invalidate(&[Scope::Rows(&changed)]);
        for (name, rows) in &entries {
            let is_dropped = dropped.contains(name);
            assert_eq!(
                fixture.get_both_ways(key(name)).is_none(),
                is_dropped,
                "{name} {changed:?}"
            );
            let outcome = fixture.put_rows(name, rows, ticket_after_puts);
            assert_eq!(outcome == Outcome::Overtaken, is_dropped, "{name} {changed:?}");
        }
        fixture.engine.invalidate(&[Scope::Table("programme")]);
        for (name, rows) in &entries {
            assert_eq!(fixture.get_both_ways(key(name)), None);
            assert_eq!(fixture.put_rows("new", rows, ticket), Outcome::Overtaken);
        }
    }
}

#[test]
fn a_hold_on_rows_suspends_only_the_puts_that_match_it() {
    let mut fixture = Fixture::new(1 << 20);
    let (held, other) = (rows("channel", &["1"], 0..60), rows("channel", &["1"], 60..120));
    fixture.put_rows("other", &other, None);
    fixture.engine.set_held_scopes(&[Scope::Rows(&held)]);
    let ticket = Some(fixture.engine.new_ticket());
    assert_eq!(fixture.put_rows("held", &held, ticket), Outcome::Suspended);
    assert_eq!(fixture.put_rows("during", &other, ticket), Outcome::Stored);
    fixture.engine.set_held_scopes(&[]);
    assert_eq!(fixture.put_rows("held", &held, ticket), Outcome::Overtaken);
    assert_eq!(fixture.put_rows("after", &other, ticket), Outcome::Stored);
    assert_eq!(fixture.count_cached(&["other", "during", "after"].map(String::from)), 3);
}

#[test]
fn an_entry_with_too_many_values_keeps_its_window() {
    let mut fixture = Fixture::new(1 << 20);
    let many = Rows { values: numbered("", 0..1024), ..rows("channel", &[], 0..60) };
    fixture.put_rows("many", &many, None);
    fixture.engine.invalidate(&[Scope::Rows(&rows("channel", &["1023"], 60..61))]);
    assert_eq!(fixture.get_both_ways(key("many")), Some(VALUE));
    fixture.engine.invalidate(&[Scope::Rows(&rows("channel", &["1023"], 59..60))]);
    assert_eq!(fixture.get_both_ways(key("many")), None);
}

#[test]
fn bystanders_outlive_a_burst_of_other_invalidations_with_no_sweep() {
    let mut fixture = Fixture::new(4 << 20);
    let (tags, channels) = (numbered("tag", 0..2000), numbered("", 0..2000));
    tags.iter().for_each(|tag| fixture.put_tagged(tag));
    for tag in numbered("tag", 1000..101_000) {
        fixture.engine.invalidate(&[Scope::Tag(&tag)]);
    }
    assert_eq!([&tags[..1000], &tags[1000..]].map(|tags| fixture.count_cached(tags)), [1000, 0]);

    for channel in &channels {
        fixture.put_rows(channel, &rows("channel", &[channel], DAY), None);
    }
    for values in numbered("", 1000..101_000).chunks(100) {
        let changed = Rows { values: values.to_vec(), ..rows("channel", &[], DAY) };
        fixture.engine.invalidate(&[Scope::Rows(&changed)]);
    }
    let halves = [&channels[..1000], &channels[1000..]];
    assert_eq!(halves.map(|channels| fixture.count_cached(channels)), [1000, 0]);
}

#[test]
fn the_sweep_keeps_unread_bystanders_for_longer_than_the_log_reaches() {
    let mut fixture = Fixture::new(4 << 20);
    let tags = numbered("tag", 0..1000);
    tags.iter().for_each(|tag| fixture.put_tagged(tag));
    for round in 1..=5 {
        for tag in numbered("tag", round * 100_000..(round + 1) * 100_000) {
            fixture.engine.invalidate(&[Scope::Tag(&tag)]);
        }
        fixture.maintain_for_a_second();
    }
    for tag in &tags {
        assert!(matches!(fixture.read_directly(key(tag), &mut Vec::new()), Read::Hit(_)));
    }
}

#[test]
fn an_invalidation_that_the_log_has_forgotten_still_counts() {
    let mut fixture = Fixture::new(4 << 20);
    let tags = numbered("tag", 0..1);
    fixture.put_tagged(&tags[0]);
    for tag in numbered("tag", 0..300_000) {
        fixture.engine.invalidate(&[Scope::Tag(&tag)]);
    }
    assert_eq!(fixture.count_cached(&tags), 0);
}

#[test]
fn an_entry_that_its_rows_dropped_is_charged_to_their_table() {
    let mut fixture = Fixture::new(1 << 20);
    let read = rows("channel", &["1"], DAY);
    fixture.put_rows("a", &read, None);
    let ticket = Some(fixture.engine.new_ticket());
    fixture.engine.invalidate(&[Scope::Rows(&read), Scope::Rows(&rows("source", &["1"], DAY))]);
    assert_eq!(fixture.put_rows("b", &read, ticket), Outcome::Overtaken);
    fixture.maintain_for_a_second();
    let usage =
        TableUsage { changes: 1, dropped_entries: 1, refused_puts: 1, ..TableUsage::default() };
    assert_eq!(fixture.engine.table_usage(), [("programme".to_owned(), usage)]);
}
