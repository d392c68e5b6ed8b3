//! `get_or_load`: with a callback for one key, and a step at a time for a batch.

use std::{
    ffi::{c_char, c_void},
    mem::{self, MaybeUninit},
};

use epg_cache_client::{
    Key,
    binding::{self, Loads, Step},
    blocking::Client,
};

use crate::{
    boundary::{Code, Failure, catch_errors, key, non_null},
    buffer::{Buffer, fill, fill_from},
    connection::{Cache, client, create_into},
    put_options::{PutOptions, entry},
    values::hit_or_miss,
};

/// A set of keys that are looked up together. The caller loads the missing ones, one after another.
pub struct Batch(Stage);

enum Stage {
    AddingKeys(Client, Vec<Key>),
    Loading(Loads),
    Done(Vec<Vec<u8>>),
}

impl Batch {
    /// Returns the index of the next key to load, or `None` once every key has a value.
    fn next(&mut self) -> Result<Option<usize>, Failure> {
        if let Stage::AddingKeys(client, keys) = &mut self.0 {
            self.0 = Stage::Loading(Loads::new(client, mem::take(keys), true));
        }
        if let Stage::Loading(loads) = &mut self.0 {
            match loads.wait_for_step()? {
                Step::Load(index) => return Ok(Some(index)),
                Step::Done(values) => self.0 = Stage::Done(values),
            }
        }
        Ok(None)
    }

    fn value(&mut self, index: usize) -> Result<&mut Vec<u8>, Failure> {
        let Stage::Done(values) = &mut self.0 else { return Err(wrong_stage("is not done")) };
        values.get_mut(index).ok_or_else(|| wrong_stage(&format!("has no key {index}")))
    }
}

fn wrong_stage(why: &str) -> Failure {
    Failure::invalid(format!("the batch {why}"))
}

/// The callback that loads a missing value. It runs the query, and passes `batch` and the result to
/// `epg_cache_supply`. If the query fails, it returns without doing so. It may use the client. It
/// must return normally, and not by `longjmp` or an exception.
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
        let (client, loader) = (client(cache)?, non_null("the loader", loader)?);
        // SAFETY: the header requires valid pointers. The buffer is not borrowed while the loader
        // runs, because the loader may use it too.
        let (key, buffer) =
            unsafe { (key(page_id, func_id, params, params_len)?, || value.as_mut()) };
        let peek = |bytes: &mut _| Ok(hit_or_miss(binding::peek(client, &key, bytes)));
        if fill(buffer(), peek)? == Code::Ok {
            return Ok(Code::Ok);
        }
        let mut batch = Batch(Stage::AddingKeys(client.clone(), vec![key]));
        if batch.next()?.is_some() {
            // SAFETY: the header requires valid pointers. The batch outlives the call.
            unsafe { loader(context, &raw mut batch) };
            if batch.next()?.is_some() {
                return Err(Failure(Code::LoaderFailed, "the loader supplied no value".into()));
            }
        }
        fill_from(buffer(), mem::take(batch.value(0)?))
    })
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
        let Stage::Loading(loads) = &mut non_null("the batch", batch)?.0 else {
            return Err(wrong_stage("has asked for no value"));
        };
        // SAFETY: the header requires valid pointers.
        loads.supply(unsafe { entry(value, value_len, terms) }?)?;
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
    create_into(out, || Ok(Box::new(Batch(Stage::AddingKeys(client(cache)?.clone(), Vec::new())))))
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
        let Stage::AddingKeys(_, keys) = &mut non_null("the batch", batch)?.0 else {
            return Err(wrong_stage("has begun to load"));
        };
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
/// returned `EPG_CACHE_CODE_OK`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_value(
    batch: Option<&mut Batch>,
    index: usize,
    value: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        fill(value, |bytes| {
            bytes.extend_from_slice(non_null("the batch", batch)?.value(index)?);
            Ok(Code::Ok)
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
