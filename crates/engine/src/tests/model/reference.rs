//! The reference implementation: the cache as a list of items and a history of events, with no
//! stamps, hashes or limits.

use epg_cache_arena::Tick;

use super::*;

#[derive(Clone)]
pub struct Item {
    pub key: KeyRef<'static>,
    pub value: Bytes,
    pub tables: &'static [String],
    pub rows: &'static [Rows],
    pub tags: &'static [String],
    pub expires_at: Moment,
    pub ignores_database: bool,
    pub tick: Tick,
    pub cas_id: CasId,
}

/// Whether a change to some rows of a table concerns an entry that has read others of it.
fn overlap(read: &Rows, changed: &Rows) -> bool {
    let shares_value =
        changed.values.is_empty() || changed.values.iter().any(|value| read.values.contains(value));
    read.window.overlaps(changed.window)
        && (read.values.is_empty() || read.column == changed.column && shares_value)
}

impl Item {
    fn narrows(&self, table: &str) -> bool {
        !self.ignores_database && self.rows.iter().any(|rows| rows.table == table)
    }

    fn is_covered_by(&self, scope: &Scope<'_>) -> bool {
        match *scope {
            Scope::Everything => true,
            Scope::Database => !self.ignores_database,
            Scope::Page(id) => self.key.function.page_id == id,
            Scope::Function(function) => self.key.function == function,
            Scope::Table(name) => {
                !self.ignores_database
                    && (self.tables.is_empty() || self.tables.iter().any(|table| table == name))
            }
            Scope::Rows(changed) if self.narrows(&changed.table) => {
                self.rows.iter().any(|read| read.table == changed.table && overlap(read, changed))
            }
            Scope::Rows(changed) => self.is_covered_by(&Scope::Table(&changed.table)),
            Scope::Tag(name) => self.tags.iter().any(|tag| tag == name),
            Scope::Key(key) => self.key == key,
        }
    }

    /// Returns the held scopes that cover this item. For an item that names no table, all held
    /// tables count as the same scope.
    pub fn holds(&self, held: &[Scope<'static>]) -> Vec<Scope<'static>> {
        let normalise = |&scope: &Scope<'static>| match scope {
            Scope::Table(_) | Scope::Rows(_) if self.tables.is_empty() => Scope::Table("any"),
            Scope::Rows(rows) if !self.narrows(&rows.table) => Scope::Table(&rows.table),
            other => other,
        };
        let mut own =
            Vec::from_iter(held.iter().filter(|scope| self.is_covered_by(scope)).map(normalise));
        own.dedup();
        own
    }
}

pub enum Event {
    Invalidation(Scope<'static>, Option<Owner>),
    Hold {
        before: Vec<Scope<'static>>,
        after: Vec<Scope<'static>>,
    },
    /// A put without a ticket.
    Write(KeyRef<'static>, Option<Owner>),
}

impl Event {
    /// Whether this event may make the item stale, if its value was read before the event.
    pub fn makes_stale(&self, item: &Item) -> bool {
        match self {
            Self::Invalidation(scope, _) => item.is_covered_by(scope),
            Self::Hold { before, after } => item.holds(before) != item.holds(after),
            Self::Write(key, _) => item.key == *key,
        }
    }
}

pub struct Reference {
    /// The most recently used first.
    pub items: Vec<Item>,
    pub events: Vec<Event>,
    pub held: Vec<Scope<'static>>,
    pub now: Moment,
    pub alive_until: Moment,
    pub fresh_until: Moment,
    pub in_fleet_until: Moment,
}

impl Reference {
    pub fn new() -> Self {
        let now = Moment::default();
        Self {
            items: Vec::new(),
            events: Vec::new(),
            held: Vec::new(),
            now,
            alive_until: now.after(LIVENESS_PERIOD),
            fresh_until: Moment::NEVER,
            in_fleet_until: Moment::NEVER,
        }
    }

    pub fn note(&mut self, event: Event) {
        self.items.retain(|item| !event.makes_stale(item));
        self.events.push(event);
    }

    pub fn deadlines_valid(&self, ignores_database: bool) -> bool {
        let fresh_until = if ignores_database { Moment::NEVER } else { self.fresh_until };
        self.now < self.alive_until.min(self.in_fleet_until).min(fresh_until)
    }

    pub fn find(&self, key: KeyRef<'_>) -> Option<&Item> {
        self.items.iter().find(|item| item.key == key)
    }

    pub fn remove(&mut self, key: KeyRef<'_>) -> Option<Item> {
        self.items.extract_if(.., |item| item.key == key).next()
    }

    pub fn read(&mut self, key: KeyRef<'_>) -> Option<Bytes> {
        self.find(key).filter(|item| self.deadlines_valid(item.ignores_database))?;
        let item = self.remove(key)?;
        self.items.insert(0, item);
        Some(self.items[0].value.clone())
    }

    /// Returns the reason why a put may not be stored now, or `None` if it may.
    pub fn refusal(&self, write: &Write<'_>, holds_lease: bool) -> Option<Outcome> {
        let (item, old) = (&write.item, self.find(write.item.key));
        match (write.put.options.mode, old) {
            (Mode::Set, _) | (Mode::Add, None) => {}
            (_, None) => return Some(Outcome::Absent),
            (_, Some(old)) if !self.deadlines_valid(old.ignores_database) => {
                return Some(Outcome::Suspended);
            }
            (Mode::Replace, _) => {}
            (Mode::UpdateValue(cas_id), Some(old))
                if cas_id == old.cas_id && item.expires_at == old.expires_at => {}
            (Mode::CompareAndSwap(cas_id) | Mode::Touch(cas_id), Some(old))
                if cas_id == old.cas_id => {}
            _ => return Some(Outcome::Conflict),
        }
        let has_lost_lease =
            write.put.ticket.is_some_and(|ticket| ticket.lease.is_some()) && !holds_lease;
        if !self.deadlines_valid(item.ignores_database) {
            Some(Outcome::Suspended)
        } else if self.events[write.since..].iter().any(|event| write.is_overtaken_by(event))
            || has_lost_lease && old.is_some_and(|successor| successor.tick > item.tick)
        {
            Some(Outcome::Overtaken)
        } else if !item.holds(&self.held).is_empty() {
            Some(Outcome::Suspended)
        } else {
            (item.expires_at <= self.now).then_some(Outcome::AlreadyExpired)
        }
    }
}
