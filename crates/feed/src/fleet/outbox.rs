//! The invalidations that this member has applied, and that are not yet sure to be in the log.
//!
//! They wait here through any outage, since not every caller hears of a failure or acts on it.
//! One may be appended twice, which drops too much but never too little.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::sync::watch;

use super::{
    record::EVERYTHING,
    stream::{BATCH_ENTRIES, MAX_ENTRIES},
};

/// Twice the largest invalidation, roughly.
const MAX_BYTES: usize = 32 << 20;

/// A place in the order in which entries were pushed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt(u64);

#[derive(Default)]
struct Queue {
    drops: VecDeque<(Receipt, Bytes)>,
    bytes: usize,
    last: Receipt,
}

#[derive(Default)]
struct Outcome {
    confirmed: Receipt,
    /// Why Redis took no append at the last try, as when its memory is full.
    refusal: Option<String>,
}

#[derive(Default)]
pub struct Outbox {
    queue: watch::Sender<Queue>,
    outcome: watch::Sender<Outcome>,
}

impl Outbox {
    /// Past a limit, all that waits is replaced by one entry that drops everything.
    pub fn push(&self, drops: Vec<Bytes>) -> Receipt {
        let mut receipt = Receipt::default();
        self.queue.send_modify(|queue| {
            for drop in drops {
                queue.last.0 += 1;
                queue.bytes += drop.len();
                queue.drops.push_back((queue.last, drop));
            }
            if queue.drops.len() > MAX_ENTRIES || queue.bytes > MAX_BYTES {
                (queue.drops, queue.bytes) = ([(queue.last, EVERYTHING)].into(), 0);
            }
            receipt = queue.last;
        });
        receipt
    }

    /// While Redis refuses, this fails at once: a memcached connection's reads wait behind it.
    pub async fn confirmed(&self, receipt: Receipt) -> Result<(), String> {
        let mut outcome = self.outcome.subscribe();
        let outcome = outcome.wait_for(|it| it.confirmed >= receipt || it.refusal.is_some()).await;
        let outcome = outcome.expect("a sender in `self`");
        outcome.refusal.clone().filter(|_| outcome.confirmed < receipt).map_or(Ok(()), Err)
    }

    /// Waits for entries, and returns the oldest with the receipt of the last. They stay here.
    pub async fn oldest(&self) -> (Vec<Bytes>, Receipt) {
        let mut queue = self.queue.subscribe();
        let queue = queue.wait_for(|it| !it.drops.is_empty()).await.expect("a sender in `self`");
        let batch = queue.drops.iter().take(BATCH_ENTRIES);
        let last = queue.drops[batch.len() - 1].0;
        (batch.map(|(_, drop)| drop.clone()).collect(), last)
    }

    pub fn confirm(&self, last: Receipt) {
        self.queue.send_modify(|queue| {
            while let Some((_, drop)) = queue.drops.pop_front_if(|(it, _)| *it <= last) {
                queue.bytes -= drop.len();
            }
        });
        self.outcome
            .send_modify(|it| *it = Outcome { confirmed: last.max(it.confirmed), refusal: None });
    }

    pub fn refuse(&self, reason: String) {
        self.outcome.send_modify(|it| it.refusal = Some(reason));
    }

    pub fn refusal(&self) -> Option<String> {
        self.outcome.borrow().refusal.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn an_overflow_becomes_everything_and_an_earlier_batch_does_not_confirm_it() {
        for (drop, count) in [(vec![1], MAX_ENTRIES), (vec![1; MAX_BYTES / 2], 2)] {
            let outbox = Outbox::default();
            let first = outbox.push(vec![drop.into(); count]);
            let (batch, under_way) = outbox.oldest().now_or_never().unwrap();
            assert_eq!(batch.len(), count.min(BATCH_ENTRIES));
            let second = outbox.push(vec![Bytes::from("x")]);
            outbox.confirm(under_way);
            assert!(outbox.confirmed(second).now_or_never().is_none());

            assert_eq!(outbox.oldest().now_or_never(), Some((vec![EVERYTHING], second)));
            outbox.refuse("full".into());
            assert_eq!(outbox.confirmed(second).now_or_never(), Some(Err("full".into())));
            outbox.confirm(second);
            assert!(outbox.confirmed(first).now_or_never() == Some(Ok(())));
            assert_eq!(outbox.oldest().now_or_never(), None);
        }
    }
}
