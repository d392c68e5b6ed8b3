//! Plain reads and writes.

use std::ffi::c_char;

use epg_cache_client::{PutOutcome, binding};

use crate::{
    boundary::{Code, catch_errors, key},
    buffer::{Buffer, fill},
    connection::{Cache, client},
    put_options::{PutOptions, entry},
};

pub fn hit_or_miss(is_hit: bool) -> Code {
    if is_hit { Code::Ok } else { Code::Miss }
}

/// Looks a key up. Fills `value` and returns `EPG_CACHE_CODE_OK`, or returns `EPG_CACHE_CODE_MISS`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_get(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
    value: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        let key = unsafe { key(page_id, func_id, params, params_len) }?;
        fill(value, |value| Ok(hit_or_miss(client(cache)?.get_into(&key, value)?)))
    })
}

/// Like `epg_cache_get`, but it finds only small values in shared memory, never waits, and does not
/// count a miss. Call it first to avoid the cost of a batch on a hit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_peek(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
    value: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        let key = unsafe { key(page_id, func_id, params, params_len) }?;
        fill(value, |value| Ok(hit_or_miss(binding::peek(client(cache)?, &key, value))))
    })
}

/// Stores a value. Unless the handle has a ticket, the daemon cannot tell whether the value was
/// read before an invalidation, so prefer `epg_cache_get_or_load`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_put(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
    value: *const c_char,
    value_len: usize,
    terms: Option<&PutOptions>,
) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        let (key, entry) = unsafe {
            (key(page_id, func_id, params, params_len)?, entry(value, value_len, terms)?)
        };
        Ok(match client(cache)?.put(&key, entry)? {
            PutOutcome::Stored => Code::Ok,
            PutOutcome::Overtaken => Code::Overtaken,
            PutOutcome::Suspended => Code::Suspended,
            _ => Code::Declined,
        })
    })
}
