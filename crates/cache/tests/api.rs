//! The public API, called as a port would call it, with no socket and no protocol.

use std::{future, sync::Arc, time::Duration};

use bytes::Bytes;
use epg_cache_arena::{Function, ItemMeta, KeyRef, Sink};
use epg_cache_cache::*;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

const KEY: KeyRef<'_> = KeyRef { function: Function { page_id: 0, func_id: 0 }, params: b"a" };
/// More than one slice, so it is copied and stored outside the lock.
const LARGE: usize = 300 << 10;

/// No database, and a fleet's log that is a list.
#[derive(Default)]
struct Published(Mutex<Vec<Invalidation>>);

impl Upstream for Published {
    fn resolve(&self, _: &[String], _: &[Rows]) -> Result<Resolution, ResolveError> {
        Ok(Resolution::AsNamed)
    }

    fn check_rows(&self, _: &[Rows]) -> Result<(), ResolveError> {
        Ok(())
    }

    fn changed_by(&self, tables: &[String], rows: &[Rows]) -> Resolved {
        Resolved { tables: tables.to_vec(), rows: rows.to_vec(), is_any_table: false }
    }

    fn publish<'a>(&'a self, invalidation: &'a Invalidation) -> BoxFuture<'a, Result<(), String>> {
        self.0.lock().push(invalidation.clone());
        Box::pin(future::ready(Ok(())))
    }

    fn sync(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(future::ready(Ok(())))
    }

    fn problem(&self) -> Option<String> {
        None
    }
}

struct Fixture {
    cache: Cache,
    keyspace: Arc<Keyspace>,
    published: Arc<Published>,
    _maintenance: Maintenance,
}

impl Fixture {
    fn new() -> Self {
        let (local, hint_file) = LocalCache::create(8 << 20, Policy::Lru).unwrap();
        let _maintenance = Maintenance::start(local.clone(), hint_file).unwrap();
        let published = Arc::new(Published::default());
        let cache = Cache::new(local, published.clone(), 1 << 20);
        let keyspace = Keyspace::new(cache.clone(), KeyRules::default(), false, drop);
        Self { cache, keyspace, published, _maintenance }
    }

    fn connect(&self) -> Connection {
        self.keyspace.connect(cause())
    }

    async fn put(&self, bytes: usize) {
        let outcome = self.cache.put(Put::plain(KEY, &vec![7; bytes].into())).await;
        assert_eq!(outcome.unwrap(), Outcome::Stored);
    }
}

fn cause() -> Cause {
    Cause { source: Source::Memcached, who: "a test".into() }
}

#[tokio::test]
async fn an_update_of_a_bystander_succeeds() {
    let fixture = Fixture::new();
    let rows = |minute: i64| {
        let window = Window::spanning(60_000 * minute, 60_000 * minute);
        vec![Rows { table: "slot".into(), column: "id".into(), values: vec!["1".into()], window }]
    };
    // The first invalidation waits for a predecessor's readers.
    fixture.cache.sync().await.unwrap();
    for bytes in [1, LARGE] {
        let (value, tables) = (vec![7; bytes].into(), ["slot".to_owned()]);
        fixture
            .cache
            .put(Put { tables: &tables, rows: &rows(0), ..Put::plain(KEY, &value) })
            .await
            .unwrap();
        let at_another_time =
            Invalidation::Selected(Selection { rows: rows(9), ..Selection::default() });
        fixture.cache.invalidate(&cause(), &at_another_time).await.unwrap();
        let touched = fixture.connect().touch(KEY.params, None).await;
        assert!(matches!(touched, Ok(true)), "{touched:?}");
    }
}

#[derive(Default)]
struct Collected {
    current: Item,
    items: Vec<Option<Item>>,
}

impl Sink for Collected {
    fn set_item_meta(&mut self, meta: ItemMeta) {
        self.current.meta = meta;
    }

    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.current.start_value(bytes)
    }
}

impl BatchReply for Collected {
    fn max_value_bytes(&self) -> usize {
        usize::MAX
    }

    fn finish_key(&mut self, answer: Answer<()>) -> BatchAction {
        let item = std::mem::take(&mut self.current);
        self.items.push((answer == Answer::Hit(())).then_some(item));
        BatchAction::Continue
    }
}

fn get(connection: &mut Connection) -> Option<Item> {
    let mut reply = Collected::default();
    assert_eq!(connection.get_batch(&[KEY.params], &mut reply), 1);
    reply.items.remove(0)
}

