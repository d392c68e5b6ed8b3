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
    boundary::{Code, Failure, given, guarded, key},
    buffer::{Buffer, fill, fill_with},
    connection::{Cache, client, hand_over},
    put_options::{Terms, entry},
    values::hit_or_miss,
};

/// Keys that are looked up together, and loaded one after another.
pub struct Batch(Stage);

enum Stage {
    Gathering(Client, Vec<Key>),
    Loading(Loads),
    Done(Vec<Vec<u8>>),
}

impl Batch {
    /// The index of the key to load, or `None` once all have values.
    fn next(&mut self) -> Result<Option<usize>, Failure> {
        if let Stage::Gathering(client, keys) = &mut self.0 {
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
        let Stage::Done(values) = &mut self.0 else { return Err(out_of_turn("is not done")) };
        values.get_mut(index).ok_or_else(|| out_of_turn(&format!("has no key {index}")))
    }
}

fn out_of_turn(why: &str) -> Failure {
    Failure::invalid(format!("the batch {why}"))
}

/// Runs a query, and passes the result and `batch` to `epg_cache_supply`, unless the query fails. It
/// may use the client. It must return: no `longjmp`, and no exception.
pub type Loader = Option<unsafe extern "C" fn(context: *mut c_void, batch: *mut Batch)>;

/// Gives the cached value, or calls `loader` on this thread and caches what that supplies. Of all
/// the callers that miss a key at once, one loads it. A value that was invalidated while it loaded
/// is given but not cached. With the daemon away the loader answers alone.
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
    guarded(|| {
        let (client, loader) = (client(cache)?, given("the loader", loader)?);
        // SAFETY: the header's rule. The buffer is not borrowed while the loader, which may use it
        // too, is running.
        let (key, buffer) =
            unsafe { (key(page_id, func_id, params, params_len)?, || value.as_mut()) };
        let peek = |it: &mut _| Ok(hit_or_miss(binding::peek(client, &key, it)));
        if fill(buffer(), peek)? == Code::Ok {
            return Ok(Code::Ok);
        }
        let mut batch = Batch(Stage::Gathering(client.clone(), vec![key]));
        if batch.next()?.is_some() {
            // SAFETY: the header's rule. The batch outlives the call.
            unsafe { loader(context, &raw mut batch) };
            if batch.next()?.is_some() {
                return Err(Failure(Code::LoaderFailed, "the loader supplied no value".into()));
            }
        }
        fill_with(buffer(), mem::take(batch.value(0)?))
    })
}

/// Gives a batch the value that it has asked for. The bytes are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_supply(
    batch: Option<&mut Batch>,
    value: *const c_char,
    value_len: usize,
    terms: Option<&Terms>,
) -> Code {
    guarded(|| {
        let Stage::Loading(loads) = &mut given("the batch", batch)?.0 else {
            return Err(out_of_turn("has asked for no value"));
        };
        // SAFETY: the header's rule.
        loads.supply(unsafe { entry(value, value_len, terms) }?)?;
        Ok(Code::Ok)
    })
}

/// Starts a `get_or_load` of many keys, with one round trip for the misses and no callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_new(
    cache: Option<&Cache>,
    out: Option<&mut MaybeUninit<Option<Box<Batch>>>>,
) -> Code {
    hand_over(out, || Ok(Box::new(Batch(Stage::Gathering(client(cache)?.clone(), Vec::new())))))
}

/// Adds a key. Their indices count from zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_add(
    batch: Option<&mut Batch>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
) -> Code {
    guarded(|| {
        let Stage::Gathering(_, keys) = &mut given("the batch", batch)?.0 else {
            return Err(out_of_turn("has begun to load"));
        };
        // SAFETY: the header's rule.
        keys.push(unsafe { key(page_id, func_id, params, params_len) }?);
        Ok(Code::Ok)
    })
}

/// Returns `EPG_CACHE_CODE_LOAD` with the index of a key to load and supply, or `EPG_CACHE_CODE_OK` once every
/// key has a value. It waits for the keys that other callers are loading.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_next(
    batch: Option<&mut Batch>,
    index: Option<&mut MaybeUninit<usize>>,
) -> Code {
    guarded(|| {
        let index = given("index", index)?;
        let Some(wanted) = given("the batch", batch)?.next()? else { return Ok(Code::Ok) };
        index.write(wanted);
        Ok(Code::Load)
    })
}

/// Gives one of the values of a batch that is done.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_value(
    batch: Option<&mut Batch>,
    index: usize,
    value: Option<&mut Buffer>,
) -> Code {
    guarded(|| {
        fill(value, |bytes| {
            bytes.extend_from_slice(given("the batch", batch)?.value(index)?);
            Ok(Code::Ok)
        })
    })
}

/// Ends a batch at any stage. Other callers take over what it has not loaded. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_batch_free(batch: Option<Box<Batch>>) {
    guarded(|| {
        drop(batch);
        Ok(Code::Ok)
    });
}
