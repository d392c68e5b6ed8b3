//! Survives a shared file being cut short under its mapping.
//!
//! Touching a mapped page past the end of its file raises SIGBUS, and every reader may truncate the
//! hint segment. For a guarded range the handler puts private zeros in place of the whole mapping,
//! and the access is tried again. Zeros are harmless in both segments: no hints, and a dead daemon.
//! Any other SIGBUS goes to the handler that was there before.

use std::{
    ffi::{c_int, c_void},
    io, mem, ptr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

/// Two for each client in the process.
const MAX_GUARDS: usize = 2048;

struct Slot {
    start: AtomicUsize,
    /// Zero until `start` is set, and again before it is cleared.
    bytes: AtomicUsize,
    severed: AtomicBool,
}

static SLOTS: [Slot; MAX_GUARDS] = [const {
    Slot { start: AtomicUsize::new(0), bytes: AtomicUsize::new(0), severed: AtomicBool::new(false) }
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
        slot.severed.store(false, SeqCst);
        slot.bytes.store(bytes, SeqCst);
        Ok(Self(slot))
    }

    /// Whether the mapping was replaced since the last call.
    pub fn take_severed(&self) -> bool {
        self.0.severed.swap(false, SeqCst)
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
    if is_fault && SLOTS.iter().any(|slot| sever(slot, address)) {
        return;
    }
    let previous =
        PREVIOUS.get().filter(|it| ![libc::SIG_DFL, libc::SIG_IGN].contains(&it.sa_sigaction));
    // SAFETY: the earlier handler is called with the signature that its flags declare. `signal` and
    // `raise` may be called from a handler.
    unsafe {
        type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
        match previous {
            Some(it) if it.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, WithInfo>(it.sa_sigaction)(signal, info, context);
            }
            Some(it) => mem::transmute::<usize, extern "C" fn(c_int)>(it.sa_sigaction)(signal),
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}

fn sever(slot: &Slot, address: usize) -> bool {
    let (start, bytes) = (slot.start.load(SeqCst), slot.bytes.load(SeqCst));
    // The second look makes sure that start and length belong to one mapping.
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
    slot.severed.store(true, SeqCst);
    mapped != libc::MAP_FAILED
}
