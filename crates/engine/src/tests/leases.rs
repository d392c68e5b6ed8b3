//! Tests that callers who miss the same key share one load, and that none waits for too long.

use super::*;
use crate::leases::{MAX_LEASES, MAX_WAITERS};

const VALUE: Bytes = Bytes::from_static(b"rows");
const CLAIM: LeaseRequest = LeaseRequest { length: SECOND, owner: Some(Owner(1)) };

impl Fixture {
    fn ask(&mut self, params: &str, lease_request: LeaseRequest, waits: bool) -> Lookup {
        self.engine.get(&Get {
            key: key(params),
            lease_request: Some(lease_request),
            waits,
            max_bytes: 100,
        })
    }

    pub(super) fn lease(&mut self, params: &str) -> Ticket {
        match self.ask(params, CLAIM, true) {
            Lookup::Answered(Answer::Miss(ticket, Lease::Granted)) => ticket,
            other => panic!("{other:?}"),
        }
    }

    fn queue(&mut self, owner: u64) -> WaiterId {
        match self.ask("a", LeaseRequest { owner: Some(Owner(owner)), ..CLAIM }, true) {
            Lookup::Waiting(id) => id,
            other => panic!("{other:?}"),
        }
    }

    /// Sets up one caller that holds the lease on `a`, and three that wait for it.
    fn with_queue() -> (Self, Ticket, [WaiterId; 3]) {
        Self::with_queue_after(|_| {})
    }

    /// Like [`Self::with_queue`], but runs `event` before the three waiters ask.
    fn with_queue_after(event: fn(&mut Self)) -> (Self, Ticket, [WaiterId; 3]) {
        let mut fixture = Self::new(1 << 20);
        let ticket = fixture.lease("a");
        event(&mut fixture);
        let waiters = [2, 3, 4].map(|owner| fixture.queue(owner));
        (fixture, ticket, waiters)
    }

    pub(super) fn put_with(&mut self, ticket: Ticket) -> Outcome {
        self.engine.put(Put { ticket: Some(ticket), ..Put::plain(key("a"), &VALUE) }).unwrap()
    }

    /// The ticket of the one waiter who has taken over.
    fn next_holder(&mut self) -> Ticket {
        match self.wakeups()[..] {
            [(_, Answer::Miss(ticket, Lease::Granted))] => ticket,
            ref other => panic!("{other:?}"),
        }
    }

    fn wakeups(&mut self) -> Vec<(WaiterId, Answer)> {
        self.engine.validate();
        self.engine.take_wakeups().collect()
    }
}

fn lease_of(lookup: Lookup) -> Option<Lease> {
    if let Lookup::Answered(Answer::Miss(_, lease)) = lookup { Some(lease) } else { None }
}

#[test]
fn waiters_get_the_value_and_count_as_hits() {
    let (mut fixture, ticket, waiters) = Fixture::with_queue();
    assert_eq!(lease_of(fixture.ask("a", CLAIM, false)), Some(Lease::HeldByOther));
    assert_eq!(fixture.put_with(ticket), Outcome::Stored);
    assert_eq!(fixture.wakeups(), waiters.map(|id| (id, Answer::Hit(VALUE))));
    let total = fixture.engine.stats().total;
    assert_eq!((total.hits, total.misses), (3, 2));
}

#[test]
fn a_plain_put_overtakes_the_load_that_was_under_way() {
    let (mut fixture, ticket, waiters) = Fixture::with_queue();
    assert_eq!(fixture.put(key("a"), "newer"), Outcome::Stored);
    assert_eq!(fixture.wakeups(), waiters.map(|id| (id, Answer::Hit("newer".into()))));
    assert_eq!(fixture.put_with(ticket), Outcome::Overtaken);
    assert_eq!(fixture.get_both_ways(key("a")), Some("newer".into()));
    assert_eq!(fixture.put_with(fixture.engine.new_ticket()), Outcome::Stored);
}

