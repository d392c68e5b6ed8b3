//! Polls a call on a thread that is not the runtime's, and sees to it that its responses are read:
//! by that thread if it may block, and otherwise by the supervisor.

use std::{cell::Cell, task::Poll};

use super::Connection;

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::NotDriven) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    NotDriven,
    /// In a poll, with the id of the latest request that it has made.
    Polling(Option<u64>),
}

/// Whether the thread that polls a call may wait in that poll, for a few milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    MayBlock,
    /// The thread runs an event loop.
    MustNotBlock,
}

pub(super) fn note_request(id: u64) {
    if is_driven() {
        STATE.set(State::Polling(Some(id)));
    }
}

/// Whether this thread is inside [`Connection::drive`].
pub(super) fn is_driven() -> bool {
    STATE.get() != State::NotDriven
}

impl Connection {
    pub fn drive<T>(&self, caller: Caller, mut poll: impl FnMut() -> Poll<T>) -> Poll<T> {
        loop {
            // A loader may make calls of its own during the poll.
            let outer_state = STATE.replace(State::Polling(None));
            let (polled, state) = (poll(), STATE.replace(outer_state));
            let request = if let State::Polling(request) = state { request } else { None };
            if polled.is_ready() && request.is_none() {
                return polled;
            }
            let Some(session) = self.try_session() else { return polled };
            let may_read = polled.is_pending() && caller == Caller::MayBlock;
            let is_answered = request.is_some_and(|id| may_read && session.read_as_caller(id));
            session.ensure_reader();
            if !is_answered {
                return polled;
            }
        }
    }
}
