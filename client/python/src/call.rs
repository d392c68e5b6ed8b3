//! A call in progress, which Python polls until it has a result.

use std::{
    os::fd::RawFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use epg_cache_client::{
    Error,
    binding::{self, Caller, Loads, Step},
};
use pyo3::{prelude::*, types::PyString};

use crate::{entry::Entry, to_exception, wakeup_fd::WakeupFd};

/// The result of a call. Each variant converts to the Python value that it holds, and a `Vec<u8>`
/// becomes `bytes`.
#[derive(IntoPyObject)]
pub enum Reply {
    Value(Option<Vec<u8>>),
    Values(Vec<Option<Vec<u8>>>),
    Index(usize),
    /// Each value of a batch, and whether it is the previous one.
    Loaded(Vec<(Vec<u8>, bool)>),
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
    fn poll(&mut self, waker: &Waker, caller: Caller) -> Poll<Result<Reply, Error>> {
        let context = &mut Context::from_waker(waker);
        match self {
            Self::Plain(call) => call.poll(context, caller),
            Self::Loads(loads) => loads.poll_step(context, caller).map_ok(|step| match step {
                Step::Load(index) => Reply::Index(index),
                Step::Done(values) => Reply::Loaded(
                    values.into_iter().map(|loaded| (loaded.value, loaded.is_previous)).collect(),
                ),
                Step::Failed(_) => Reply::Value(None),
            }),
            Self::Closed => Poll::Ready(Err(Error::Invalid("this call is closed".into()))),
        }
    }
}

struct State {
    work: Work,
    wakeup_fd: Option<Arc<WakeupFd>>,
}

impl State {
    fn poll(&mut self, caller: Caller) -> Poll<Result<Reply, Error>> {
        // Poll without the descriptor first. Many calls never wait and so need none. Also, a call
        // inherited through a fork fails here, before the child can reset its parent's descriptor.
        if let ready @ Poll::Ready(_) = self.work.poll(Waker::noop(), caller) {
            return ready;
        }
        self.wakeup_fd = self.wakeup_fd.take().or_else(WakeupFd::new);
        let Some(wakeup_fd) = self.wakeup_fd.clone() else { return Poll::Pending };
        wakeup_fd.reset();
        self.work.poll(&wakeup_fd.into(), caller)
    }
}

/// A call in progress. Only the thread that created it uses it, so its lock is never contended.
#[pyclass(frozen, generic, module = "epg_cache._native")]
pub struct Call(Mutex<State>);

impl Call {
    pub fn new(work: Work) -> Self {
        Self(Mutex::new(State { work, wakeup_fd: None }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with_loads(&self, answer: impl FnOnce(&mut Loads) -> Result<(), Error>) -> PyResult<()> {
        match &mut self.state().work {
            Work::Loads(loads) => answer(loads),
            _ => Err(Error::Invalid("this call loads nothing".into())),
        }
        .map_err(to_exception)
    }
}

#[pymethods]
impl Call {
    #[pyo3(signature = (may_block=false))]
    fn poll(&self, py: Python<'_>, may_block: bool) -> PyResult<Option<(Reply,)>> {
        let caller = if may_block { Caller::MayBlock } else { Caller::MustNotBlock };
        match py.detach(|| self.state().poll(caller)) {
            Poll::Ready(reply) => Ok(Some((reply.map_err(to_exception)?,))),
            Poll::Pending => Ok(None),
        }
    }

    fn descriptor(&self) -> Option<RawFd> {
        self.state().wakeup_fd.as_deref().map(WakeupFd::descriptor)
    }

    fn supply(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let entry = Entry::from_value(value)?;
        self.with_loads(|loads| loads.supply(entry))
    }

    fn fail(&self, reason: &Bound<'_, PyString>) -> PyResult<()> {
        let reason = reason.to_string_lossy().into_owned();
        self.with_loads(|loads| loads.fail(reason))
    }

    fn close(&self) {
        *self.state() = State { work: Work::Closed, wakeup_fd: None };
    }
}
