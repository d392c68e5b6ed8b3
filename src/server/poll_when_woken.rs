//! A future that waits beside a busy one, and is polled only when it has itself been woken.
//! Looking at a timer or a cancellation token for each request would cost more than parsing that.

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
        // A new flag each time, so that no wake can be lost in lowering one.
        let flag = Arc::new(WakeFlag {
            is_woken: AtomicBool::new(false),
            task_waker: context.waker().clone(),
        });
        self.flag = Some(flag.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&flag.into()))
    }
}
