//! A call that any thread can poll, with no runtime of its own.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll},
};

use epg_cache_arena::fork_generation;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{runtime::Handle, task::coop};

use crate::{
    Error, blocking,
    connection::{Caller, Connection},
};

/// A call in progress. Dropping it cancels the call and releases its leases.
pub struct Call<T>(Result<InFlight<T>, Error>);

struct InFlight<T> {
    work: BoxFuture<'static, Result<T, Error>>,
    connection: Arc<Connection>,
    runtime: Handle,
    generation: u64,
    /// Keeps the client's runtime alive.
    _client: blocking::Client,
}

impl<T> Call<T> {
    /// Creates the call. No work is done until the first poll.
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
                handle.connection.first_attempt.cancelled().await;
                call(handle).await
            };
            InFlight {
                work: coop::unconstrained(work).boxed(),
                connection: running.client.connection.clone(),
                runtime: running.runtime.clone(),
                generation: fork_generation(),
                _client: client.clone(),
            }
        }))
    }

    /// Drops the call's future. Later polls fail with `reason`.
    fn end(&mut self, reason: &str) {
        match mem::replace(&mut self.0, Err(Error::Invalid(reason.into()))) {
            // Leak a call that was inherited through a fork. Its leases belong to the parent, and
            // its locks may be held by threads that do not exist in this process.
            Ok(in_flight) if in_flight.generation != fork_generation() => mem::forget(in_flight),
            other => drop(other),
        }
    }

    /// Advances the call. If it is not finished, the context's waker says when to poll again.
    pub fn poll(&mut self, context: &mut Context<'_>, caller: Caller) -> Poll<Result<T, Error>> {
        match self.connection() {
            Some(connection) => connection.drive(caller, || self.poll_work(context)),
            None => self.poll_work(context),
        }
    }

    /// Returns `None` once the call can do no more.
    pub(super) fn connection(&mut self) -> Option<Arc<Connection>> {
        if self.0.as_ref().is_ok_and(|in_flight| in_flight.generation != fork_generation()) {
            self.end("this call was begun before a fork, and only the parent can finish it");
        }
        self.0.as_ref().ok().map(|in_flight| in_flight.connection.clone())
    }

    /// Call [`Self::connection`] first, and run this under [`Connection::drive`].
    pub(super) fn poll_work(&mut self, context: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let in_flight = self.0.as_mut().map_err(|error| error.clone())?;
        let polled = {
            let _entered = in_flight.runtime.enter();
            in_flight.work.poll_unpin(context)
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
