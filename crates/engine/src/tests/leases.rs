//! One load for each miss.

use super::*;
use crate::leases::{MAX_LEASES, MAX_WAITERS};

const VALUE: Bytes = Bytes::from_static(b"rows");
const CLAIM: Claim = Claim { length: SECOND, owner: Some(Owner(1)) };

impl Rig {
    fn ask(&mut self, params: &str, claim: Claim, waits: bool) -> Lookup {
        self.engine.get(&Get { key: key(params), claim: Some(claim), waits, max_bytes: 100 })
    }

    pub(super) fn lease(&mut self, params: &str) -> Ticket {
        match self.ask(params, CLAIM, true) {
            Lookup::Answered(Answer::Miss(ticket, Lease::Granted)) => ticket,
            other => panic!("{other:?}"),
        }
    }

    fn queue(&mut self, owner: u64) -> WaiterId {
        match self.ask("a", Claim { owner: Some(Owner(owner)), ..CLAIM }, true) {
            Lookup::Waiting(id) => id,
            other => panic!("{other:?}"),
        }
    }

    /// One caller with the lease on `a`, and three behind it.
    fn with_queue() -> (Self, Ticket, [WaiterId; 3]) {
        Self::with_queue_after(|_| {})
    }

    /// The three ask after the event.
    fn with_queue_after(event: fn(&mut Self)) -> (Self, Ticket, [WaiterId; 3]) {
        let mut rig = Self::new(1 << 20);
        let ticket = rig.lease("a");
        event(&mut rig);
        let waiters = [2, 3, 4].map(|owner| rig.queue(owner));
        (rig, ticket, waiters)
    }

    pub(super) fn put_with(&mut self, ticket: Ticket) -> Outcome {
        self.engine.put(Put { ticket: Some(ticket), ..Put::plain(key("a"), &VALUE) }).unwrap()
    }