fn value(connection: &mut Connection) -> Option<String> {
    get(connection).map(|item| String::from_utf8(item.value).unwrap())
}

async fn store(connection: &Connection, condition: Condition, value: &str) -> StoreOutcome {
    let value = &Bytes::copy_from_slice(value.as_bytes());
    let store = StoreRequest { name: KEY.params, value, condition, flags: 0, lifetime: None };
    connection.store(store).await.unwrap()
}

#[tokio::test]
async fn a_store_after_a_miss_is_overtaken_by_anothers_delete_but_not_by_its_own() {
    let fixture = Fixture::new();
    let (mut mine, other) = (fixture.connect(), fixture.connect());
    assert_eq!(value(&mut mine), None);
    other.delete(KEY.params).await.unwrap();
    assert_eq!(store(&mine, Condition::Always, "old").await, StoreOutcome::Accepted);
    assert_eq!(value(&mut mine), None);

    mine.delete(KEY.params).await.unwrap();
    store(&mine, Condition::Always, "new").await;
    assert_eq!(value(&mut mine).as_deref(), Some("new"));
    assert_eq!(*fixture.published.0.lock(), [Invalidation::of_key(KEY), Invalidation::of_key(KEY)]);
}

#[tokio::test]
async fn an_overtaken_store_removes_the_value_that_it_meant_to_replace() {
    let fixture = Fixture::new();
    let mut connection = fixture.connect();
    assert_eq!(value(&mut connection), None);
    fixture.cache.invalidate(&cause(), &Invalidation::Everything).await.unwrap();
    store(&fixture.connect(), Condition::Always, "another's").await;
    assert_eq!(store(&connection, Condition::Always, "mine").await, StoreOutcome::Accepted);
    assert_eq!(value(&mut connection), None);
}

#[tokio::test]
async fn among_stock_clients_the_last_write_wins() {
    let fixture = Fixture::new();
    let mut connection = fixture.connect();
    assert_eq!(value(&mut connection), None);
    store(&fixture.connect(), Condition::Always, "first").await;
    store(&connection, Condition::Always, "last").await;
    assert_eq!(value(&mut connection).as_deref(), Some("last"));
}

#[tokio::test]
async fn a_store_happens_only_if_its_condition_holds() {
    use Condition::{IfAbsent, IfPresent, IfUnchanged};
    use StoreOutcome::{Absent, Accepted, Conflict};

    let fixture = Fixture::new();
    let mut connection = fixture.connect();
    assert_eq!(store(&connection, IfPresent, "1").await, Absent);
    assert_eq!(store(&connection, IfAbsent, "2").await, Accepted);
    assert_eq!(store(&connection, IfAbsent, "3").await, Conflict);
    let unchanged = IfUnchanged(get(&mut connection).unwrap().meta.cas_id);
    assert_eq!(store(&connection, unchanged, "4").await, Accepted);
    assert_eq!(store(&connection, unchanged, "5").await, Conflict);
    assert_eq!(value(&mut connection).as_deref(), Some("4"));
}

#[tokio::test]
async fn a_name_or_a_value_past_its_limit_reaches_neither_the_engine_nor_the_fleet() {
    let fixture = Fixture::new();
    let (connection, name, value) = (fixture.connect(), vec![b'a'; 70_000], &Bytes::new());
    let store =
        StoreRequest { name: &name, value, condition: Condition::Always, flags: 0, lifetime: None };
    assert!(matches!(connection.store(store).await, Err(WriteError::NameTooLong(70_000))));
    let store = StoreRequest { name: KEY.params, value: &vec![7; 2 << 20].into(), ..store };
    assert!(matches!(connection.store(store).await, Err(WriteError::ValueTooLarge { .. })));
    assert!(!connection.touch(&name, None).await.unwrap());
    assert!(!connection.delete(&name).await.unwrap());
    assert_eq!(*fixture.published.0.lock(), []);
}

#[tokio::test]
async fn an_update_applies_its_callers_edit_or_returns_its_error() {
    let fixture = Fixture::new();
    let mut connection = fixture.connect();
    let decrement = async |connection: &Connection| {
        let edit = |old: Vec<u8>| {
            let number: i64 = String::from_utf8_lossy(&old).parse().map_err(|_| "no number")?;
            Ok::<_, &str>((number - 1).to_string().into_bytes())
        };
        connection.update(KEY.params, 3, edit).await.unwrap()
    };
    assert_eq!(decrement(&connection).await, UpdateOutcome::Absent);
    store(&connection, Condition::Always, "0").await;
    assert_eq!(decrement(&connection).await, UpdateOutcome::Updated("-1".into()));
    connection.append(KEY.params, "x".into(), Side::Back).await.unwrap();
    assert_eq!(decrement(&connection).await, UpdateOutcome::Rejected("no number"));
    connection.append(KEY.params, "y".into(), Side::Front).await.unwrap();
    assert_eq!(decrement(&connection).await, UpdateOutcome::TooLarge);
    assert_eq!(value(&mut connection).as_deref(), Some("y-1x"));
}

