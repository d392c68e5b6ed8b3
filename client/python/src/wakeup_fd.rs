//! Wakes a Python caller through a file descriptor, which threads and event loops can all wait for.

use std::{
    os::fd::{AsRawFd, OwnedFd, RawFd},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Wake,
};

use rustix::event::{EventfdFlags, eventfd};

/// Thousands of tasks may wait at once, and must leave the program descriptors for its queries.
const MAX_BELLS: usize = 128;

static BELLS: AtomicUsize = AtomicUsize::new(0);

pub struct Bell(OwnedFd);

impl Bell {
    /// `None` if there is no descriptor to spare.
    pub fn new() -> Option<Arc<Self>> {
        if BELLS.load(Relaxed) >= MAX_BELLS {
            return None;
        }
        let file = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
        BELLS.fetch_add(1, Relaxed);
        Some(Arc::new(Self(file)))
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn silence(&self) {
        // It fails only if it was silent already.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        // It fails only if it is ringing already.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        BELLS.fetch_sub(1, Relaxed);
    }
}
