//! What a restart restores.

use super::{database::*, *};

/// What one engine leaves for the next.
pub struct SavedState {
    hash_key: [u8; 16],
    pub entries: Vec<SavedEntry>,
}

impl Fixture {
    pub fn stop_and_save(&mut self) -> SavedState {
        let mut entries = Vec::new();
        self.engine.stop();
        let Ok(()) = self.engine.save(|entry| {
            entries.push(entry.clone());
            Ok::<_, std::convert::Infallible>(())
        });
        SavedState { hash_key: self.engine.hash_key(), entries }
    }

    /// Starts a successor, whose hashes and stamps differ.
    pub fn after(state: &SavedState, memory_bytes: usize, policy: Policy) -> Self {
        let instance = InstanceId(u128::from_be_bytes(state.hash_key));
        let mut fixture = Self::start(MemoryPlan::new(memory_bytes, policy).unwrap(), instance);
        fixture.engine.begin_restore(&state.hash_key);
        fixture.engine.note_change(&[Scope::Table("named first")]);
        fixture
    }

    pub fn restore(&mut self, entry: &SavedEntry) -> RestoreOutcome {
        let mut restore = Restore::new(entry);
        std::iter::repeat_with(|| self.engine.advance_restore(&mut restore))
            .flatten()
            .next()
            .unwrap()
    }

    fn restore_all(&mut self, state: &SavedState) {
        state.entries.iter().for_each(|entry| _ = self.restore(entry));
        self.engine.end_restore();
    }

    fn put_exempt(&mut self, name: &str, value: impl Into<Bytes>) {
        let (tags, value) = ([name.to_owned()], value.into());
        let put = Put { ignores_database: true, tags: &tags, ..Put::plain(key(name), &value) };
        assert_eq!(self.engine.put(put), Ok(Outcome::Stored));
    }

    fn params_in_order(&self) -> Vec<Vec<u8>> {
        self.engine.validate().iter().map(|entry| entry.params()).collect()
    }
}

#[test]
fn only_the_entries_that_can_be_proved_current_hit_after_a_restart() {
    let mut site = Site::new();
    site.load_with("join", &Query::of_tables(&[TABLES[0], TABLES[2]]), |_| {});
    site.load_with("no table", &Query::default(), |put| put.options.grace = SECOND);
    site.load_with("exempt", &Query::default(), |put| put.ignores_database = true);
    site.load_channels(&["1", "2"]);
    site.load_with("unconfirmed", &Query::of_channel("1"), |_| {});
    let (all, state) =
        (["1", "2", "exempt", "join", "no table", "unconfirmed"], site.fixture.stop_and_save());
    site.database.commit(guide([1, 2, 1]));
    for connects_first in [true, false] {
        site.fixture = Fixture::after(&state, 8 << 20, Policy::Lru);
        if connects_first {
            site.database.reconnect(&mut site.fixture.engine);
        }
        site.fixture.restore_all(&state);
        assert_eq!(site.hits(&all), ["exempt"]);
        site.database.reconnect(&mut site.fixture.engine);
        site.settle();
        assert_eq!(site.hits(&all), ["1", "exempt"]);
        site.database.commit(guide([3, 2, 1]));
        site.database.heartbeat(&mut site.fixture.engine);
        assert_eq!(site.hits(&all), ["exempt"]);
        site.database.commit(guide([1, 2, 1]));
    }
}

#[test]
fn the_entries_of_a_table_that_is_no_longer_compared_go() {
    let mut site = Site::new();
    site.load_channels(&["1"]);
    let state = site.fixture.stop_and_save();
    let mut fixture = Fixture::after(&state, 4 << 20, Policy::Lru);
    assert_eq!(fixture.restore(&state.entries[0]), RestoreOutcome::Restored);
    fixture.engine.compare_tables(&[]);
    fixture.maintain_for_a_second();
    assert_eq!(fixture.restore(&state.entries[0]), RestoreOutcome::Stale);
    assert_eq!(fixture.engine.validate().len(), 0);
}

