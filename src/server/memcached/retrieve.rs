//! `get`, `gets`, `gat` and `gats`. A small value is copied once, from the arena into the reply.

use epg_cache_arena::{ItemMeta, Sink};
use epg_cache_cache::{Answer, BATCH_KEYS, BatchAction, BatchReply, Item};
use smallvec::SmallVec;
use tokio::task::coop;

use super::{
    command::Words,
    session::{Reply, Session},
    stats::Count,
    wire::CloseReason,
};
use crate::server::buffered::OUTPUT_BYTES;

impl Session {
    pub async fn retrieve(
        &mut self,
        mut unread: Words<'_>,
        with_cas_id: bool,
        exptime: Option<i64>,
    ) -> Result<Reply, CloseReason> {
        // A touch can expire an entry that the same line names again, so `gat` takes one key at a time.
        let batch_keys = if exptime.is_some() { 1 } else { BATCH_KEYS };
        let mut names = SmallVec::<[&[u8]; BATCH_KEYS]>::new();
        loop {
            names.extend(unread.by_ref().take(batch_keys - names.len()));
            if names.is_empty() {
                return Ok("END".into());
            }
            let mut writer = ValueWriter::new(&mut self.socket.output, &names, with_cas_id);
            let answered = self.cache.get_batch(&names, &mut writer);
            let ValueWriter { mut hits, too_large, .. } = writer;
            let last = names[answered - 1];
            if let Some(bytes) = too_large {
                hits += u64::from(Box::pin(self.send_large(last, bytes, with_cas_id)).await?);
            }
            if let Some(exptime) = exptime.filter(|_| hits > 0) {
                Box::pin(self.touch(last, exptime)).await;
            }
            names.drain(..answered);
            self.server.counts.add(Count::GetHits, hits);
            self.server.counts.add(Count::GetMisses, answered as u64 - hits);
            self.socket.flush_if_full().await?;
            coop::consume_budget().await;
        }
    }

    /// Sends a value that is too large for the output buffer. Returns false if the entry no longer
    /// exists.
    async fn send_large(
        &mut self,
        name: &[u8],
        bytes: usize,
        with_cas_id: bool,
    ) -> Result<bool, CloseReason> {
        let budget = &self.socket.budget;
        let reserve =
            |bytes| async move { Ok::<_, CloseReason>(budget.reserve_response(bytes).await?) };
        let Some((Item { meta, value }, reservation)) =
            self.cache.get_large(name, bytes, reserve).await?
        else {
            return Ok(false);
        };
        write_value_line(&mut self.socket.output, name, meta, value.len(), with_cas_id);
        self.socket.send(&reservation.attach(value)).await?;
        self.socket.write_line("");
        Ok(true)
    }
}

/// Writes the hits of one batch to the output. It stops the batch at a value that is too large, and
/// when the output should be sent.
struct ValueWriter<'a> {
    output: &'a mut Vec<u8>,
    /// The current key's name, and those after it.
    names: &'a [&'a [u8]],
    with_cas_id: bool,
    /// Where the current key's reply starts in the output.
    start: usize,
    meta: ItemMeta,
    hits: u64,
    /// The size of the last key's value, if that did not fit.
    too_large: Option<usize>,
}

impl<'a> ValueWriter<'a> {
    fn new(output: &'a mut Vec<u8>, names: &'a [&'a [u8]], with_cas_id: bool) -> Self {
        let (meta, start) = (ItemMeta::default(), output.len());
        Self { output, names, with_cas_id, start, meta, hits: 0, too_large: None }
    }
}

impl Sink for ValueWriter<'_> {
    fn set_item_meta(&mut self, meta: ItemMeta) {
        self.meta = meta;
    }

    fn start_value(&mut self, bytes: usize) -> &mut Vec<u8> {
        self.output.truncate(self.start);
        write_value_line(self.output, self.names[0], self.meta, bytes, self.with_cas_id);
        self.output.reserve(bytes);
        self.output
    }
}

impl BatchReply for ValueWriter<'_> {
    fn max_value_bytes(&self) -> usize {
        OUTPUT_BYTES
    }

    fn finish_key(&mut self, answer: Answer<()>) -> BatchAction {
        self.names = &self.names[1..];
        match answer {
            Answer::Hit(()) => {
                self.output.extend_from_slice(b"\r\n");
                self.hits += 1;
            }
            Answer::Miss(..) => self.output.truncate(self.start),
            Answer::TooLarge(bytes) => {
                self.output.truncate(self.start);
                self.too_large = Some(bytes);
                return BatchAction::Stop;
            }
        }
        self.start = self.output.len();
        if self.start < OUTPUT_BYTES { BatchAction::Continue } else { BatchAction::Stop }
    }
}

fn write_value_line(
    out: &mut Vec<u8>,
    name: &[u8],
    meta: ItemMeta,
    bytes: usize,
    with_cas_id: bool,
) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(name);
    let numbers = [meta.flags.into(), bytes as u64, meta.cas_id.0];
    for &number in &numbers[..2 + usize::from(with_cas_id)] {
        out.push(b' ');
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}
