//! The model's puts, in every mode. Each must have exactly the outcome that the reference predicts.

use super::*;
use crate::store::SLACK_DIVISOR;

const MAX_SLICED_PUTS: usize = 2;

pub struct Write<'a> {
    pub put: Put<'a>,
    /// The item that the put would store.
    pub item: Item,
    /// How many events came before its value was read.
    pub since: usize,
    pub load: Option<Load>,
    /// The latest CAS id that was given out before the put began.
    cas_id: CasId,
}

impl Write<'_> {
    pub fn is_overtaken_by(&self, event: &Event) -> bool {
        let PutOptions { mode, author, .. } = self.put.options;
        let checks_cas_id =
            matches!(mode, Mode::CompareAndSwap(_) | Mode::UpdateValue(_) | Mode::Touch(_));
        let is_exempt = self.put.ignores_database && author.is_some() && self.put.ticket.is_none();
        event.makes_stale(&self.item)
            && match event {
                Event::Invalidation(Scope::Key(_), _) => !checks_cas_id && !is_exempt,
                Event::Write(_, writer) => {
                    self.put.ticket.is_some() && (author.is_none() || writer.is_none())
                }
                _ => true,
            }
    }
}

impl<'a> Run<'a> {
    /// A put with no lease: by any author, in any mode, and with or without a ticket.
    pub fn put(&mut self) {
        let (key, author) = (self.any_key(), *AUTHORS.choose(&mut self.random).unwrap());
        let cas_id = self
            .reference
            .find(key)
            .map(|item| item.cas_id)
            .filter(|_| self.random.random_bool(0.9));
        let cas_id = cas_id.unwrap_or_default();
        let mode = match self.random.random_range(0..10).max(if author.is_some() { 0 } else { 9 }) {
            0 | 1 => Mode::Add,
            2 => Mode::Replace,
            3 => Mode::CompareAndSwap(cas_id),
            4 => Mode::UpdateValue(cas_id),
            5 => Mode::Touch(cas_id),
            _ => Mode::Set,
        };
        let takes_ticket =
            matches!(mode, Mode::Set | Mode::Add | Mode::Replace) && self.random.random();
        let load =
            self.loads.iter().rfind(|load| takes_ticket && load.ticket.lease.is_none()).cloned();
        self.start_write(key, options_of(author, mode), load);
    }

    pub fn start_write(&mut self, key: KeyRef<'static>, options: PutOptions, load: Option<Load>) {
        let write = self.new_write(key, options, load);
        let (holds_lease, engine) = (self.holds_lease(&write), &mut self.fixture.engine);
        let has_room = self.sliced_puts.len() < MAX_SLICED_PUTS;
        let started = if has_room && self.random.random_bool(0.15) {
            engine.begin_sliced_put(write.put).map(PutProgress::Unfinished)
        } else if has_room {
            engine.start_put(write.put)
        } else {
            return;
        };
        match started.unwrap() {
            PutProgress::Done(outcome) => self.check_outcome(&write, holds_lease, outcome),
            PutProgress::Unfinished(sliced_put) => {
                self.check_room_made(&write, false);
                self.sliced_puts.push((write, sliced_put));
            }
        }
    }

