//! Which entries hit again after a change, which go, and what each import counts.

use super::{database::*, *};

const CHANNELS: [&str; 3] = ["1", "2", "3"];
const NONE: [&str; 0] = [];

/// The entries that the latest import has kept, has dropped, and still holds for a verdict.
fn latest_import(site: &Site) -> [u64; 3] {
    let import = &site.fixture.engine.imports()[0];
    [import.kept_entries, import.dropped_entries, import.waiting_entries]
}

#[test]
fn entries_miss_from_the_commit_and_those_with_the_same_rows_come_back() {
    let mut site = Site::new();
    site.load_with("table", &Query::of_tables(&TABLES[..1]), |_| {});
    site.load_with("later", &Query::of_rows("", &[], 20..30), |_| {});
    site.load_with("source", &Query::of_rows("source", &["1"], 0..11), |_| {});
    site.load_channels(&CHANNELS);
    let all = ["1", "2", "3", "table", "later", "source"];
    site.import(guide([1, 1, 1]));
    assert_eq!((site.hits(&all), latest_import(&site)), (vec![], [0, 0, 6]));
    site.settle();
    assert_eq!((site.hits(&all), latest_import(&site)), (all.into(), [6, 0, 0]));

    site.fixture.wait(5 * SECOND);
    site.import(guide([1, 2, 1]));
    site.settle();
    assert_eq!((site.hits(&all), latest_import(&site)), (vec!["1", "3", "later"], [3, 3, 0]));
    site.fixture.wait(65 * SECOND);
    site.settle();
    let Usage { entries, revalidated, invalidated, .. } = site.fixture.engine.stats().total;
    assert_eq!(([entries, revalidated, invalidated], latest_import(&site)), ([3, 9, 3], [3, 3, 0]));
    let [(_, table)] = site.fixture.engine.table_usage()[..] else { panic!("not one table") };
    assert_eq!((table.kept_entries, table.dropped_entries), (9, 3));
}

#[test]
fn rows_may_be_missing_for_a_minute() {
    for (seconds, expected) in [(59, &CHANNELS[..]), (70, &[])] {
        let mut site = Site::new();
        site.load_channels(&CHANNELS);
        site.import(Vec::new());
        site.settle();
        site.fixture.wait(seconds * SECOND);
        site.settle();
        site.import(guide([1, 1, 1]));
        site.settle();
        assert_eq!(site.hits(&CHANNELS), expected);
    }
}

#[test]
fn a_value_from_between_a_change_and_its_undoing_is_not_revalidated() {
    let mut site = Site::new();
    site.load_channels(&["2"]);
    site.database.commit(guide([2, 1, 1]));
    site.load_with("1", &Query::of_channel("1"), |_| {});
    site.fixture.maintain_for_a_second();
    site.database.commit(guide([1, 1, 1]));
    site.database.reconnect(&mut site.fixture.engine);
    site.settle();
    assert_eq!(site.hits(&["1", "2"]), ["2"]);
}

#[test]
fn an_explicit_invalidation_is_final_whether_it_comes_before_the_change_or_after() {
    let (own_rows, tags) = (Query::of_channel("1").rows.remove(0), ["tag".to_owned()]);
    for scope in [
        Scope::Everything,
        Scope::Database,
        Scope::Page(1),
        Scope::Function(key("").function),
        Scope::Table(TABLES[0]),
        Scope::Rows(&own_rows),
        Scope::Tag("tag"),
        Scope::Key(key("1")),
    ] {
        for invalidates_first in [true, false] {
            let (mut site, query) = (Site::new(), Query::of_channel("1"));
            site.fixture
                .engine
                .put(Put { tags: &tags, ..query.put(key("1"), &"".into()) })
                .unwrap();
            site.settle();
            for is_invalidation in [invalidates_first, !invalidates_first] {
                match is_invalidation {
                    true => site.fixture.engine.invalidate(&[scope]),
                    false => site.import(guide([1, 1, 1])),
                }
            }
            site.settle();
            assert_eq!(site.fixture.engine.stats().total.entries, 0, "{scope:?}");
        }
    }
}