#[tokio::test]
async fn a_batch_ends_after_its_keys_or_after_one_slice_of_copying() {
    let fixture = Fixture::new();
    for (bytes, answered) in [(10, BATCH_KEYS), (100 << 10, 3), (LARGE, 1)] {
        fixture.put(bytes).await;
        let mut reply = Collected::default();
        assert_eq!(fixture.cache.get_batch([KEY; 40].into_iter(), None, &mut reply), answered);
        assert_eq!(reply.items.iter().flatten().count(), answered);
    }
}

/// Reads a large value, which is replaced by a larger one after each of the first reservations.
/// Returns the answer, with a hit's size, and the sizes that were reserved.
async fn read_while_growing(replacements: usize) -> (Answer<usize>, Vec<usize>) {
    let (fixture, mut reserved) = (&Fixture::new(), Vec::new());
    fixture.put(LARGE).await;
    let lease_request = Some(LeaseRequest { length: Duration::from_secs(60), owner: None });
    let reserve = |bytes| {
        reserved.push(bytes);
        let is_replaced = reserved.len() <= replacements;
        async move {
            if is_replaced {
                fixture.put(bytes + 1).await;
            }
            Ok::<_, Stopping>(())
        }
    };
    let get = Get { key: KEY, lease_request, waits: false, max_bytes: 100 };
    let (Lookup::Answered(answer), ()) =
        fixture.cache.get_large(&get, LARGE, reserve).await.unwrap()
    else {
        panic!("it does not wait");
    };
    (answer.map(|item| item.value.len()), reserved)
}

#[tokio::test]
async fn a_large_read_follows_a_growing_value_and_in_the_end_misses() {
    let all_attempts = vec![LARGE, LARGE + 1, LARGE + 2];
    assert_eq!(read_while_growing(0).await, (Answer::Hit(LARGE), vec![LARGE]));
    assert_eq!(read_while_growing(2).await, (Answer::Hit(LARGE + 2), all_attempts.clone()));
    let (answer, reserved) = read_while_growing(usize::MAX).await;
    assert!(matches!(answer, Answer::Miss(_, Lease::Unavailable)), "{answer:?}");
    assert_eq!(reserved, all_attempts);
}

/// A reply that runs a closure at a miss, which is while the engine's lock is held.
struct AtMiss<F>(F, Vec<u8>);

impl<F> Sink for AtMiss<F> {
    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.1.start_value(bytes)
    }
}

impl<F: FnMut()> BatchReply for AtMiss<F> {
    fn max_value_bytes(&self) -> usize {
        usize::MAX
    }

    fn finish_key(&mut self, _: Answer<()>) -> BatchAction {
        (self.0)();
        BatchAction::Continue
    }
}

#[tokio::test]
async fn hits_are_served_and_counted_while_the_engine_is_locked() {
    let fixture = Fixture::new();
    fixture.put(10).await;
    let (done, hits) = std::sync::mpsc::channel();
    let mut served = None;
    let read_on_another_thread = || {
        let (cache, mut connection, done) =
            (fixture.cache.clone(), fixture.connect(), done.clone());
        std::thread::spawn(move || {
            let lookup = Get { key: KEY, lease_request: None, waits: true, max_bytes: 10 };
            done.send([
                matches!(cache.get(&lookup), Lookup::Answered(Answer::Hit(_))),
                matches!(
                    cache.get_or_previous(&lookup),
                    LookupOrPrevious::Lookup(Lookup::Answered(Answer::Hit(_)))
                ),
                get(&mut connection).is_some(),
            ])
        });
        served = hits.recv_timeout(Duration::from_secs(30)).ok();
    };
    let absent = KeyRef { params: b"absent", ..KEY };
    fixture.cache.get_batch(
        [absent].into_iter(),
        None,
        &mut AtMiss(read_on_another_thread, Vec::new()),
    );
    assert_eq!(served, Some([true; 3]));
    let Usage { hits, direct_hits, misses, .. } = fixture.cache.stats().total;
    assert_eq!((hits, direct_hits, misses), (3, 0, 1));
}