    /// The ticket of the one waiter who has taken over.
    fn heir(&mut self) -> Ticket {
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
    let (mut rig, ticket, waiters) = Rig::with_queue();
    assert_eq!(lease_of(rig.ask("a", CLAIM, false)), Some(Lease::HeldByOther));
    assert_eq!(rig.put_with(ticket), Outcome::Stored);
    assert_eq!(rig.wakeups(), waiters.map(|id| (id, Answer::Hit(VALUE))));
    let total = rig.engine.stats().total;
    assert_eq!((total.hits, total.misses), (3, 2));
}

#[test]
fn a_plain_put_overtakes_the_load_that_was_under_way() {
    let (mut rig, ticket, waiters) = Rig::with_queue();
    assert_eq!(rig.put(key("a"), "newer"), Outcome::Stored);
    assert_eq!(rig.wakeups(), waiters.map(|id| (id, Answer::Hit("newer".into()))));
    assert_eq!(rig.put_with(ticket), Outcome::Overtaken);
    assert_eq!(rig.get_both_ways(key("a")), Some("newer".into()));
    assert_eq!(rig.put_with(rig.engine.new_ticket()), Outcome::Stored);
}

#[test]
fn however_a_lease_ends_without_a_value_exactly_one_waiter_takes_over() {
    let endings: [fn(&mut Rig, Ticket); 4] = [
        |rig, ticket| rig.engine.release(key("a"), ticket, false).unwrap(),
        |rig, _| rig.engine.release_all(Owner(1)),
        |rig, _| {
            rig.wait(SECOND);
            rig.engine.maintain();
        },
        |rig, ticket| assert_eq!(rig.put_with(ticket), Outcome::Overtaken),
    ];
    for ending in endings {
        let (mut rig, first, waiters) =
            Rig::with_queue_after(|rig| rig.engine.invalidate(&[Scope::Everything]));
        ending(&mut rig, first);
        let [(heir, Answer::Miss(second, Lease::Granted))] = rig.wakeups()[..] else {
            panic!("one waiter takes over");
        };
        assert_eq!(heir, waiters[0]);

        // The first holder comes back late, and must not free its successor's lease.
        rig.engine.release(key("a"), first, false).unwrap();
        rig.engine.release_all(Owner(1));
        assert_eq!(rig.wakeups(), []);
        assert_eq!(rig.put_with(second), Outcome::Stored);
        assert_eq!(rig.wakeups(), [1, 2].map(|index| (waiters[index], Answer::Hit(VALUE))));
    }
}

#[test]
fn when_waiting_cannot_help_all_are_told_at_once() {
    let endings: [fn(&mut Rig, Ticket); 3] = [
        |rig, ticket| rig.engine.release(key("a"), ticket, true).unwrap(),
        |rig, _| rig.engine.stop(),
        |rig, ticket| assert_eq!(rig.put_with(ticket), Outcome::Suspended),
    ];
    for ending in endings {
        let (mut rig, ticket, waiters) =
            Rig::with_queue_after(|rig| rig.engine.set_fresh_until(Moment::PAST));
        ending(&mut rig, ticket);
        let told = rig.wakeups().into_iter().map(|(id, it)| (id, lease_of(Lookup::Answered(it))));
        assert_eq!(told.collect::<Vec<_>>(), waiters.map(|id| (id, Some(Lease::Unavailable))));
    }
}

#[test]
fn an_overtaken_value_goes_to_those_who_asked_before_its_first_invalidation() {
    for scope in
        [Scope::Everything, Scope::Table("programme"), Scope::Page(1), Scope::Key(key("a"))]
    {
        let (mut rig, first, early) = Rig::with_queue_after(|rig| {
            rig.engine.invalidate(&[Scope::Page(9), Scope::Key(key("b"))])
        });
        rig.engine.invalidate(&[scope]);
        let late = [5, 6].map(|owner| rig.queue(owner));
        rig.engine.invalidate(&[scope]);
        assert_eq!(rig.put_with(first), Outcome::Overtaken);
        let wakeups = rig.wakeups();
        assert_eq!(wakeups[..3], early.map(|id| (id, Answer::Hit(VALUE))));
        let [(heir, Answer::Miss(second, Lease::Granted))] = wakeups[3..] else {
            panic!("{wakeups:?}")
        };
        assert_eq!(heir, late[0]);

        // The second load began after they asked, so it is right for them whatever comes.
        rig.engine.invalidate(&[scope]);
        assert_eq!(rig.put_with(second), Outcome::Overtaken);
        assert_eq!(rig.wakeups(), [(late[1], Answer::Hit(VALUE))]);
        assert_eq!(rig.get_both_ways(key("a")), None);
    }
}

#[test]
fn a_value_that_was_read_during_a_hold_goes_to_nobody_who_asked_after_its_load_began() {
    let mut rig = Rig::new(1 << 20);
    rig.engine.hold(&[Scope::Table("programme")]);
    let ticket = rig.lease("a");
    rig.queue(2);
    rig.engine.hold(&[]);
    assert_eq!(rig.put_with(ticket), Outcome::Overtaken);
    rig.heir();
}

#[test]
fn after_two_failed_loads_nobody_waits_until_a_value_comes() {
    let (mut rig, first, waiters) = Rig::with_queue();
    rig.engine.release(key("a"), first, false).unwrap();
    let second = rig.heir();
    rig.engine.release(key("a"), second, false).unwrap();
    let [
        (_, Answer::Miss(mut ticket, Lease::Granted)),
        (last, Answer::Miss(_, Lease::Unavailable)),
    ] = rig.wakeups()[..]
    else {
        panic!("one takes over, and the other loads for itself");
    };
    assert_eq!(last, waiters[2]);
    for _ in 0..9 {
        rig.wait(SECOND / 2);
        for waits in [true, false] {
            assert_eq!(lease_of(rig.ask("a", CLAIM, waits)), Some(Lease::Unavailable));
        }
        rig.engine.release(key("a"), ticket, false).unwrap();
        ticket = rig.lease("a");
    }
    assert_eq!(rig.put_with(ticket), Outcome::Stored);
    rig.engine.invalidate(&[Scope::Everything]);
    rig.lease("a");
    rig.queue(2);
}

#[test]
fn nobody_waits_behind_a_load_while_the_feed_is_away_and_all_do_once_it_is_back() {
    let mut rig = Rig::new(1 << 20);
    rig.engine.set_fresh_until(Moment::PAST);
    let first = rig.lease("a");
    assert_eq!(rig.put_with(first), Outcome::Suspended);
    let second = rig.lease("a");
    assert_eq!(lease_of(rig.ask("a", CLAIM, true)), Some(Lease::Unavailable));
    assert_eq!(rig.put_with(second), Outcome::Suspended);
    rig.engine.set_fresh_until(Moment::NEVER);
    rig.lease("a");
    rig.queue(2);
}

#[test]
fn a_holder_whose_lease_ran_out_does_not_replace_its_successors_value() {
    let (mut rig, first, _) = Rig::with_queue();
    rig.wait(SECOND);
    rig.engine.maintain();
    let (ticket, newer) = (Some(rig.heir()), Bytes::from("newer"));
    assert_eq!(rig.engine.put(Put { ticket, ..Put::plain(key("a"), &newer) }), Ok(Outcome::Stored));
    assert_eq!(rig.put_with(first), Outcome::Overtaken);
    assert_eq!(rig.get_both_ways(key("a")), Some(newer));
}

#[test]
fn a_waiter_that_has_left_does_not_take_over() {
    let (mut rig, ticket, waiters) = Rig::with_queue();
    let answer = rig.engine.stop_waiting(waiters[0]);
    assert!(matches!(answer, Some(Answer::Miss(Ticket { lease: None, .. }, Lease::HeldByOther))));
    rig.engine.release(key("a"), ticket, false).unwrap();
    assert!(matches!(rig.wakeups()[..], [(heir, _)] if heir == waiters[1]));
    assert_eq!(rig.engine.stop_waiting(waiters[1]), None);
}

#[test]
fn a_frozen_stream_does_not_inherit_its_own_lease() {
    let mut rig = Rig::new(1 << 20);
    let asked =
        [1, 1, 2].map(|owner| rig.ask("a", Claim { owner: Some(Owner(owner)), ..CLAIM }, true));
    rig.wait(SECOND);
    rig.engine.maintain();
    assert!(matches!(rig.wakeups()[..], [(heir, _)] if Lookup::Waiting(heir) == asked[2]));
}

#[test]
fn past_the_limits_callers_load_for_themselves() {
    let mut rig = Rig::new(1 << 20);
    let mut granted = |params: &str| lease_of(rig.ask(params, CLAIM, true)) == Some(Lease::Granted);
    assert_eq!((0..MAX_LEASES + 9).filter(|it| granted(&it.to_string())).count(), MAX_LEASES);
    let waits = (0..MAX_WAITERS + 9).filter(|_| lease_of(rig.ask("0", CLAIM, true)).is_none());
    assert_eq!(waits.count(), MAX_WAITERS);
    assert_eq!(lease_of(rig.ask("0", CLAIM, true)), Some(Lease::Unavailable));

    let mut rig = Rig::new(1 << 20);
    let long = |number: usize| format!("{number:016384}");
    let granted =
        (0..600).filter(|&it| lease_of(rig.ask(&long(it), CLAIM, true)) == Some(Lease::Granted));
    assert_eq!(granted.count(), 512);
}
