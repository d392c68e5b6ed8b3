//! The model's leases and waits. A waiter must get a value if and only if that value was correct
//! when the waiter asked, and must never wait for more than two loads.

use epg_cache_arena::LeaseId;

use super::*;

const OWNERS: u64 = 3;
const MAX_LOADS: usize = 12;

/// A caller that has a ticket, and may put with it at any time.
#[derive(Clone)]
pub struct Load {
    key: KeyRef<'static>,
    pub ticket: Ticket,
    /// How many events came before the ticket.
    pub since: usize,
    step: usize,
    held: Vec<Scope<'static>>,
}

pub struct Waiter {
    id: WaiterId,
    key: KeyRef<'static>,
    /// How many events came before the waiter asked.
    since: usize,
    step: usize,
    were_deadlines_valid: bool,
    /// The leases that the waiter has been queued behind.
    leases: Vec<LeaseId>,
}

impl Run<'_> {
    fn holder(&self, key: KeyRef<'_>) -> Option<LeaseId> {
        let engine = &self.fixture.engine;
        engine.leases.holder(engine.scopes.digest(key), key).map(|grant| grant.id)
    }

    pub fn holds_lease(&self, Write { put, .. }: &Write<'_>) -> bool {
        put.ticket
            .and_then(|ticket| ticket.lease)
            .is_some_and(|id| self.holder(put.key) == Some(id))
    }

    fn begin_load(&mut self, key: KeyRef<'static>, ticket: Ticket) {
        let (since, held) = (self.reference.events.len(), self.reference.held.clone());
        self.loads.push(Load { key, ticket, since, step: self.step, held });
        if self.loads.len() > MAX_LOADS {
            // Forget the oldest load, as if its caller had hung.
            self.loads.remove(0);
        }
    }

    pub fn take_ticket(&mut self) {
        let key = self.any_key();
        self.begin_load(key, self.fixture.engine.new_ticket());
    }

    pub fn ask(&mut self) {
        let (key, owner) = (self.any_key(), Some(Owner(self.random.random_range(1..=OWNERS))));
        let lease_request =
            self.random.random_bool(0.9).then_some(LeaseRequest { length: SECOND, owner });
        let get =
            Get { key, lease_request, waits: self.random.random_bool(0.9), max_bytes: usize::MAX };
        self.fixture.engine.end_overdue_leases();
        self.check_wakeups(None);
        // A lease that was just passed on began before this call.
        self.step += 1;
        let holder = self.holder(key);
        match self.fixture.engine.get(&get) {
            Lookup::Answered(Answer::Hit(value)) => self.check_read(key, Some(value)),
            Lookup::Answered(Answer::Miss(ticket, lease)) => {
                self.check_read(key, None);
                assert_eq!(lease == Lease::Granted, lease_request.is_some() && holder.is_none());
                if lease == Lease::Granted {
                    self.begin_load(key, ticket);
                }
            }
            Lookup::Waiting(id) => {
                assert_eq!(self.reference.read(key), None);
                let (since, were_deadlines_valid) =
                    (self.reference.events.len(), self.reference.deadlines_valid(false));
                self.waiters.push(Waiter {
                    id,
                    key,
                    since,
                    step: self.step,
                    were_deadlines_valid,
                    leases: Vec::new(),
                });
            }
            Lookup::Answered(Answer::TooLarge(_)) => unreachable!("any size is taken"),
        }
    }

    pub fn end_load(&mut self) {
        if self.loads.is_empty() {
            return;
        }
        let load = self.loads.remove(self.random.random_range(0..self.loads.len()));
        match self.random.random_range(0..20) {
            0 => self.fixture.engine.release_all(Owner(self.random.random_range(1..=OWNERS))),
            choice @ 1..5 => {
                self.fixture.engine.release(load.key, load.ticket, choice == 1).unwrap()
            }
            _ => self.start_write(load.key, PutOptions::default(), Some(load)),
        }
    }

    pub fn cancel_wait(&mut self) {
        if let Some(waiter) = self.waiters.pop() {
            let answer = self.fixture.engine.stop_waiting(waiter.id);
            assert!(matches!(answer, Some(Answer::Miss(_, Lease::HeldByOther))));
            self.misses += 1;
        }
    }

    /// Whether a query of the waiter's own could have given this value.
    fn is_correct_for(&self, waiter: &Waiter, Write { item, load, .. }: &Write<'_>) -> bool {
        let load = load.as_ref().expect("a lease holder has a ticket");
        waiter.step < load.step
            || waiter.were_deadlines_valid
                && item.expires_at > self.reference.now
                && item.holds(&load.held).is_empty()
                && !self.reference.events[load.since..waiter.since]
                    .iter()
                    .any(|event| event.makes_stale(item))
    }

    /// Checks the answers that waiters got. If a put has just ended, `put` holds that put, whether
    /// it held the lease, and its outcome.
    pub fn check_wakeups(&mut self, put: Option<(&Write<'_>, bool, Outcome)>) {
        let mut wakeups: Vec<_> = self.fixture.engine.take_wakeups().collect();
        for mut waiter in std::mem::take(&mut self.waiters) {
            let expected = put.filter(|(write, ..)| write.item.key == waiter.key).and_then(
                |(write, holds_lease, outcome)| {
                    let is_shared = outcome != Outcome::Stored
                        && holds_lease
                        && self.is_correct_for(&waiter, write);
                    if outcome != Outcome::Stored && holds_lease {
                        self.count(if is_shared {
                            "shared though not stored"
                        } else {
                            "too late to share"
                        });
                    }
                    (outcome == Outcome::Stored || is_shared).then(|| write.item.value.clone())
                },
            );
            let answer = wakeups.extract_if(.., |(id, _)| *id == waiter.id).next();
            match answer.map(|(_, answer)| answer) {
                Some(Answer::Hit(value)) => {
                    assert!(
                        expected == Some(value),
                        "a waiter got a value that was not right for it"
                    );
                    self.hits += 1;
                    continue;
                }
                Some(Answer::Miss(ticket, lease)) => {
                    self.misses += 1;
                    match lease {
                        Lease::Granted => self.begin_load(waiter.key, ticket),
                        _ => self.count("dismissed"),
                    }
                }
                Some(Answer::TooLarge(_)) => unreachable!("the engine hands over any size"),
                None => {
                    let lease = self.holder(waiter.key).expect("a load to wait for");
                    if !waiter.leases.contains(&lease) {
                        waiter.leases.push(lease);
                        assert!(waiter.leases.len() <= 2, "a waiter is queued behind a third load");
                        self.count(["waited once", "waited twice"][waiter.leases.len() - 1]);
                    }
                    self.waiters.push(waiter);
                }
            }
            assert!(expected.is_none(), "a waiter did not get a value that was right for it");
        }
        assert_eq!(wakeups, []);
    }
}