    fn new_write(
        &mut self,
        key: KeyRef<'static>,
        options: PutOptions,
        load: Option<Load>,
    ) -> Write<'a> {
        let Self { random, reference, .. } = self;
        let mut some_names = || {
            let bits = random.random::<u8>() & random.random::<u8>();
            &NAME_SETS[usize::from(bits) % NAME_SETS.len()][..]
        };
        let (tables, tags) = (some_names(), some_names());
        let first = random.random_range(0..ROWS.len() - 2);
        let names_rows = tables.first().is_some_and(|table| table == NAMES[0]);
        let rows = &ROWS[first..][..if names_rows { random.random_range(0..=2) } else { 0 }];
        let span = random.random_bool(0.2).then(|| SECOND / 2 * random.random_range(0..8));
        let mut put = Put {
            ticket: load.as_ref().map(|load| load.ticket),
            tables,
            rows,
            tags,
            lifetime: span.map(Lifetime::For),
            ignores_database: random.random_bool(0.2),
            options,
            ..Put::plain(key, self.values.choose(random).unwrap())
        };
        put.options.ignores_concurrent_deletes = put.ignores_database && options.author.is_some();
        let tick = self.fixture.engine.segment().tick();
        let mut item = Item {
            key,
            value: put.value.clone(),
            tables,
            rows,
            tags,
            expires_at: span.map_or(Moment::NEVER, |span| reference.now.after(span)),
            ignores_database: put.ignores_database,
            tick: put.ticket.map_or(tick, |ticket| ticket.tick),
            cas_id: CasId::default(),
        };
        match (options.mode, reference.find(key).cloned()) {
            (Mode::UpdateValue(_), Some(old)) => item = Item { value: item.value, ..old },
            (Mode::Touch(_), Some(old)) => {
                item = Item { value: item.value, expires_at: item.expires_at, ..old }
            }
            _ => {}
        }
        let since = load.as_ref().map_or(reference.events.len(), |load| load.since);
        let mut write = Write { put, item, since, load, cas_id: self.fixture.engine.last_cas_id };
        let is_own = |event: &Event| matches!(event, Event::Invalidation(Scope::Key(_) | Scope::Everything, author) if *author == options.author);
        let mut overtaking =
            reference.events[since..].iter().filter(|event| write.is_overtaken_by(event));
        if options.author.is_some() && put.ticket.is_some() && overtaking.all(is_own) {
            (write.since, write.item.tick) = (reference.events.len(), tick);
        }
        write
    }

    pub fn advance_put(&mut self) {
        if self.sliced_puts.is_empty() {
            return;
        }
        let (write, mut sliced_put) =
            self.sliced_puts.swap_remove(self.random.random_range(0..self.sliced_puts.len()));
        let holds_lease = self.holds_lease(&write);
        match self.fixture.engine.advance_put(&mut sliced_put) {
            Some(outcome) => {
                self.count(if outcome == Outcome::Stored {
                    "stored in slices"
                } else {
                    "refused between slices"
                });
                self.check_outcome(&write, holds_lease, outcome);
            }
            None => {
                assert_eq!(self.reference.refusal(&write, holds_lease), None);
                self.check_room_made(&write, false);
                self.sliced_puts.push((write, sliced_put));
            }
        }
    }

    fn check_outcome(&mut self, write: &Write<'_>, holds_lease: bool, outcome: Outcome) {
        let (key, PutOptions { mode, author, .. }) = (write.item.key, write.put.options);
        let expected = self.reference.refusal(write, holds_lease).unwrap_or(Outcome::Stored);
        let lacks_room = outcome == Outcome::NoRoom
            && expected == Outcome::Stored
            && !self.sliced_puts.is_empty();
        assert!(outcome == expected || lacks_room, "{outcome:?}, not {expected:?}, for {mode:?}");
        self.count(format!("{outcome:?}"));
        self.check_wakeups(Some((write, holds_lease, outcome)));

        let changes_key = match outcome {
            Outcome::Stored | Outcome::AlreadyExpired => true,
            Outcome::Overtaken => {
                let is_later =
                    self.reference.find(key).is_some_and(|item| item.cas_id.0 > write.cas_id.0);
                let has_newer_value = write.put.ticket.is_none() && is_later;
                author.is_some() && matches!(mode, Mode::Set | Mode::Replace) && !has_newer_value
            }
            Outcome::Suspended => mode == Mode::Set && !write.put.ignores_database,
            Outcome::NoRoom => mode == Mode::Set,
            Outcome::Absent | Outcome::Conflict => false,
        };
        let old = changes_key.then(|| self.reference.remove(key)).flatten();
        if changes_key && write.put.ticket.is_none() && !matches!(mode, Mode::Touch(_)) {
            self.reference.note(Event::Write(key, author));
        }
        if outcome == Outcome::Stored {
            let cas_id = self.fixture.cas_id(key);
            assert!(old.is_none_or(|old| (old.cas_id == cas_id) == matches!(mode, Mode::Touch(_))));
            self.reference.items.insert(0, Item { cas_id, ..write.item.clone() });
        }
        if matches!(outcome, Outcome::Stored | Outcome::NoRoom) {
            self.check_room_made(write, outcome == Outcome::Stored);
        }
    }

    /// Checks the evictions that a put caused. The engine may choose how many entries to evict, but
    /// must evict them in order, and must not leave too much space free.
    fn check_room_made(&mut self, write: &Write<'_>, is_stored: bool) {
        let (key, live) = (write.item.key, self.live_keys());
        assert!(!is_stored || live.contains(&key));
        // While room is made, the key's old value may be moved to the back of the eviction order.
        // Or it may be removed first, if the put's mode does not depend on it.
        if !is_stored && live.first() == Some(&key) {
            let old = self.reference.remove(key).unwrap();
            self.reference.items.insert(0, old);
        } else if write.put.options.mode == Mode::Set && !live.contains(&key) {
            self.reference.remove(key);
        }
        if is_stored && self.sliced_puts.is_empty() && live.len() < self.reference.items.len() {
            let (free_bytes, size) =
                (self.fixture.engine.store.memory().free_bytes as usize, self.size);
            assert!(
                free_bytes < size.memory_bytes / SLACK_DIVISOR as usize + 2 * size.largest_value
            );
        }
        self.reference.items.truncate(live.len());
    }
}
