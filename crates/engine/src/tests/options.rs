//! Tests conditional puts, puts that change a part of an entry, and which changes overtake a put.

use super::*;

static VALUE: Bytes = Bytes::from_static(b"value");
const ME: Option<Owner> = Some(Owner(1));
const OTHER: Option<Owner> = Some(Owner(2));

fn with_mode(mode: Mode, value: &Bytes) -> Put<'_> {
    Put { options: PutOptions { mode, ..PutOptions::default() }, ..Put::plain(key("a"), value) }
}

#[test]
fn a_put_is_overtaken_by_every_invalidation_except_its_authors_own() {
    let (this, all) = (Scope::Key(key("a")), Scope::Everything);
    let invalidations = [
        (ME, this),
        (ME, all),
        (OTHER, this),
        (OTHER, all),
        (None, all),
        (None, Scope::Database),
        (None, Scope::Page(1)),
    ];
    let value = &VALUE;
    let mut fixture = Fixture::new(4 << 20);
    for number in 0..invalidations.len().pow(3) {
        let chosen = [0, 1, 2].map(|position| {
            invalidations[number / invalidations.len().pow(position) % invalidations.len()]
        });
        let ticket = Some(fixture.engine.new_ticket());
        chosen.iter().for_each(|&(author, scope)| fixture.engine.invalidate_as(author, &[scope]));
        let old = Bytes::from("what the put means to replace");
        fixture
            .engine
            .put(Put { options: options_of(OTHER, Mode::Set), ..Put::plain(key("a"), &old) })
            .unwrap();
        let options = options_of(ME, Mode::Set);
        fixture.engine.put(Put { ticket, options, ..Put::plain(key("a"), value) }).unwrap();
        let are_all_mine = chosen.iter().all(|(author, _)| *author == ME);
        assert_eq!(
            fixture.get_both_ways(key("a")).as_ref(),
            are_all_mine.then_some(value),
            "{chosen:?}"
        );
    }
}

#[test]
fn amend_and_touch_keep_everything_that_they_do_not_change() {
    let mut fixture = Fixture::new(4 << 20);
    let (tags, options) =
        (["tag".to_owned()], PutOptions { flags: u32::MAX, ..PutOptions::default() });
    let (lifetime, ignores_database) = (Some(Lifetime::For(SECOND)), true);
    let first =
        Put { tags: &tags, lifetime, ignores_database, options, ..Put::plain(key("a"), &VALUE) };
    fixture.engine.put(first).unwrap();
    let state = |fixture: &Fixture| {
        let entry = fixture.engine.validate()[0];
        (entry.validity(), entry.item_meta(), Vec::from_iter(entry.stamps()))
    };
    let mut expected = state(&fixture);
    fixture.engine.invalidate(&[Scope::Database]);

    let (cas_id, longer) = (expected.1.cas_id, Bytes::from("value and more"));
    assert_eq!(fixture.engine.put(with_mode(Mode::Touch(cas_id), &VALUE)), Ok(Outcome::Stored));
    expected.0.expiry = None;
    assert_eq!(state(&fixture), expected);
    assert_eq!(
        fixture.engine.put(Put { lifetime, ..with_mode(Mode::UpdateValue(cas_id), &longer) }),
        Ok(Outcome::Stored)
    );
    expected.1.cas_id = fixture.cas_id(key("a"));
    assert_eq!(state(&fixture), expected);
    assert_eq!(
        fixture.engine.put(with_mode(Mode::UpdateValue(cas_id), &VALUE)),
        Ok(Outcome::Conflict)
    );
    assert_eq!(fixture.get_both_ways(key("a")), Some(longer));
}

#[test]
fn a_sliced_put_meets_its_condition_at_the_end_in_a_full_arena() {
    let large = Bytes::from(vec![7; 3 * SLICE_BYTES]);
    for is_disturbed in [false, true] {
        let mut fixture = Fixture::new(4 << 20);
        fixture.sliced_put(Put::plain(key("a"), &large));
        // Fill the arena, so that the old value is the next victim.
        for number in 0u32.. {
            if fixture.engine.store.memory().free_bytes < 20_000 {
                break;
            }
            fixture.put(key(&number.to_le_bytes()), vec![0; 9000]);
        }
        let mode = Mode::CompareAndSwap(fixture.cas_id(key("a")));
        let mut sliced_put = fixture.engine.begin_sliced_put(with_mode(mode, &large)).unwrap();
        assert_eq!(fixture.engine.advance_put(&mut sliced_put), None);
        if is_disturbed {
            fixture.put(key("a"), VALUE.clone());
        }
        let outcome =
            std::iter::repeat_with(|| fixture.engine.advance_put(&mut sliced_put)).flatten().next();
        let expected =
            if is_disturbed { (Outcome::Conflict, &VALUE) } else { (Outcome::Stored, &large) };
        assert!((outcome.unwrap(), &fixture.get(key("a")).unwrap()) == expected);
        fixture.engine.validate();
    }
}