#[test]
fn an_entry_keeps_its_expiry_its_tags_its_flags_and_its_cas_id() {
    let (mut fixture, tags, value) = (Fixture::new(4 << 20), ["tag".to_owned()], "v".into());
    let options = PutOptions { flags: 7, ..PutOptions::default() };
    for (name, lifetime) in [("a", Some(Lifetime::For(10 * SECOND))), ("b", None)] {
        let put = Put {
            ignores_database: true,
            tags: &tags,
            lifetime,
            options,
            ..Put::plain(key(name), &value)
        };
        fixture.engine.put(put).unwrap();
    }
    fixture.wait(4 * SECOND);
    let (item_meta, state) = (fixture.engine.validate()[0].item_meta(), fixture.stop_and_save());
    fixture = Fixture::after(&state, 4 << 20, Policy::Lru);
    fixture.restore_all(&state);
    assert_eq!(fixture.engine.validate()[0].item_meta(), item_meta);
    fixture.put(key("c"), "");
    assert!(fixture.cas_id(key("c")).0 > item_meta.cas_id.0);
    for is_cached in [true, false] {
        fixture.wait(3 * SECOND);
        assert_eq!(fixture.get(key("a")).is_some(), is_cached);
    }
    assert_eq!(fixture.get(key("b")), Some(value));
    fixture.engine.invalidate(&[Scope::Tag("tag")]);
    assert_eq!(fixture.get(key("b")), None);
}

#[test]
fn the_eviction_order_stays_and_a_smaller_cache_gets_the_most_valuable_entries() {
    for (old, new) in [Policy::Lru, Policy::Adaptive]
        .map(|policy| (policy, policy))
        .into_iter()
        .chain([(Policy::Lru, Policy::Adaptive), (Policy::Adaptive, Policy::Lru)])
    {
        let mut fixture = Fixture::with_policy(4 << 20, old);
        for number in 0..900 {
            fixture.put_exempt(&number.to_string(), vec![0; 9000]);
            fixture.get(key(&(number * 7 % (number + 1)).to_string()));
        }
        let state = fixture.stop_and_save();
        let order = fixture.params_in_order();
        for memory_bytes in [8 << 20, 2 << 20] {
            let mut successor = Fixture::after(&state, memory_bytes, new);
            successor.restore_all(&state);
            let restored = successor.params_in_order();
            assert_eq!(restored.len() == order.len(), memory_bytes > 4 << 20);
            assert!(
                restored.len() > 150
                    && restored.iter().all(|params| order[..restored.len()].contains(params))
            );
            // Between the adaptive policy's classes, the order is kept to within a unit of time.
            let place = |params| order.iter().position(|other| other == params).unwrap();
            let slack = if (old, new) == (Policy::Adaptive, Policy::Adaptive) { 20 } else { 0 };
            assert!(
                restored
                    .iter()
                    .enumerate()
                    .all(|(index, params)| place(params).abs_diff(index) <= slack)
            );
        }
    }
}

#[test]
fn whatever_happens_to_a_key_before_or_while_it_is_restored_wins() {
    let mut fixture = Fixture::new(4 << 20);
    fixture.put_exempt("a", vec![0; 3 * SLICE_BYTES]);
    let state = fixture.stop_and_save();
    let events: [fn(&mut Fixture); 6] = [
        |fixture| fixture.engine.invalidate(&[Scope::Key(key("a"))]),
        |fixture| fixture.engine.invalidate(&[Scope::Tag("a")]),
        |fixture| fixture.engine.invalidate(&[Scope::Page(1)]),
        |fixture| fixture.engine.invalidate(&[Scope::Everything]),
        |fixture| fixture.engine.discard(key("a")),
        |fixture| {
            let (ticket, lifetime) =
                (Some(fixture.engine.new_ticket()), Some(Lifetime::For(SECOND / 2)));
            fixture
                .engine
                .put(Put { ticket, lifetime, ..Put::plain(key("a"), &"new".into()) })
                .unwrap();
            fixture.maintain_for_a_second();
        },
    ];
    for (event, slices_before) in events.into_iter().flat_map(|event| [(event, 0), (event, 2)]) {
        let mut fixture = Fixture::after(&state, 4 << 20, Policy::Lru);
        let mut restore = Restore::new(&state.entries[0]);
        (0..slices_before)
            .for_each(|_| assert_eq!(fixture.engine.advance_restore(&mut restore), None));
        event(&mut fixture);
        assert_eq!(fixture.engine.advance_restore(&mut restore), Some(RestoreOutcome::Stale));
        assert_eq!(fixture.engine.stats().memory.used_bytes, 0);
    }
}
