//! Runs a future whose parts wake each other, without going through the scheduler for each wake-up.
//!
//! When a task wakes itself, Tokio puts it at the back of the run queue and wakes another thread to
//! take it. That costs more than answering a request.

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

/// After this many polls in a row, the task yields to the scheduler so that other tasks can run.
const MAX_CONSECUTIVE_POLLS: usize = 8;

const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

/// A waker that wakes the task only if the future is idle. During a poll, it just records that
/// another poll is needed.
#[derive(Default)]
struct RepollWaker {
    /// `IDLE`, `POLLING` or `WOKEN`. Every access is a swap, so each one synchronises with all the
    /// earlier ones.
    state: AtomicU8,
    task_waker: AtomicWaker,
}

impl Wake for RepollWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == IDLE {
            self.task_waker.wake();
        }
    }
}

/// Runs `future`, and polls it again at once whenever it was woken during a poll.
pub async fn repoll_on_wake<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let repoll = Arc::new(RepollWaker::default());
    let waker = Waker::from(repoll.clone());
    poll_fn(|context| {
        for _ in 0..MAX_CONSECUTIVE_POLLS {
            repoll.state.swap(POLLING, AcqRel);
            if let ready @ Poll::Ready(_) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return ready;
            }
            repoll.task_waker.register(context.waker());
            if repoll.state.swap(IDLE, AcqRel) == POLLING {
                return Poll::Pending;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Lets the other futures in this task run. Tokio's `yield_now` would defer the whole task.
pub async fn yield_within_task() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if mem::replace(&mut has_yielded, true) {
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

    async fn wake_self(times: usize) {
        for _ in 0..times {
            yield_within_task().await;
        }
    }

    #[tokio::test]
    async fn a_future_that_wakes_itself_is_polled_again_at_once_up_to_a_limit() {
        assert_eq!(repoll_on_wake(wake_self(MAX_CONSECUTIVE_POLLS - 1)).now_or_never(), Some(()));
        assert_eq!(repoll_on_wake(wake_self(MAX_CONSECUTIVE_POLLS)).now_or_never(), None);
        tokio::spawn(repoll_on_wake(wake_self(100))).await.unwrap();
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn no_wake_from_another_thread_is_lost() {
        let (request_sender, mut requests) = mpsc::unbounded_channel();
        let (reply_sender, replies) = std::sync::mpsc::channel();
        tokio::spawn(repoll_on_wake(async move {
            while let Some(number) = requests.recv().await {
                reply_sender.send(number).unwrap();
            }
        }));
        for number in 0..20_000 {
            request_sender.send(number).unwrap();
            assert_eq!(replies.recv_timeout(epg_cache_testkit::TIMEOUT), Ok(number));
        }
    }
}