#[test]
fn however_a_lease_ends_without_a_value_exactly_one_waiter_takes_over() {
    let endings: [fn(&mut Fixture, Ticket); 4] = [
        |fixture, ticket| fixture.engine.release(key("a"), ticket, false).unwrap(),
        |fixture, _| fixture.engine.release_all(Owner(1)),
        |fixture, _| {
            fixture.wait(SECOND);
            fixture.engine.maintain();
        },
        |fixture, ticket| assert_eq!(fixture.put_with(ticket), Outcome::Overtaken),
    ];
    for ending in endings {
        let (mut fixture, first, waiters) =
            Fixture::with_queue_after(|fixture| fixture.engine.invalidate(&[Scope::Everything]));
        ending(&mut fixture, first);
        let [(next_holder, Answer::Miss(second, Lease::Granted))] = fixture.wakeups()[..] else {
            panic!("one waiter takes over");
        };
        assert_eq!(next_holder, waiters[0]);

        // The first holder comes back late, and must not free its successor's lease.
        fixture.engine.release(key("a"), first, false).unwrap();
        fixture.engine.release_all(Owner(1));
        assert_eq!(fixture.wakeups(), []);
        assert_eq!(fixture.put_with(second), Outcome::Stored);
        assert_eq!(fixture.wakeups(), [1, 2].map(|index| (waiters[index], Answer::Hit(VALUE))));
    }
}

#[test]
fn when_waiting_cannot_help_all_are_told_at_once() {
    let endings: [fn(&mut Fixture, Ticket); 3] = [
        |fixture, ticket| fixture.engine.release(key("a"), ticket, true).unwrap(),
        |fixture, _| fixture.engine.stop(),
        |fixture, ticket| assert_eq!(fixture.put_with(ticket), Outcome::Suspended),
    ];
    for ending in endings {
        let (mut fixture, ticket, waiters) =
            Fixture::with_queue_after(|fixture| fixture.engine.set_database_deadline(Moment::PAST));
        ending(&mut fixture, ticket);
        let answers = fixture
            .wakeups()
            .into_iter()
            .map(|(id, answer)| (id, lease_of(Lookup::Answered(answer))));
        assert_eq!(answers.collect::<Vec<_>>(), waiters.map(|id| (id, Some(Lease::Unavailable))));
    }
}

#[test]
fn an_overtaken_value_goes_to_those_who_asked_before_its_first_invalidation() {
    for scope in
        [Scope::Everything, Scope::Table("programme"), Scope::Page(1), Scope::Key(key("a"))]
    {
        let (mut fixture, first, early) = Fixture::with_queue_after(|fixture| {
            fixture.engine.invalidate(&[Scope::Page(9), Scope::Key(key("b"))])
        });
        fixture.engine.invalidate(&[scope]);
        let late = [5, 6].map(|owner| fixture.queue(owner));
        fixture.engine.invalidate(&[scope]);
        assert_eq!(fixture.put_with(first), Outcome::Overtaken);
        let wakeups = fixture.wakeups();
        assert_eq!(wakeups[..3], early.map(|id| (id, Answer::Hit(VALUE))));
        let [(next_holder, Answer::Miss(second, Lease::Granted))] = wakeups[3..] else {
            panic!("{wakeups:?}")
        };
        assert_eq!(next_holder, late[0]);

        // The second load began after the late waiters asked, so its value is correct for them
        // despite any further invalidation.
        fixture.engine.invalidate(&[scope]);
        assert_eq!(fixture.put_with(second), Outcome::Overtaken);
        assert_eq!(fixture.wakeups(), [(late[1], Answer::Hit(VALUE))]);
        assert_eq!(fixture.get_both_ways(key("a")), None);
    }
}

#[test]
fn a_value_that_was_read_during_a_hold_goes_to_nobody_who_asked_after_its_load_began() {
    let mut fixture = Fixture::new(1 << 20);
    fixture.engine.set_held_scopes(&[Scope::Table("programme")]);
    let ticket = fixture.lease("a");
    fixture.queue(2);
    fixture.engine.set_held_scopes(&[]);
    assert_eq!(fixture.put_with(ticket), Outcome::Overtaken);
    fixture.next_holder();
}

