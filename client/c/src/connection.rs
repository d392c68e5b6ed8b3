//! Creating and closing a client, and reading its status and its warnings.

use std::{ffi::c_char, mem::MaybeUninit, sync::OnceLock};

use epg_cache_client::{Status, binding, blocking::Client};

use crate::{
    boundary::{Code, Failure, catch_errors, non_null, text},
    buffer::{Buffer, fill_from},
};

const MAX_SHARED: usize = 64;

/// A handle to one daemon.
pub struct Cache(pub Client);

/// How a client currently reads: from shared memory, over a socket, or not at all.
#[repr(C)]
pub enum Reads {
    Direct,
    Remote,
    Unavailable,
}

pub fn client(cache: Option<&Cache>) -> Result<&Client, Failure> {
    Ok(&non_null("the client", cache)?.0)
}

/// Writes a new object to `out`, or null if `make` fails.
pub fn create_into<T>(
    out: Option<&mut MaybeUninit<Option<T>>>,
    make: impl FnOnce() -> Result<T, Failure>,
) -> Code {
    catch_errors(|| {
        let out = non_null("out", out)?.write(None);
        *out = Some(make()?);
        Ok(Code::Ok)
    })
}

/// Borrows both strings. The pointers must meet the header's requirements.
unsafe fn address_and_options<'a>(
    address: *const c_char,
    options: *const c_char,
) -> Result<[&'a str; 2], Failure> {
    let options = if options.is_null() { c"".as_ptr() } else { options };
    // SAFETY: the caller guarantees that the pointers are valid.
    unsafe { Ok([text("address", address)?, text("options", options)?]) }
}

/// Creates a client for `HOST:PORT` or `unix:PATH`. This succeeds without a daemon: while there is
/// none, reads miss and loaders supply the values. `options` is null, or a URL query string such as
/// "timeout=0.5&direct=false".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_connect(
    address: *const c_char,
    options: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<Cache>>>>,
) -> Code {
    create_into(out, || {
        // SAFETY: the header requires valid pointers.
        let [address, options] = unsafe { address_and_options(address, options) }?;
        Ok(Box::new(Cache(binding::open(address, options)?)))
    })
}

/// Like `epg_cache_connect`, but the same arguments always return the same client. That client
/// lasts as long as the process, and must not be closed. A process can have up to 64 shared
/// clients.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_connect_shared(
    address: *const c_char,
    options: *const c_char,
    out: Option<&mut MaybeUninit<Option<&'static Cache>>>,
) -> Code {
    // This avoids a mutex, which a fork could leave locked.
    static SHARED: [OnceLock<([String; 2], Cache)>; MAX_SHARED] = [const { OnceLock::new() }; _];
    create_into(out, || {
        // SAFETY: the header requires valid pointers.
        let wanted @ [address, options] = unsafe { address_and_options(address, options) }?;
        for slot in &SHARED {
            if slot.get().is_none() {
                // If another thread has filled it meanwhile, this client is dropped.
                let _ =
                    slot.set((wanted.map(String::from), Cache(binding::open(address, options)?)));
            }
            if let Some((_, cache)) = slot.get().filter(|(arguments, _)| *arguments == wanted) {
                return Ok(cache);
            }
        }
        Err(Failure::invalid(format!("this process has {MAX_SHARED} shared clients already")))
    })
}

/// Creates a second handle with a new ticket. A put through that handle is refused if its entry is
/// invalidated after this moment. Call this before a transaction's snapshot begins, and close the
/// handle after the transaction.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_with_new_ticket(
    cache: Option<&Cache>,
    out: Option<&mut MaybeUninit<Option<Box<Cache>>>>,
) -> Code {
    create_into(out, || client(cache).map(|client| Box::new(Cache(client.with_new_ticket()))))
}

/// Closes a handle. The connection closes once its last handle and its last batch are gone. Null is
/// allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_close(cache: Option<Box<Cache>>) {
    catch_errors(|| {
        drop(cache);
        Ok(Code::Ok)
    });
}

/// Sets `reads` to how the client currently reads. If that is not from shared memory, `reason` says
/// why.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_status(
    cache: Option<&Cache>,
    reads: Option<&mut MaybeUninit<Reads>>,
    reason: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        let (mode, why) = match client(cache)?.status() {
            Status::Direct => (Reads::Direct, String::new()),
            Status::Remote(why) => (Reads::Remote, why),
            Status::Unavailable(why) => (Reads::Unavailable, why),
            other => (Reads::Unavailable, other.to_string()),
        };
        non_null("reads", reads)?.write(mode);
        fill_from(reason, why.into())
    })
}

/// Takes the oldest remaining warning. A warning reports a problem that did not fail a call, such
/// as a value that could not be cached. The client keeps the latest 16. Returns
/// `EPG_CACHE_CODE_MISS` if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_take_warning(
    cache: Option<&Cache>,
    warning: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| match binding::take_warning(client(cache)?) {
        Some(text) => fill_from(warning, text.into()),
        None => Ok(Code::Miss),
    })
}
