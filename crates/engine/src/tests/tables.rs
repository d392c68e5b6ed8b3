//! Which table is charged for a dropped entry or a refused put.

use super::*;

static VALUE: Bytes = Bytes::from_static(b"rows");

/// Each table's name, followed by its counts in the order of their fields.
fn counts(fixture: &mut Fixture) -> Vec<(String, [u64; 4])> {
    fixture.maintain_for_a_second();
    let row = |(name, usage): (String, TableUsage)| {
        let TableUsage { changes, dropped_entries, refused_puts, losses_naming_no_table, .. } =
            usage;
        (name, [changes, dropped_entries, refused_puts, losses_naming_no_table])
    };
    let mut rows = fixture.engine.table_usage();
    TableUsage::sort_costliest_first(&mut rows);
    rows.into_iter().map(row).collect()
}

#[test]
fn an_entry_is_charged_to_its_own_changed_table_or_to_the_first_change_after_its_load() {
    let (mut fixture, tables) = (Fixture::new(4 << 20), ["channel".into(), "programme".into()]);
    fixture.engine.invalidate(&[Scope::Table("earlier")]);
    fixture.engine.put(Put { tables: &tables, ..Put::plain(key("join"), &VALUE) }).unwrap();
    fixture.put(key("a"), "");
    fixture.put(key("b"), "");
    for table in ["log", "log", "programme"] {
        fixture.engine.invalidate(&[Scope::Table(table)]);
    }
    let expected = [("log", [2, 2, 0, 2]), ("programme", [1, 1, 0, 0]), ("earlier", [1, 0, 0, 0])];
    assert_eq!(counts(&mut fixture), expected.map(|(name, counts)| (name.into(), counts)));
}

#[test]
fn no_table_is_charged_for_a_tag_or_a_flush() {
    let (mut fixture, tags) = (Fixture::new(4 << 20), ["tag".into()]);
    fixture.engine.put(Put { tags: &tags, ..Put::plain(key("a"), &VALUE) }).unwrap();
    fixture.engine.invalidate(&[Scope::Tag("tag")]);
    assert_eq!(counts(&mut fixture), []);
    fixture.put(key("a"), "");
    fixture.engine.invalidate(&[Scope::Everything]);
    fixture.engine.invalidate(&[Scope::Table("log")]);
    assert_eq!(counts(&mut fixture), [("log".into(), [1, 0, 0, 0])]);
}

#[test]
fn a_put_is_charged_to_the_table_that_overtook_or_suspended_it() {
    let (mut fixture, tables) = (Fixture::new(4 << 20), ["held".into()]);
    let late = Put { ticket: Some(fixture.engine.new_ticket()), ..Put::plain(key("a"), &VALUE) };
    fixture.engine.invalidate(&[Scope::Table("log")]);
    assert_eq!(fixture.engine.put(late), Ok(Outcome::Overtaken));
    fixture.engine.set_held_scopes(&[Scope::Table("held")]);
    for tables in [&tables[..], &[]] {
        let put = Put { tables, ..Put::plain(key("a"), &VALUE) };
        assert_eq!(fixture.engine.put(put), Ok(Outcome::Suspended));
    }
    let expected = [("held", [0, 0, 2, 1]), ("log", [1, 0, 1, 1])];
    assert_eq!(counts(&mut fixture), expected.map(|(name, counts)| (name.into(), counts)));
}

#[test]
fn a_function_is_not_blamed_for_a_table_that_it_did_not_name() {
    for (tables, is_blamed) in [(vec![], false), (vec!["log".to_owned()], true)] {
        let mut fixture = Fixture::new(4 << 20);
        for _ in 0..200 {
            fixture.engine.put(Put { tables: &tables, ..Put::plain(key("a"), &VALUE) }).unwrap();
            fixture.engine.invalidate(&[Scope::Table("log")]);
        }
        assert_eq!(fixture.engine.stats().functions[0].1.is_rarely_hit(), is_blamed);
    }
}