#[test]
fn an_expiry_and_a_change_to_a_table_that_is_not_compared_are_final() {
    let (mut site, all) = (Site::new(), ["expires", "join", "both compared", "no table"]);
    site.load_with(all[0], &Query::of_channel("1"), |put| {
        put.lifetime = Some(Lifetime::For(3 * SECOND))
    });
    site.load_with(all[1], &Query::of_tables(&[TABLES[0], TABLES[2]]), |_| {});
    site.load_with(all[2], &Query::of_tables(&TABLES[..2]), |_| {});
    site.load_with(all[3], &Query::default(), |_| {});
    site.settle();
    site.import(guide([1, 1, 1]));
    site.fixture.wait(2 * SECOND);
    site.settle();
    assert_eq!(site.hits(&all), ["join", "both compared"]);
    site.fixture.engine.note_change(&[Scope::Table(TABLES[2]), Scope::Table(TABLES[0])]);
    site.settle();
    assert_eq!(site.hits(&all), ["both compared"]);
}

#[test]
fn nothing_is_revalidated_under_a_hold_or_across_a_change_of_the_definition() {
    let mut site = Site::new();
    site.load_channels(&CHANNELS);
    site.fixture.engine.set_held_scopes(&[Scope::Rows(&Query::of_channel("1").rows[0])]);
    site.import(guide([1, 1, 1]));
    site.settle();
    assert_eq!(site.hits(&CHANNELS), ["2", "3"]);
    site.fixture.engine.set_held_scopes(&[]);
    site.settle();
    assert_eq!(site.hits(&CHANNELS), CHANNELS);

    site.load_channels(&["7"]);
    site.import(guide([1, 1, 1]));
    let mut scan = begin_scan(&mut site.fixture.engine, TABLES[0]);
    scan.cover_whole_table(b"other columns");
    site.fixture.engine.finish_scan(scan.finish().unwrap());
    assert_eq!(site.hits(&["7"]), NONE);
}

#[test]
fn entries_go_when_their_scan_fails_or_never_comes() {
    for fails in [true, false] {
        let mut site = Site::new();
        site.load_channels(&CHANNELS);
        site.import(guide([1, 1, 1]));
        site.fixture.maintain_for_a_second();
        match fails {
            true => drop(site.fixture.engine.fail_scan(TABLES[0])),
            false => site.fixture.wait(180 * SECOND),
        }
        site.fixture.maintain_for_a_second();
        assert_eq!((site.fixture.engine.validate().len(), latest_import(&site)), (0, [0, 3, 0]));
        site.settle();
        site.load_channels(&CHANNELS);
        site.import(guide([1, 1, 1]));
        site.settle();
        assert_eq!(site.hits(&CHANNELS), CHANNELS);
    }
}

#[test]
fn a_scan_after_a_change_of_some_rows_needs_only_their_values() {
    let mut site = Site::new();
    site.database.commit(guide([1, 2, 1]));
    site.database.heartbeat(&mut site.fixture.engine);
    let scan = begin_scan(&mut site.fixture.engine, TABLES[0]);
    assert_eq!(CHANNELS.map(|id| scan.needs(&ScopeValue::Known(id.into()))), [false, true, false]);
}

#[test]
fn entries_that_await_a_verdict_are_evicted_before_older_valid_ones() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let mut site = Site::with(Fixture::with_policy(4 << 20, policy));
        let (value, query) = (Bytes::from(vec![0; 10_000]), Query::of_channel("1"));
        let names =
            |prefix: &str| Vec::from_iter((0..150).map(|number| format!("{prefix}{number}")));
        let put_all = |site: &mut Site, prefix: &str, ignores_database| {
            for name in names(prefix) {
                let put = Put { ignores_database, ..query.put(key(&name), &value) };
                assert_eq!(site.fixture.engine.put(put), Ok(Outcome::Stored));
            }
        };
        put_all(&mut site, "old", true);
        put_all(&mut site, "waiting", false);
        site.settle();
        site.import(guide([1, 1, 1]));
        site.fixture.maintain_for_a_second();
        put_all(&mut site, "new", true);
        site.fixture.engine.validate();
        site.settle();
        let counts = ["old", "new", "waiting"].map(|prefix| {
            names(prefix).iter().filter(|name| site.fixture.get(key(name)).is_some()).count()
        });
        assert!(matches!(counts, [150, 150, 1..150]), "{counts:?}");
    }
}

#[test]
fn more_puts_than_one_heartbeat_can_list_all_get_their_checksums() {
    let mut site = Site::with(Fixture::new(16 << 20));
    let query = Query::of_tables(&TABLES[..1]);
    (0..70_000).for_each(|number| site.load_with(&number.to_string(), &query, |_| {}));
    site.settle();
    site.import(guide([1, 1, 1]));
    site.settle();
    assert_eq!(latest_import(&site), [70_000, 0, 0]);
}
