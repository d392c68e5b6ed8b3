//! `get`, `gets`, `gat` and `gats`. A small value is copied once, from the arena into the answer.

use std::sync::LazyLock;

use epg_cache_arena::{Clock, ItemMeta, KeyRef, Sink, SystemClock, Ticket};
use epg_cache_cache::{LARGE_READ_ATTEMPTS, sized};
use epg_cache_engine::{BATCH_KEYS, Batched};
use smallvec::SmallVec;
use tokio::task::coop;

use super::{
    command::Words,
    session::{Reply, Session},
    stats::Count,
    wire::{End, OUTPUT_BYTES},
};

/// A value apart from the answer, with what is said of it there.
#[derive(Default)]
pub struct Copied {
    pub item_meta: ItemMeta,
    pub value: Vec<u8>,
}

impl Sink for Copied {
    fn set_item_meta(&mut self, item_meta: ItemMeta) {
        self.item_meta = item_meta;
    }

    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.value.start_value(bytes)
    }
}

/// Writes one `VALUE` line, and takes the value behind it.
struct Item<'a> {
    output: &'a mut Vec<u8>,
    start: usize,
    name: &'a [u8],
    with_serial: bool,
    item_meta: ItemMeta,
}

impl<'a> Item<'a> {
    fn new(output: &'a mut Vec<u8>, name: &'a [u8], with_serial: bool) -> Self {
        Self { start: output.len(), output, name, with_serial, item_meta: ItemMeta::default() }
    }

    fn write_line(&mut self, bytes: usize) {
        self.output.extend_from_slice(b"VALUE ");
        self.output.extend_from_slice(self.name);
        let numbers = [self.item_meta.flags.into(), bytes as u64, self.item_meta.cas_id.0];
        for &number in &numbers[..2 + usize::from(self.with_serial)] {
            self.output.push(b' ');
            self.output.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        self.output.extend_from_slice(b"\r\n");
    }
}

impl Sink for Item<'_> {
    fn set_item_meta(&mut self, item_meta: ItemMeta) {
        self.item_meta = item_meta;
    }

    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.output.truncate(self.start);
        self.write_line(bytes);
        self.output.reserve(bytes);
        self.output
    }
}

enum Found {
    /// It is in the answer.
    Value,
    Nothing(Ticket),
    Large(usize),
}

impl Session {
    pub async fn retrieve(
        &mut self,
        mut names: Words<'_>,
        with_serial: bool,
        exptime: Option<i64>,
    ) -> Result<Reply, End> {
        // A touch can end an entry, which the same line may name again.
        let batch_keys = if exptime.is_some() { 1 } else { BATCH_KEYS };
        let mut keys = SmallVec::<[KeyRef<'_>; BATCH_KEYS]>::new();
        loop {
            let more = names.by_ref().take(batch_keys - keys.len());
            keys.extend(more.map(|name| self.server.rules.key(name)));
            if keys.is_empty() {
                return Ok("END".into());
            }
            let (found, mut hits) = (self.look_up(&keys, with_serial), 0);
            let (answered, now) = (found.len(), LazyLock::new(|| SystemClock.now()));
            for (key, mut found) in keys.drain(..answered).zip(found) {
                if let Found::Large(bytes) = found {
                    found = Box::pin(self.send_large(key, bytes, with_serial)).await?;
                }
                let (owner, name) = (self.owner, key.params);
                if let Found::Nothing(ticket) = found {
                    self.has_missed = true;
                    self.with_tickets(name, |misses| misses.note_miss(owner, name, ticket));
                    continue;
                }
                hits += 1;
                self.with_tickets(name, |misses| misses.note_hit(owner, name, *now));
                if let Some(exptime) = exptime {
                    Box::pin(self.touch(name, exptime)).await;
                }
            }
            self.server.counts.add(Count::GetHits, hits);
            self.server.counts.add(Count::GetMisses, answered as u64 - hits);
            self.wire.flush_if_full().await?;
            coop::consume_budget().await;
        }
    }

    /// Answers the first keys: as far as a large value, or until the answer should be sent.
    fn look_up(&mut self, keys: &[KeyRef<'_>], with_serial: bool) -> SmallVec<[Found; BATCH_KEYS]> {
        let (output, mut found) = (&mut self.wire.output, SmallVec::new());
        self.server.common.hub.with(|engine| {
            let mut batch = engine.batch(keys.iter().copied());
            for &key in keys {
                let mut item = Item::new(output, key.params, with_serial);
                let batched = batch.get(key, None, OUTPUT_BYTES, &mut item);
                let start = item.start;
                match batched {
                    Batched::Hit => output.extend_from_slice(b"\r\n"),
                    _ => output.truncate(start),
                }
                found.push(match batched {
                    Batched::Hit => Found::Value,
                    Batched::Miss(ticket, _) => Found::Nothing(ticket),
                    Batched::TooLarge(bytes) => Found::Large(bytes),
                });
                if output.len() >= OUTPUT_BYTES || matches!(batched, Batched::TooLarge(_)) {
                    break;
                }
            }
        });
        found
    }

    async fn send_large(
        &mut self,
        key: KeyRef<'_>,
        mut bytes: usize,
        with_serial: bool,
    ) -> Result<Found, End> {
        for _ in 0..LARGE_READ_ATTEMPTS {
            let charge = self.wire.account.reserve_response(bytes).await?;
            let (server, name) = (self.server.clone(), key.params.to_vec());
            // The charge goes with the copy, which runs on even if the connection ends.
            let read = move || {
                let mut copied = Copied::default();
                let is_hit =
                    server.common.hub.read_large(server.rules.key(&name), bytes, &mut copied);
                is_hit.then(|| (copied.item_meta, charge.attach(copied.value)))
            };
            if let Some((item_meta, value)) = sized(bytes, read).await.map_err(|_| End::Closed)? {
                Item { item_meta, ..Item::new(&mut self.wire.output, key.params, with_serial) }
                    .write_line(value.len());
                self.wire.send(&value).await?;
                self.wire.say("");
                return Ok(Found::Value);
            }
            match self.look_up(&[key], with_serial).remove(0) {
                Found::Large(now) => bytes = now,
                found => return Ok(found),
            }
        }
        // The value is replaced faster than it can be copied. A miss is always a safe answer.
        Ok(Found::Nothing(self.server.common.hub.with(|engine| engine.new_ticket())))
    }
}