#[test]
fn after_two_failed_loads_nobody_waits_until_a_value_comes() {
    let (mut fixture, first, waiters) = Fixture::with_queue();
    fixture.engine.release(key("a"), first, false).unwrap();
    let second = fixture.next_holder();
    fixture.engine.release(key("a"), second, false).unwrap();
    let [
        (_, Answer::Miss(mut ticket, Lease::Granted)),
        (last, Answer::Miss(_, Lease::Unavailable)),
    ] = fixture.wakeups()[..]
    else {
        panic!("one takes over, and the other loads for itself");
    };
    assert_eq!(last, waiters[2]);
    for _ in 0..9 {
        fixture.wait(SECOND / 2);
        for waits in [true, false] {
            assert_eq!(lease_of(fixture.ask("a", CLAIM, waits)), Some(Lease::Unavailable));
        }
        fixture.engine.release(key("a"), ticket, false).unwrap();
        ticket = fixture.lease("a");
    }
    assert_eq!(fixture.put_with(ticket), Outcome::Stored);
    fixture.engine.invalidate(&[Scope::Everything]);
    fixture.lease("a");
    fixture.queue(2);
}

#[test]
fn callers_do_not_queue_while_the_feed_is_behind_and_queue_again_once_it_recovers() {
    let mut fixture = Fixture::new(1 << 20);
    fixture.engine.set_database_deadline(Moment::PAST);
    let first = fixture.lease("a");
    assert_eq!(fixture.put_with(first), Outcome::Suspended);
    let second = fixture.lease("a");
    assert_eq!(lease_of(fixture.ask("a", CLAIM, true)), Some(Lease::Unavailable));
    assert_eq!(fixture.put_with(second), Outcome::Suspended);
    fixture.engine.set_database_deadline(Moment::NEVER);
    fixture.lease("a");
    fixture.queue(2);
}

#[test]
fn a_holder_whose_lease_ran_out_does_not_replace_its_successors_value() {
    let (mut fixture, first, _) = Fixture::with_queue();
    fixture.wait(SECOND);
    fixture.engine.maintain();
    let (ticket, newer) = (Some(fixture.next_holder()), Bytes::from("newer"));
    assert_eq!(
        fixture.engine.put(Put { ticket, ..Put::plain(key("a"), &newer) }),
        Ok(Outcome::Stored)
    );
    assert_eq!(fixture.put_with(first), Outcome::Overtaken);
    assert_eq!(fixture.get_both_ways(key("a")), Some(newer));
}

#[test]
fn a_waiter_that_has_left_does_not_take_over() {
    let (mut fixture, ticket, waiters) = Fixture::with_queue();
    let answer = fixture.engine.stop_waiting(waiters[0]);
    assert!(matches!(answer, Some(Answer::Miss(Ticket { lease: None, .. }, Lease::HeldByOther))));
    fixture.engine.release(key("a"), ticket, false).unwrap();
    assert!(matches!(fixture.wakeups()[..], [(next_holder, _)] if next_holder == waiters[1]));
    assert_eq!(fixture.engine.stop_waiting(waiters[1]), None);
}

#[test]
fn an_expired_lease_goes_to_a_waiter_with_another_owner() {
    let mut fixture = Fixture::new(1 << 20);
    let asked = [1, 1, 2]
        .map(|owner| fixture.ask("a", LeaseRequest { owner: Some(Owner(owner)), ..CLAIM }, true));
    fixture.wait(SECOND);
    fixture.engine.maintain();
    assert!(
        matches!(fixture.wakeups()[..], [(next_holder, _)] if Lookup::Waiting(next_holder) == asked[2])
    );
}

#[test]
fn past_the_limits_callers_load_for_themselves() {
    let mut fixture = Fixture::new(1 << 20);
    let mut granted =
        |params: &str| lease_of(fixture.ask(params, CLAIM, true)) == Some(Lease::Granted);
    assert_eq!(
        (0..MAX_LEASES + 9).filter(|number| granted(&number.to_string())).count(),
        MAX_LEASES
    );
    let waits = (0..MAX_WAITERS + 9).filter(|_| lease_of(fixture.ask("0", CLAIM, true)).is_none());
    assert_eq!(waits.count(), MAX_WAITERS);
    assert_eq!(lease_of(fixture.ask("0", CLAIM, true)), Some(Lease::Unavailable));

    let mut fixture = Fixture::new(1 << 20);
    let long = |number: usize| format!("{number:016384}");
    let granted = (0..600).filter(|&number| {
        lease_of(fixture.ask(&long(number), CLAIM, true)) == Some(Lease::Granted)
    });
    assert_eq!(granted.count(), 512);
}
