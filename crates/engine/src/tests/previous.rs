//! The previous value, and the renewal of leases.

use super::{database::*, *};

const GRACE: Duration = Duration::from_secs(10);

fn get_with_lease(key: KeyRef<'_>) -> Get<'_> {
    let lease_request = Some(LeaseRequest { length: SECOND, owner: None });
    Get { key, lease_request, waits: true, max_bytes: usize::MAX }
}

impl Fixture {
    pub fn previous(&mut self, get: &Get<'_>) -> Option<(Previous, Bytes)> {
        let (previous, mut value) = (self.engine.get_previous(get)?, Vec::new());
        while self.engine.copy_previous(get.key, &previous, &mut value) == CopyProgress::Unfinished
        {
        }
        Some((previous, value.into()))
    }

    fn has_previous(&mut self) -> bool {
        let found = self.previous(&Get { lease_request: None, ..get_with_lease(key("a")) });
        assert!(found.is_none() || self.get_both_ways(key("a")).is_none());
        found.is_some()
    }

    fn put_with_grace(&mut self, value: &Bytes, adjust: impl FnOnce(&mut Put<'_>)) -> Outcome {
        let mut put = Put::plain(key("a"), value);
        put.options.grace = GRACE;
        adjust(&mut put);
        self.engine.put(put).unwrap()
    }
}

#[test]
fn the_grace_counts_from_a_change_an_expiry_or_the_databases_deadline() {
    let causes: [fn(&mut Fixture); 5] = [
        |fixture| fixture.engine.note_change(&[Scope::Table("any")]),
        |fixture| _ = fixture.engine.set_held_scopes(&[Scope::Database]),
        |fixture| fixture.engine.set_database_deadline(fixture.clock.now()),
        |fixture| {
            _ = fixture
                .put_with_grace(&"".into(), |put| put.lifetime = Some(Lifetime::For(SECOND / 100)))
        },
        |fixture| {
            let lifetime = Some(Lifetime::UntilUnixMs(fixture.clock.unix_ms() + 10));
            fixture.put_with_grace(&"".into(), |put| put.lifetime = lifetime);
        },
    ];
    for (cause, has_later_change) in
        causes.into_iter().flat_map(|cause| [(cause, false), (cause, true)])
    {
        let mut fixture = Fixture::new(4 << 20);
        fixture.put_with_grace(&"old".into(), |_| {});
        fixture.wait(100 * SECOND);
        assert!(!fixture.has_previous());
        cause(&mut fixture);
        fixture.wait(GRACE - 2 * SECOND);
        if has_later_change {
            fixture.engine.note_change(&[Scope::Database]);
        }
        fixture.maintain_for_a_second();
        assert!(fixture.has_previous());
        fixture.wait(SECOND + SECOND / 10);
        assert!(!fixture.has_previous());
        fixture.engine.note_change(&[Scope::Database]);
        fixture.maintain_for_a_second();
        assert_eq!(fixture.engine.validate().len(), 0);
    }
}

#[test]
fn an_explicit_invalidation_or_a_fleet_that_is_behind_ends_the_grace() {
    let endings: [fn(&mut Engine<TestClock>); 5] = [
        |engine| engine.invalidate(&[Scope::Table("any")]),
        |engine| engine.invalidate(&[Scope::Page(1)]),
        |engine| engine.invalidate(&[Scope::Key(key("a"))]),
        |engine| engine.invalidate(&[Scope::Everything]),
        |engine| engine.set_fleet_deadline(Moment::PAST),
    ];
    for end in endings {
        let mut fixture = Fixture::new(4 << 20);
        fixture.put_with_grace(&"old".into(), |_| {});
        fixture.engine.note_change(&[Scope::Database]);
        fixture.engine.invalidate(&[Scope::Page(2), Scope::Tag("other")]);
        assert!(fixture.has_previous());
        end(&mut fixture.engine);
        assert!(!fixture.has_previous());
    }
}

#[test]
fn one_caller_reloads_and_the_others_get_the_previous_value_until_a_load_is_stored() {
    let (mut fixture, get) = (Fixture::new(4 << 20), get_with_lease(key("a")));
    let old = Bytes::from_iter((0..3 * SLICE_BYTES + 5).map(|index| (index % 251) as u8));
    fixture.put_with_grace(&old, |_| {});
    fixture.engine.note_change(&[Scope::Database]);
    for outcome in [Outcome::Overtaken, Outcome::Suspended, Outcome::Stored] {
        let [(loader, _), (other, value)] = [(); 2].map(|()| fixture.previous(&get).unwrap());
        assert!((loader.lease, other.lease, &value) == (Lease::Granted, Lease::HeldByOther, &old));
        let is_down = outcome == Outcome::Suspended;
        fixture.engine.set_database_deadline(if is_down {
            fixture.clock.now()
        } else {
            Moment::NEVER
        });
        if outcome == Outcome::Overtaken {
            fixture.engine.note_change(&[Scope::Database]);
        }
        assert_eq!(
            fixture.put_with_grace(&"new".into(), |put| put.ticket = Some(loader.ticket)),
            outcome
        );
    }
    let Usage { hits, misses, previous_values, .. } = fixture.engine.stats().total;
    assert_eq!([hits, misses, previous_values], [0, 6, 3]);
    assert_eq!((fixture.has_previous(), fixture.get(key("a"))), (false, Some("new".into())));
}

#[test]
fn a_copy_of_a_previous_value_ends_if_the_value_is_replaced() {
    let (mut fixture, mut copy) = (Fixture::new(4 << 20), Vec::new());
    let value = Bytes::from(vec![7; 2 * SLICE_BYTES]);
    fixture.put_with_grace(&value, |_| {});
    fixture.engine.note_change(&[Scope::Database]);
    let previous = fixture.engine.get_previous(&get_with_lease(key("a"))).unwrap();
    assert_eq!(
        fixture.engine.copy_previous(key("a"), &previous, &mut copy),
        CopyProgress::Unfinished
    );
    fixture.put_with_grace(&value, |_| {});
    assert_eq!(fixture.engine.copy_previous(key("a"), &previous, &mut copy), CopyProgress::Gone);
}

#[test]
fn a_revalidated_entry_gets_a_new_grace_at_the_next_change() {
    let mut site = Site::new();
    site.load_with("a", &Query::of_channel("1"), |put| put.options.grace = GRACE);
    for _ in 0..2 {
        site.settle();
        assert_eq!(site.hits(&["a"]), ["a"]);
        site.import(guide([1, 1, 1]));
        assert!(site.fixture.has_previous());
        site.fixture.wait(GRACE);
        assert!(!site.fixture.has_previous());
    }
}

#[test]
fn a_lease_lasts_while_it_is_renewed_up_to_a_limit() {
    let (mut fixture, get) = (Fixture::new(4 << 20), get_with_lease(key("a")));
    let Lookup::Answered(Answer::Miss(ticket, Lease::Granted)) = fixture.engine.get(&get) else {
        panic!("no lease")
    };
    let Lookup::Waiting(waiter) = fixture.engine.get(&get) else { panic!("no wait") };
    assert_eq!(fixture.engine.time_since_renewal(waiter), None);
    for half_seconds in 1..=6 {
        fixture.wait(SECOND / 2);
        let is_held = half_seconds < 6;
        assert_eq!(fixture.engine.renew(key("a"), ticket, SECOND, 3 * SECOND), Ok(is_held));
        assert_eq!(fixture.engine.time_since_renewal(waiter), Some(Duration::ZERO));
        assert_eq!(fixture.engine.take_wakeups().count(), usize::from(!is_held));
        fixture.engine.validate();
    }
}
