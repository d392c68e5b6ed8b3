//! A call that any thread can poll, with no runtime of its own.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
};

use epg_cache_arena::fork_generation;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{runtime::Handle, task::coop};

use crate::{Error, blocking};

/// Dropping it cancels the call, and releases its leases.
pub struct Call<T>(Result<Underway<T>, Error>);

struct Underway<T> {
    work: BoxFuture<'static, Result<T, Error>>,
    runtime: Handle,
    generation: u64,
    /// Keeps the runtime going.
    _client: blocking::Client,
}

impl<T> Call<T> {
    /// Nothing happens until the first poll.
    pub fn new<F>(
        client: &blocking::Client,
        call: impl FnOnce(crate::Client) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T, Error>> + Send,
    {
        Self(client.started().map(|running| {
            let mut handle = running.client.clone();
            handle.ticket.clone_from(&client.ticket);
            let work = async move {
                handle.link.first_attempt.cancelled().await;
                call(handle).await
            };
            Underway {
                work: coop::unconstrained(work).boxed(),
                runtime: running.runtime.clone(),
                generation: fork_generation(),
                _client: client.clone(),
            }
        }))
    }

    fn end(&mut self, why: &str) {
        match mem::replace(&mut self.0, Err(Error::Invalid(why.into()))) {
            // Its leases are the parent's, and its locks may be held for ever.
            Ok(underway) if underway.generation != fork_generation() => mem::forget(underway),
            other => drop(other),
        }
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.0.as_ref().is_ok_and(|it| it.generation != fork_generation()) {
            self.end("this call was begun before a fork, and only the parent can finish it");
        }
        let underway = self.0.as_mut().map_err(|error| error.clone())?;
        let polled = {
            let _entered = underway.runtime.enter();
            underway.work.poll_unpin(context)
        };
        if polled.is_ready() {
            self.end("this call has finished");
        }
        polled
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        self.end("");
    }
}
