//! Queues the invalidations that this member has applied, until they are confirmed to be in the
//! log.
//!
//! They stay queued through any outage, because not every caller learns of a failure or retries. An
//! invalidation may be appended twice, which can drop too much but never too little.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::sync::watch;

use super::{
    record::EVERYTHING,
    stream::{BATCH_ENTRIES, MAX_ENTRIES},
};

/// The limit on queued payloads, which is roughly twice the largest invalidation.
const MAX_BYTES: usize = 32 << 20;

/// Numbers the payloads in the order in which they were pushed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SequenceNumber(u64);

#[derive(Default)]
struct Queue {
    payloads: VecDeque<(SequenceNumber, Bytes)>,
    bytes: usize,
    last: SequenceNumber,
}

#[derive(Default)]
struct Outcome {
    /// Every payload up to and including this one is in the log.
    confirmed: SequenceNumber,
    /// Why Redis refused the latest append, for example because its memory is full.
    append_error: Option<String>,
}

#[derive(Default)]
pub struct Outbox {
    queue: watch::Sender<Queue>,
    outcome: watch::Sender<Outcome>,
}

impl Outbox {
    /// Queues the payloads, and returns the sequence number of the last. If the queue grows past
    /// its limits, all of it is replaced by one payload that invalidates everything.
    pub fn push(&self, payloads: Vec<Bytes>) -> SequenceNumber {
        let mut sequence = SequenceNumber::default();
        self.queue.send_modify(|queue| {
            for payload in payloads {
                queue.last.0 += 1;
                queue.bytes += payload.len();
                queue.payloads.push_back((queue.last, payload));
            }
            if queue.payloads.len() > MAX_ENTRIES || queue.bytes > MAX_BYTES {
                (queue.payloads, queue.bytes) = ([(queue.last, EVERYTHING)].into(), 0);
            }
            sequence = queue.last;
        });
        sequence
    }

    /// Waits until the payload with this number is in the log. While Redis refuses appends, this
    /// fails at once, because a wait would block the reads that follow on a memcached connection.
    pub async fn wait_until_confirmed(&self, sequence: SequenceNumber) -> Result<(), String> {
        let mut outcome = self.outcome.subscribe();
        let outcome = outcome
            .wait_for(|outcome| outcome.confirmed >= sequence || outcome.append_error.is_some())
            .await;
        let outcome = outcome.expect("a sender in `self`");
        outcome.append_error.clone().filter(|_| outcome.confirmed < sequence).map_or(Ok(()), Err)
    }

    /// Waits until the queue is not empty. Returns a batch of the oldest payloads, and the sequence
    /// number of the last of them. They stay queued until [`Self::confirm`] is called.
    pub async fn oldest_batch(&self) -> (Vec<Bytes>, SequenceNumber) {
        let mut queue = self.queue.subscribe();
        let queue =
            queue.wait_for(|queue| !queue.payloads.is_empty()).await.expect("a sender in `self`");
        let batch = queue.payloads.iter().take(BATCH_ENTRIES);
        let last = queue.payloads[batch.len() - 1].0;
        (batch.map(|(_, payload)| payload.clone()).collect(), last)
    }

    /// Records that all payloads up to and including `last` are in the log, and removes them.
    pub fn confirm(&self, last: SequenceNumber) {
        self.queue.send_modify(|queue| {
            while let Some((_, payload)) =
                queue.payloads.pop_front_if(|(sequence, _)| *sequence <= last)
            {
                queue.bytes -= payload.len();
            }
        });
        self.outcome.send_modify(|outcome| {
            *outcome = Outcome { confirmed: last.max(outcome.confirmed), append_error: None }
        });
    }

    pub fn set_append_error(&self, reason: String) {
        self.outcome.send_modify(|outcome| outcome.append_error = Some(reason));
    }

    pub fn append_error(&self) -> Option<String> {
        self.outcome.borrow().append_error.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn an_overflow_becomes_everything_and_an_earlier_batch_does_not_confirm_it() {
        for (payload, count) in [(vec![1], MAX_ENTRIES), (vec![1; MAX_BYTES / 2], 2)] {
            let outbox = Outbox::default();
            let first = outbox.push(vec![payload.into(); count]);
            let (batch, in_flight) = outbox.oldest_batch().now_or_never().unwrap();
            assert_eq!(batch.len(), count.min(BATCH_ENTRIES));
            let second = outbox.push(vec![Bytes::from("x")]);
            outbox.confirm(in_flight);
            assert!(outbox.wait_until_confirmed(second).now_or_never().is_none());

            assert_eq!(outbox.oldest_batch().now_or_never(), Some((vec![EVERYTHING], second)));
            outbox.set_append_error("full".into());
            assert_eq!(
                outbox.wait_until_confirmed(second).now_or_never(),
                Some(Err("full".into()))
            );
            outbox.confirm(second);
            assert!(outbox.wait_until_confirmed(first).now_or_never() == Some(Ok(())));
            assert_eq!(outbox.oldest_batch().now_or_never(), None);
        }
    }
}
