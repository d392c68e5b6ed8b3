//! A call under way, as Python polls it.

use std::{
    os::fd::RawFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use epg_cache_client::{
    Error,
    binding::{self, Loads, Step},
};
use futures_util::FutureExt;
use pyo3::prelude::*;

use crate::{entry::Entry, exception, wakeup_fd::Bell};

/// Each becomes the Python value that it holds. Bytes become `bytes`.
#[derive(IntoPyObject)]
pub enum Reply {
    Value(Option<Vec<u8>>),
    Values(Vec<Option<Vec<u8>>>),
    Index(usize),
    Text(String),
    Status((&'static str, String)),
    Ticket(Ticket),
}

#[pyclass(frozen, module = "epg_cache._native")]
pub struct Ticket(pub epg_cache_client::Ticket);

pub enum Work {
    Plain(binding::Call<Reply>),
    Loads(Loads),
    Closed,
}

impl Work {
    fn poll(&mut self, waker: &Waker) -> Poll<Result<Reply, Error>> {
        let context = &mut Context::from_waker(waker);
        match self {
            Self::Plain(call) => call.poll_unpin(context),
            Self::Loads(loads) => loads.poll_step(context).map_ok(|step| match step {
                Step::Load(index) => Reply::Index(index),
                Step::Done(values) => Reply::Values(values.into_iter().map(Some).collect()),
            }),
            Self::Closed => Poll::Ready(Err(Error::Invalid("this call is closed".into()))),
        }
    }
}

struct State {
    work: Work,
    bell: Option<Arc<Bell>>,
}

impl State {
    fn poll(&mut self) -> Poll<Result<Reply, Error>> {
        // Many calls never wait and need no bell, and a forked child must not silence its parent's.
        if let ready @ Poll::Ready(_) = self.work.poll(Waker::noop()) {
            return ready;
        }
        self.bell = self.bell.take().or_else(Bell::new);
        let Some(bell) = self.bell.clone() else { return Poll::Pending };
        bell.silence();
        self.work.poll(&bell.into())
    }
}

/// Only the thread that made it uses it, so its lock is never contended.
#[pyclass(frozen, generic, module = "epg_cache._native")]
pub struct Call(Mutex<State>);

impl Call {
    pub fn new(work: Work) -> Self {
        Self(Mutex::new(State { work, bell: None }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Call {
    fn poll(&self, py: Python<'_>) -> PyResult<Option<(Reply,)>> {
        match py.detach(|| self.state().poll()) {
            Poll::Ready(reply) => Ok(Some((reply.map_err(exception)?,))),
            Poll::Pending => Ok(None),
        }
    }

    fn descriptor(&self) -> Option<RawFd> {
        self.state().bell.as_deref().map(Bell::descriptor)
    }

    fn supply(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let entry = Entry::from_value(value)?;
        match &mut self.state().work {
            Work::Loads(loads) => loads.supply(entry),
            _ => Err(Error::Invalid("this call loads nothing".into())),
        }
        .map_err(exception)
    }

    fn close(&self) {
        *self.state() = State { work: Work::Closed, bell: None };
    }
}