#[test]
fn a_put_whose_condition_cannot_be_checked_changes_nothing() {
    let deadline_setters: [fn(&mut Engine<TestClock>, Moment); 2] =
        [Engine::set_database_deadline, Engine::set_fleet_deadline];
    for (set_deadline, ignores_database) in deadline_setters.into_iter().zip([false, true]) {
        let (mut fixture, old) = (Fixture::new(4 << 20), Bytes::from("old"));
        fixture.engine.put(Put { ignores_database, ..Put::plain(key("a"), &old) }).unwrap();
        let cas_id = fixture.cas_id(key("a"));
        set_deadline(&mut fixture.engine, Moment::PAST);
        let modes = [
            Mode::Add,
            Mode::Replace,
            Mode::CompareAndSwap(cas_id),
            Mode::UpdateValue(cas_id),
            Mode::Touch(cas_id),
        ];
        for mode in modes.into_iter().chain(ignores_database.then_some(Mode::Set)) {
            let put = Put { ignores_database, ..with_mode(mode, &VALUE) };
            assert_eq!(
                [fixture.engine.put(put).unwrap(), fixture.sliced_put(put)],
                [Outcome::Suspended; 2]
            );
        }
        set_deadline(&mut fixture.engine, Moment::NEVER);
        assert_eq!(
            (fixture.get_both_ways(key("a")), fixture.cas_id(key("a"))),
            (Some(old), cas_id)
        );
    }
}

#[test]
fn a_put_without_a_ticket_overtakes_earlier_tickets_even_once_it_is_evicted() {
    for author in [None, OTHER] {
        let mut fixture = Fixture::new(4 << 20);
        let late =
            Put { ticket: Some(fixture.engine.new_ticket()), ..Put::plain(key("a"), &VALUE) };
        let (newer, options) = (Bytes::from("newer"), options_of(author, Mode::Set));
        fixture.engine.put(Put { options, ..Put::plain(key("a"), &newer) }).unwrap();
        assert_eq!(fixture.engine.put(late), Ok(Outcome::Overtaken));
        assert_eq!(fixture.get_both_ways(key("a")), Some(newer));
        fixture.engine.discard(key("a"));
        assert_eq!(fixture.sliced_put(late), Outcome::Overtaken);
    }
}

#[test]
fn changes_to_other_keys_overtake_few_tickets_and_no_lease() {
    let mut fixture = Fixture::new(4 << 20);
    let ticket = Some(fixture.engine.new_ticket());
    let change = |fixture: &mut Fixture, number: u64| {
        fixture.engine.invalidate(&[Scope::Key(key(&number.to_le_bytes()))]);
        fixture.put(key(&number.to_le_bytes()), "");
    };
    (0..10_000).for_each(|number| change(&mut fixture, number));
    let is_overtaken = |number: &u32| {
        let outcome =
            fixture.engine.put(Put { ticket, ..Put::plain(key(&number.to_le_bytes()), &VALUE) });
        outcome == Ok(Outcome::Overtaken)
    };
    assert!((0..10_000).filter(is_overtaken).count() < 20);

    let ticket = Some(fixture.engine.new_ticket());
    fixture.put(key("written"), "newer");
    for number in 0..200_000_u64 {
        fixture.put(key(&number.to_le_bytes()), "");
        assert!(number % 1000 != 0 || fixture.get(key("written")).is_some());
    }
    let late = |params| Put { ticket, ..Put::plain(key(params), &VALUE) };
    let outcomes =
        ["written", "b", "c", "d"].map(|params| fixture.engine.put(late(params)).unwrap());
    assert_eq!(outcomes, [Outcome::Overtaken, Outcome::Stored, Outcome::Stored, Outcome::Stored]);

    let ticket = fixture.lease("a");
    (0..300_000).for_each(|number| change(&mut fixture, number));
    assert_eq!(fixture.put_with(ticket), Outcome::Stored);
}

#[test]
fn a_value_stays_until_its_larger_replacement_has_room() {
    for (bytes, ignores_database) in [(200_000, false), (600_000, true)] {
        let (mut fixture, value) = (Fixture::new(4 << 20), Bytes::from(vec![7; bytes]));
        (0..60_000_u32).for_each(|number| _ = fixture.put(key(&number.to_le_bytes()), ""));
        fixture.put(key("a"), "small");
        let put = Put { ignores_database, ..Put::plain(key("a"), &value) };
        let Ok(PutProgress::Unfinished(mut sliced_put)) = fixture.engine.start_put(put) else {
            panic!("it takes slices")
        };
        while fixture.engine.advance_put(&mut sliced_put).is_none() {
            assert_eq!(fixture.get_both_ways(key("a")), Some("small".into()));
        }
        assert_eq!(fixture.get_both_ways(key("a")), Some(value));
    }
}

#[test]
fn an_overtaken_sliced_put_leaves_a_later_value_alone() {
    let mut fixture = Fixture::new(4 << 20);
    let options = options_of(ME, Mode::Set);
    let mut sliced_put =
        fixture.engine.begin_sliced_put(Put { options, ..Put::plain(key("a"), &VALUE) }).unwrap();
    fixture.engine.invalidate_as(OTHER, &[Scope::Key(key("a"))]);
    fixture.put(key("a"), "later");
    assert_eq!(fixture.engine.advance_put(&mut sliced_put), Some(Outcome::Overtaken));
    assert_eq!(fixture.get_both_ways(key("a")), Some("later".into()));
}
