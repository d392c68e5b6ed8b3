//! A wrapper that polls its future only after that future itself has been woken.
//!
//! A timer or a cancellation token often shares a task with a busy connection. Polling it on every
//! request would cost more than parsing the request.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Release},
        },
    },
    task::{Context, Poll, Wake, Waker},
};

/// A waker that records the wake-up, and passes it on to the task.
struct WakeFlag {
    is_woken: AtomicBool,
    task_waker: Waker,
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Release);
        self.task_waker.wake_by_ref();
    }
}

pub struct PollWhenWoken<F> {
    future: Pin<Box<F>>,
    flag: Option<Arc<WakeFlag>>,
}

impl<F> PollWhenWoken<F> {
    pub fn new(future: F) -> Self {
        Self { future: Box::pin(future), flag: None }
    }
}

impl<F: Future> Future for PollWhenWoken<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let can_skip_poll = |flag: &Arc<WakeFlag>| {
            !flag.is_woken.load(Acquire) && flag.task_waker.will_wake(context.waker())
        };
        if self.flag.as_ref().is_some_and(can_skip_poll) {
            return Poll::Pending;
        }
        // Use a new flag for each poll. Clearing the old flag could lose a concurrent wake-up.
        let flag = Arc::new(WakeFlag {
            is_woken: AtomicBool::new(false),
            task_waker: context.waker().clone(),
        });
        self.flag = Some(flag.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&flag.into()))
    }
}
