//! Loom runs the real [`Writer`] against the real [`Segment::read`], in every order and with every
//! stale load that the memory model allows. All keys share one bucket.

use loom::thread;

use crate::{words::fence, *};

struct StoppedClock;

impl Clock for StoppedClock {
    fn now(&self) -> Moment {
        Moment(1)
    }

    fn unix_ms(&self) -> u64 {
        1
    }
}

const STAMP: Stamp = Stamp::FIRST_ASSIGNABLE;
const OLD: &[u8] = b"old-old-old-old-";
const NEW: &[u8] = b"NEW+NEW+NEW+NEW+";

fn key(params: &[u8]) -> KeyRef<'_> {
    KeyRef { function: Function { page_id: 1, func_id: 2 }, params }
}

/// An entry here takes ten words.
fn block(writer: &Writer, word: u32) -> Offset {
    writer.segment().geometry().arena().start.plus(word)
}

fn put(writer: &mut Writer, word: u32, params: &[u8], value: &[u8]) {
    put_with_fingerprints(writer, word, params, value, &[], None);
}

fn put_with_fingerprints(
    writer: &mut Writer,
    word: u32,
    params: &[u8],
    value: &[u8],
    fingerprints: &[u64],
    trailer: Option<Trailer>,
) {
    let validity =
        Validity { tick: writer.segment().tick(), expiry: None, ignores_database: false };
    let entry = NewEntry {
        key: key(params),
        validity,
        item_meta: Default::default(),
        stamps: &[STAMP],
        fingerprints,
        trailer,
        value_bytes: value.len(),
    };
    let at = block(writer, word);
    writer.write_header(at, &entry);
    writer.write_value(at, 0, value);
    writer.link(at);
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Old,
    New,
    Miss,
    Contended,
    PerhapsInvalidated,
}

fn read(segment: &Segment) -> Outcome {
    let mut value = Vec::new();
    match segment.read(key(b"a"), &StoppedClock, usize::MAX, &mut value) {
        Read::Hit(_) if value == OLD => Outcome::Old,
        Read::Hit(_) if value == NEW => Outcome::New,
        Read::Miss => Outcome::Miss,
        Read::Contended => Outcome::Contended,
        Read::PerhapsInvalidated => Outcome::PerhapsInvalidated,
        other => panic!("{other:?} with {:?}", String::from_utf8_lossy(&value)),
    }
}

/// Reads key `a` while `change` runs. Each allowed outcome must occur in some interleaving, and no
/// other outcome may, apart from `Contended`.
fn race(
    set_up: impl Fn(&mut Writer) + Send + Sync + 'static,
    change: impl Fn(&mut Writer) + Copy + Send + Sync + 'static,
    allowed: &'static [Outcome],
) {
    let outcomes = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let recorded = outcomes.clone();
    model(move || {
        let mut writer = empty_segment();
        set_up(&mut writer);
        let segment = writer.segment().clone();
        let writing = thread::spawn(move || change(&mut writer));
        let reading = thread::spawn(move || read(&segment));
        let outcome = reading.join().unwrap();
        writing.join().unwrap();
        assert!(outcome == Outcome::Contended || allowed.contains(&outcome), "{outcome:?}");
        let mut recorded = recorded.lock().unwrap();
        if !recorded.contains(&outcome) {
            recorded.push(outcome);
        }
    });
    let outcomes = outcomes.lock().unwrap();
    assert!(allowed.iter().all(|outcome| outcomes.contains(outcome)), "only {outcomes:?} came up");
}

fn model(body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(2);
    builder.max_branches = 10_000;
    builder.check(body);
}

fn empty_segment() -> Writer {
    let mut writer = Writer::on_heap(Geometry::new(8 * 70, 3).unwrap(), InstanceId(1));
    assert_eq!(writer.segment().geometry().buckets(), 1);
    writer.set_alive_until(Moment::NEVER);
    writer.set_database_deadline(Moment::NEVER);
    writer
}

#[test]
fn a_new_entry_shows_whole_or_not_at_all() {
    race(|_| {}, |writer| put(writer, 0, b"a", NEW), &[Outcome::Miss, Outcome::New]);
}

#[test]
fn a_block_reused_for_another_key_never_shows_through() {
    race(
        |writer| put(writer, 0, b"a", OLD),
        |writer| {
            writer.unlink(block(writer, 0));
            put(writer, 0, b"b", NEW);
        },
        &[Outcome::Old, Outcome::Miss],
    );
}

#[test]
fn a_value_replaced_in_its_own_block_is_never_torn_or_missing() {
    race(
        |writer| put(writer, 0, b"a", OLD),
        |writer| {
            writer.set_busy(Bucket(0), true);
            writer.unlink(block(writer, 0));
            put(writer, 0, b"a", NEW);
            writer.set_busy(Bucket(0), false);
        },
        &[Outcome::Old, Outcome::New],
    );
}

