//! Keeps the process alive when a mapped file is truncated.
//!
//! Touching a mapped memory page past the end of its file raises SIGBUS, and any reader is able to
//! truncate the hint segment. If the address is in a guarded mapping, the handler replaces the
//! whole mapping with private zeroed memory, and the access is retried. Zeros are harmless in both
//! segments: they mean no hints, and a dead daemon. Any other SIGBUS goes to the previously
//! installed handler.

use std::{
    ffi::{c_int, c_void},
    io, mem, ptr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

/// Each client in the process needs two guards, one for each segment.
const MAX_GUARDS: usize = 2048;

struct Slot {
    start: AtomicUsize,
    /// Zero until `start` is set, and again before it is cleared.
    bytes: AtomicUsize,
    replaced: AtomicBool,
}

static SLOTS: [Slot; MAX_GUARDS] = [const {
    Slot {
        start: AtomicUsize::new(0),
        bytes: AtomicUsize::new(0),
        replaced: AtomicBool::new(false),
    }
}; MAX_GUARDS];

static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

/// Guards one mapping until it is dropped.
pub(crate) struct Guard(&'static Slot);

impl Guard {
    /// # Safety
    ///
    /// The range must be one whole mapping that outlives the guard, and that is accessed only as
    /// atomics, since its contents may turn to zeros at any time.
    pub unsafe fn new(start: *mut c_void, bytes: usize) -> io::Result<Self> {
        PREVIOUS.get_or_init(install);
        let slot = SLOTS
            .iter()
            .find(|slot| slot.start.compare_exchange(0, start as usize, SeqCst, SeqCst).is_ok())
            .ok_or_else(|| io::Error::other("this process has too many segments mapped"))?;
        slot.replaced.store(false, SeqCst);
        slot.bytes.store(bytes, SeqCst);
        Ok(Self(slot))
    }

    /// Whether the mapping was replaced since the last call.
    pub fn take_replaced(&self) -> bool {
        self.0.replaced.swap(false, SeqCst)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.bytes.store(0, SeqCst);
        self.0.start.store(0, SeqCst);
    }
}

fn install() -> libc::sigaction {
    // SAFETY: all zeros is a valid `sigaction`, with an empty mask, and the handler has the
    // signature that SA_SIGINFO calls for.
    unsafe {
        let (mut ours, mut previous): (libc::sigaction, libc::sigaction) = mem::zeroed();
        ours.sa_sigaction = handle as *const () as usize;
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &raw const ours, &raw mut previous);
        previous
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`. Its address is used only after a real fault.
    let (is_fault, address) = unsafe { ((*info).si_code > 0, (*info).si_addr() as usize) };
    if is_fault && SLOTS.iter().any(|slot| replace_with_zeros(slot, address)) {
        return;
    }
    let previous = PREVIOUS
        .get()
        .filter(|action| ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction));
    // SAFETY: the earlier handler is called with the signature that its flags declare. `signal` and
    // `raise` may be called from a handler.
    unsafe {
        type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
        match previous {
            Some(action) if action.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, WithInfo>(action.sa_sigaction)(signal, info, context);
            }
            Some(action) => {
                mem::transmute::<usize, extern "C" fn(c_int)>(action.sa_sigaction)(signal)
            }
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}

/// Replaces the slot's mapping with zeros if it contains `address`. Returns whether it did.
fn replace_with_zeros(slot: &Slot, address: usize) -> bool {
    let (start, bytes) = (slot.start.load(SeqCst), slot.bytes.load(SeqCst));
    // Loading `start` again ensures that the start and the length belong to the same mapping.
    if start == 0 || address.wrapping_sub(start) >= bytes || slot.start.load(SeqCst) != start {
        return false;
    }
    // SAFETY: the faulting thread is inside this mapping, so it is live, and its owner agreed to
    // this. `mmap` is a bare system call on Linux, and so is safe in a handler.
    let mapped = unsafe {
        libc::mmap(
            ptr::with_exposed_provenance_mut(start),
            bytes,
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
            -1,
            0,
        )
    };
    slot.replaced.store(true, SeqCst);
    mapped != libc::MAP_FAILED
}
