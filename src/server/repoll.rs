//! Runs a future whose parts wake each other, without a trip through the scheduler each time.
//!
//! Tokio puts a task that wakes itself at the back of its queue, and rouses another thread to take
//! it. That costs more than answering a request.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::AcqRel},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// After this many, other tasks get their turn.
const POLLS_IN_A_ROW: usize = 8;

const RESTING: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Relay {
    /// Only ever swapped, so each change sees all that came before the last.
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == RESTING {
            self.task.wake();
        }
    }
}

/// Polls the future again at once if it was woken while it was being polled.
pub async fn in_place<F: Future>(future: F) -> F::Output {
    let (mut future, relay) = (pin!(future), Arc::new(Relay::default()));
    let waker = Waker::from(relay.clone());
    poll_fn(|context| {
        for _ in 0..POLLS_IN_A_ROW {
            relay.state.swap(POLLING, AcqRel);
            if let ready @ Poll::Ready(_) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return ready;
            }
            relay.task.register(context.waker());
            if relay.state.swap(RESTING, AcqRel) == POLLING {
                return Poll::Pending;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Lets the other parts of the task run. Tokio's `yield_now` would put the whole task off.
pub async fn step_aside() {
    let mut has_stepped = false;
    poll_fn(|context| {
        if mem::replace(&mut has_stepped, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::mpsc;

    use super::*;

    async fn waking_itself(times: usize) {
        for _ in 0..times {
            step_aside().await;
        }
    }

    #[tokio::test]
    async fn a_future_that_wakes_itself_goes_on_at_once_but_not_for_ever() {
        assert_eq!(in_place(waking_itself(POLLS_IN_A_ROW - 1)).now_or_never(), Some(()));
        assert_eq!(in_place(waking_itself(POLLS_IN_A_ROW)).now_or_never(), None);
        tokio::spawn(in_place(waking_itself(100))).await.unwrap();
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn no_wake_from_another_thread_is_lost() {
        let ((ask, mut asked), (answer, answered)) =
            (mpsc::unbounded_channel(), std::sync::mpsc::channel());
        tokio::spawn(in_place(async move {
            while let Some(number) = asked.recv().await {
                answer.send(number).unwrap();
            }
        }));
        for number in 0..20_000 {
            ask.send(number).unwrap();
            assert_eq!(answered.recv_timeout(epg_cache_testkit::TIMEOUT), Ok(number));
        }
    }
}