#[test]
fn an_entry_that_slides_over_itself_is_never_torn_or_missing() {
    race(
        |writer| put(writer, 3, b"a", OLD),
        |writer| writer.relocate(block(writer, 3), block(writer, 0)),
        &[Outcome::Old],
    );
}

#[test]
fn an_entry_moved_from_the_middle_of_a_chain_outlives_its_old_block() {
    race(
        |writer| {
            put(writer, 0, b"a", OLD);
            put(writer, 10, b"b", NEW);
        },
        |writer| {
            writer.relocate(block(writer, 0), block(writer, 20));
            writer.write_value(block(writer, 0), 0, NEW);
        },
        &[Outcome::Old],
    );
}

#[test]
fn reusing_an_earlier_block_of_the_chain_hides_no_later_one() {
    race(
        |writer| {
            put(writer, 0, b"a", OLD);
            put(writer, 10, b"b", NEW);
        },
        |writer| {
            writer.unlink(block(writer, 10));
            // Garbage in the chain link and the lengths, as a payload would leave.
            writer.store(block(writer, 12), u64::MAX);
            writer.store(block(writer, 15), u64::MAX);
        },
        &[Outcome::Old],
    );
}

#[test]
fn whoever_sees_the_tick_of_an_invalidation_misses() {
    model(|| {
        let mut writer = empty_segment();
        put(&mut writer, 0, b"a", OLD);
        let segment = writer.segment().clone();
        let writing = thread::spawn(move || writer.invalidate([STAMP]));
        if segment.tick() == Tick(1) {
            assert_eq!(read(&segment), Outcome::Miss);
        }
        writing.join().unwrap();
    });
}

#[test]
fn a_bystander_is_never_reported_as_a_miss_while_it_is_revalidated() {
    race(
        |writer| put_with_fingerprints(writer, 0, b"a", OLD, &[2], None),
        |writer| {
            writer.invalidate([STAMP]);
            writer.revalidate(block(writer, 0));
        },
        &[Outcome::Old, Outcome::PerhapsInvalidated],
    );
}

#[test]
fn a_revalidation_does_not_hide_a_later_invalidation() {
    loom::model(|| {
        let mut writer = empty_segment();
        put_with_fingerprints(&mut writer, 0, b"a", OLD, &[2], None);
        let segment = writer.segment().clone();
        let writing = thread::spawn(move || {
            writer.invalidate([STAMP]);
            writer.revalidate(block(&writer, 0));
            writer.invalidate([STAMP]);
        });
        if segment.tick() == Tick(2) {
            assert_eq!(read(&segment), Outcome::PerhapsInvalidated);
        }
        writing.join().unwrap();
    });
}

#[test]
fn an_entry_that_awaits_a_verdict_misses_and_then_hits_whole() {
    race(
        |writer| {
            put_with_fingerprints(writer, 0, b"a", OLD, &[], Some([0; _]));
            writer.invalidate([Stamp::DATABASE]);
        },
        |writer| {
            writer.set_trailer(block(writer, 0), [u64::MAX; _]);
            writer.revalidate(block(writer, 0));
        },
        &[Outcome::Miss, Outcome::Old],
    );
}

#[test]
fn a_reader_that_has_seen_a_change_gets_no_hit_from_an_earlier_verdict() {
    for changed in [STAMP, Stamp::DATABASE] {
        loom::model(move || {
            let mut writer = empty_segment();
            put_with_fingerprints(&mut writer, 0, b"a", OLD, &[], Some([0; _]));
            writer.invalidate([changed]);
            writer.set_database_deadline(Moment::PAST);
            let segment = writer.segment().clone();
            let writing = thread::spawn(move || {
                writer.revalidate(block(&writer, 0));
                writer.invalidate([changed]);
                writer.set_database_deadline(Moment::NEVER);
            });
            assert_eq!(read(&segment), Outcome::Miss);
            writing.join().unwrap();
        });
    }
}

#[test]
fn a_deadline_moved_on_after_an_invalidation_revives_nothing() {
    for set_deadline in [Writer::set_database_deadline, Writer::set_fleet_deadline] {
        race(
            move |writer| {
                put(writer, 0, b"a", OLD);
                set_deadline(writer, Moment::PAST);
            },
            move |writer| {
                writer.invalidate([Stamp::DATABASE]);
                set_deadline(writer, Moment::NEVER);
            },
            &[Outcome::Miss],
        );
    }
}

#[test]
fn pages_wiped_after_the_deadline_is_zeroed_are_never_served() {
    race(
        |writer| put(writer, 0, b"a", OLD),
        |writer| {
            writer.set_alive_until(Moment::PAST);
            fence(std::sync::atomic::Ordering::Release);
            writer.write_value(block(writer, 0), 8, &[0; 8]);
        },
        &[Outcome::Old, Outcome::Miss],
    );
}
