//! `get_or_load`: with a callback for one key, and a step at a time for a batch.

use std::{
    ffi::{CStr, c_char, c_void},
    mem::{self, MaybeUninit},
};

use epg_cache_client::{Key, Loaded, binding};

use crate::{
    batch::Batch,
    boundary::{Code, Failure, catch_errors, key, non_null},
    buffer::{Buffer, fill, fill_from},
    connection::{Cache, client, create_into},
    put_options::{PutOptions, entry},
    values::hit_or_miss,
};

const NO_VALUE: &str = "the loader supplied no value";

fn code_of(loaded: &Loaded) -> Code {
    if loaded.is_previous { Code::Previous } else { Code::Ok }
}

/// The callback that loads a missing value. It runs the query, and passes `batch` and the result to
/// `epg_cache_supply`. If the query fails, it calls `epg_cache_fail`, or just returns. It may use the
/// client. It must return normally, and not by `longjmp` or an exception.
pub type Loader = Option<unsafe extern "C" fn(context: *mut c_void, batch: *mut Batch)>;

/// Fills `value` with the cached value. On a miss, calls `loader` on this thread and caches what it
/// supplies. When several callers miss the same key at once, only one of them loads it. A value
/// that is invalidated while it loads is returned but not cached. If the daemon is unavailable, the
/// loader's value is returned without being cached.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_get_or_load(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
    loader: Loader,
    context: *mut c_void,
    value: *mut Buffer,
) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        unsafe {
            get_or_load(
                cache,
                key(page_id, func_id, params, params_len)?,
                loader,
                context,
                value,
                false,
            )
        }
    })
}

/// Like `epg_cache_get_or_load`, but during an entry's grace it may fill `value` with the previous
/// value, and then returns `EPG_CACHE_CODE_PREVIOUS`. That happens at once while another caller
/// reloads the key, and if `loader` fails, which queues a warning.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_get_or_load_accept_previous(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
    loader: Loader,
    context: *mut c_void,
    value: *mut Buffer,
) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        unsafe {
            get_or_load(
                cache,
                key(page_id, func_id, params, params_len)?,
                loader,
                context,
                value,
                true,
            )
        }
    })
}

/// The pointers must meet the header's requirements.
#[inline]
unsafe fn get_or_load(
    cache: Option<&Cache>,
    key: Key,
    loader: Loader,
    context: *mut c_void,
    value: *mut Buffer,
    accept_previous: bool,
) -> Result<Code, Failure> {
    let (client, loader) = (client(cache)?, non_null("the loader", loader)?);
    // SAFETY: the caller guarantees that the pointer is valid. The buffer is not borrowed while the
    // loader runs, because the loader may use it too.
    let buffer = || unsafe { value.as_mut() };
    let peek = |bytes: &mut _| Ok(hit_or_miss(binding::peek(client, &key, bytes)));
    if fill(buffer(), peek)? == Code::Ok {
        return Ok(Code::Ok);
    }
    let mut batch = Batch::new(client, vec![key], accept_previous);
    if batch.next()?.is_some() {
        // SAFETY: the caller guarantees that the pointers are valid. The batch outlives the call.
        unsafe { loader(context, &raw mut batch) };
        if let Some(loads) = batch.loads().ok().filter(|loads| loads.awaits_value()) {
            loads.fail(NO_VALUE.into())?;
        }
        batch.next()?;
    }
    let loaded = batch.value(0)?;
    fill_from(buffer(), mem::take(&mut loaded.value))?;
    Ok(code_of(loaded))
}

/// Supplies the value that a batch has asked for. The bytes are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_supply(
    batch: Option<&mut Batch>,
    value: *const c_char,
    value_len: usize,
    terms: Option<&PutOptions>,
) -> Code {
    catch_errors(|| {
        let loads = non_null("the batch", batch)?.loads()?;
        // SAFETY: the header requires valid pointers.
        loads.supply(unsafe { entry(value, value_len, terms) }?)?;
        Ok(Code::Ok)
    })
}

/// Reports that the value that a batch has asked for cannot be loaded. If the batch accepts the
/// previous value and the key has one, the batch goes on, and `reason` is queued as a warning.
/// Otherwise it ends with `EPG_CACHE_CODE_LOADER_FAILED`, and `reason` is the error's message.
/// `reason` may be null, and need not be UTF-8.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_fail(batch: Option<&mut Batch>, reason: *const c_char) -> Code {
    catch_errors(|| {
        // SAFETY: the header requires valid pointers.
        let reason = (!reason.is_null()).then(|| unsafe { CStr::from_ptr(reason) });
        let reason = reason.map_or(NO_VALUE.into(), CStr::to_string_lossy);
        non_null("the batch", batch)?.loads()?.fail(reason.into())?;
        Ok(Code::Ok)
    })
}

/// Creates a batch: a `get_or_load` of many keys, with one round trip for the misses and no
/// callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_new(
    cache: Option<&Cache>,
    out: Option<&mut MaybeUninit<Option<Box<Batch>>>>,
) -> Code {
    create_into(out, || Ok(Box::new(Batch::new(client(cache)?, Vec::new(), false))))
}

/// Lets a batch return previous values, as `epg_cache_get_or_load_accept_previous` does. Call this
/// before the first `epg_cache_batch_next`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_accept_previous(batch: Option<&mut Batch>) -> Code {
    catch_errors(|| {
        non_null("the batch", batch)?.request()?.accept_previous = true;
        Ok(Code::Ok)
    })
}

/// Adds a key to a batch. Keys are numbered from zero, in the order in which they are added.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_add(
    batch: Option<&mut Batch>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
) -> Code {
    catch_errors(|| {
        let keys = &mut non_null("the batch", batch)?.request()?.keys;
        // SAFETY: the header requires valid pointers.
        keys.push(unsafe { key(page_id, func_id, params, params_len) }?);
        Ok(Code::Ok)
    })
}

/// Returns `EPG_CACHE_CODE_LOAD` and sets `index` to a key that the caller must load and supply, or
/// returns `EPG_CACHE_CODE_OK` once every key has a value. Waits for keys that other callers are
/// loading.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_next(
    batch: Option<&mut Batch>,
    index: Option<&mut MaybeUninit<usize>>,
) -> Code {
    catch_errors(|| {
        let index = non_null("index", index)?;
        let Some(wanted) = non_null("the batch", batch)?.next()? else { return Ok(Code::Ok) };
        index.write(wanted);
        Ok(Code::Load)
    })
}

/// Fills `value` with the value of the key at `index`. Call this once `epg_cache_batch_next` has
/// returned `EPG_CACHE_CODE_OK`. Returns `EPG_CACHE_CODE_PREVIOUS` for a previous value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_value(
    batch: Option<&mut Batch>,
    index: usize,
    value: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        fill(value, |bytes| {
            let loaded = non_null("the batch", batch)?.value(index)?;
            bytes.extend_from_slice(&loaded.value);
            Ok(code_of(loaded))
        })
    })
}

/// Frees a batch, at any stage. Other callers take over the keys that it has not loaded. Null is
/// allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_free(batch: Option<Box<Batch>>) {
    catch_errors(|| {
        drop(batch);
        Ok(Code::Ok)
    });
}
