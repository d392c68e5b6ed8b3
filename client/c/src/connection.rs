//! Making a client, and asking how it is.

use std::{ffi::c_char, mem::MaybeUninit, sync::OnceLock};

use epg_cache_client::{Status, binding, blocking::Client};

use crate::{
    boundary::{Code, Failure, given, guarded, text},
    buffer::{Buffer, fill_with},
};

const MAX_SHARED: usize = 64;

/// A handle to one daemon.
pub struct Cache(pub Client);

/// How a client reads at the moment.
#[repr(C)]
pub enum Reads {
    Direct,
    Remote,
    Unavailable,
}

pub fn client(cache: Option<&Cache>) -> Result<&Client, Failure> {
    Ok(&given("the client", cache)?.0)
}

/// Writes a new object through `out`, or null if it cannot be made.
pub fn hand_over<T>(
    out: Option<&mut MaybeUninit<Option<T>>>,
    make: impl FnOnce() -> Result<T, Failure>,
) -> Code {
    guarded(|| {
        let out = given("out", out)?.write(None);
        *out = Some(make()?);
        Ok(Code::Ok)
    })
}

/// The pointers must be as the header says.
unsafe fn settings<'a>(
    address: *const c_char,
    options: *const c_char,
) -> Result<[&'a str; 2], Failure> {
    let options = if options.is_null() { c"".as_ptr() } else { options };
    // SAFETY: the caller's promise.
    unsafe { Ok([text("address", address)?, text("options", options)?]) }
}

/// Makes a client for `HOST:PORT` or `unix:PATH`. This needs no daemon: while there is none, reads
/// miss and loaders answer. `options` is null, or such as "timeout=0.5&direct=false".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_connect(
    address: *const c_char,
    options: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Cache>>>>,
) -> Code {
    hand_over(out, || {
        // SAFETY: the header's rule.
        let [address, options] = unsafe { settings(address, options) }?;
        Ok(Box::new(Cache(binding::open(address, options)?)))
    })
}

/// As `epg_cache_connect`, but the same arguments always give the same client, which lasts as long
/// as the process and is never closed. There can be 64 of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_connect_shared(
    address: *const c_char,
    options: *const c_char,
    out: Option<&mut MaybeUninit<Option<&'static Cache>>>,
) -> Code {
    // No lock, which a fork could leave held.
    static SHARED: [OnceLock<([String; 2], Cache)>; MAX_SHARED] = [const { OnceLock::new() }; _];
    hand_over(out, || {
        // SAFETY: the header's rule.
        let wanted @ [address, options] = unsafe { settings(address, options) }?;
        for slot in &SHARED {
            if slot.get().is_none() {
                // If another thread has filled it meanwhile, this client is dropped.
                let _ =
                    slot.set((wanted.map(String::from), Cache(binding::open(address, options)?)));
            }
            if let Some((_, cache)) = slot.get().filter(|it| it.0 == wanted) {
                return Ok(cache);
            }
        }
        Err(Failure::invalid(format!("this process has {MAX_SHARED} shared clients already")))
    })
}

/// Makes a second handle, whose puts are refused if a change comes after this moment. Take it before
/// a transaction's snapshot begins, and close it afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_with_new_ticket(
    cache: Option<&Cache>,
    out: Option<&mut MaybeUninit<Option<Box<Cache>>>>,
) -> Code {
    hand_over(out, || client(cache).map(|it| Box::new(Cache(it.with_new_ticket()))))
}

/// Ends a handle. The connection ends with its last handle and batch. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_close(cache: Option<Box<Cache>>) {
    guarded(|| {
        drop(cache);
        Ok(Code::Ok)
    });
}

/// Tells how the client reads at the moment, and why if not directly.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_status(
    cache: Option<&Cache>,
    reads: Option<&mut MaybeUninit<Reads>>,
    reason: Option<&mut Buffer>,
) -> Code {
    guarded(|| {
        let (how, why) = match client(cache)?.status() {
            Status::Direct => (Reads::Direct, String::new()),
            Status::Remote(why) => (Reads::Remote, why),
            Status::Unavailable(why) => (Reads::Unavailable, why),
            other => (Reads::Unavailable, other.to_string()),
        };
        given("reads", reads)?.write(how);
        fill_with(reason, why.into())
    })
}

/// Takes the oldest of the latest 16 things that went wrong without failing a call, such as a value
/// that could not be cached. Returns `EPG_CACHE_CODE_MISS` if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_take_warning(
    cache: Option<&Cache>,
    warning: Option<&mut Buffer>,
) -> Code {
    guarded(|| match binding::take_warning(client(cache)?) {
        Some(text) => fill_with(warning, text.into()),
        None => Ok(Code::Miss),
    })
}
