//! Invalidation, sync and statistics, for import jobs and admins. Each call fails unless the daemon
//! confirms it.

use std::ffi::c_char;

use epg_cache_client::Invalidation;

use crate::{
    boundary::{Code, Failure, catch_errors, key, text},
    buffer::{Buffer, fill_from},
    connection::{Cache, client},
    rows::{Rows, rows_list},
};

fn invalidate(
    cache: Option<&Cache>,
    select: impl FnOnce(Invalidation) -> Result<Invalidation, Failure>,
) -> Code {
    catch_errors(|| {
        Ok(client(cache)?.invalidate(select(Invalidation::new())?).map(|()| Code::Ok)?)
    })
}

/// Drops the entry with this key. Once any of the invalidate functions has returned, no new read
/// gets an entry that it covered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_key(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
) -> Code {
    invalidate(cache, |selection| {
        // SAFETY: the header requires valid pointers.
        Ok(selection.key(&unsafe { key(page_id, func_id, params, params_len) }?))
    })
}

/// Drops every entry whose key has this page id.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_page(cache: Option<&Cache>, page_id: u32) -> Code {
    invalidate(cache, |selection| Ok(selection.page(page_id)))
}

/// Drops every entry whose key has this page id and this function id.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_function(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
) -> Code {
    invalidate(cache, |selection| Ok(selection.function(page_id, func_id)))
}

/// Drops what a change to this table would drop: the entries that name it, and the entries that
/// depend on the database but name no table.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_table(
    cache: Option<&Cache>,
    table: *const c_char,
) -> Code {
    // SAFETY: the header requires valid pointers.
    invalidate(cache, |selection| Ok(selection.table(unsafe { text("table", table) }?)))
}

/// Drops what a change to any of these `rows_len` sets of rows would drop: the entries that may have
/// read them, those that name their whole table, and those that depend on the database but name no
/// table.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_rows(
    cache: Option<&Cache>,
    rows: *const Rows,
    rows_len: usize,
) -> Code {
    invalidate(cache, |selection| {
        // SAFETY: the header requires valid pointers.
        Ok(unsafe { rows_list(rows, rows_len) }?.into_iter().fold(selection, Invalidation::rows))
    })
}

/// Drops the entries that have this tag.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_tag(
    cache: Option<&Cache>,
    tag: *const c_char,
) -> Code {
    // SAFETY: the header requires valid pointers.
    invalidate(cache, |selection| Ok(selection.tag(unsafe { text("tag", tag) }?)))
}

/// Drops every entry except those put with `ignore_database`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_all_tables(cache: Option<&Cache>) -> Code {
    invalidate(cache, |selection| Ok(selection.all_tables()))
}

/// Drops every entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_all(cache: Option<&Cache>) -> Code {
    catch_errors(|| Ok(client(cache)?.invalidate_all().map(|()| Code::Ok)?))
}

/// Waits until the cache has applied every database change that was committed before the call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_sync(cache: Option<&Cache>) -> Code {
    catch_errors(|| Ok(client(cache)?.sync().map(|()| Code::Ok)?))
}

/// Fills `json` with the statistics that `epg-cache stats --json` prints.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_stats(cache: Option<&Cache>, json: Option<&mut Buffer>) -> Code {
    catch_errors(|| fill_from(json, serde_json::json!(client(cache)?.stats()?).to_string().into()))
}

/// Fills `json` with an array of the members of the daemon's fleet. Returns
/// `EPG_CACHE_CODE_REFUSED` if the daemon is not in a fleet.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_members(
    cache: Option<&Cache>,
    json: Option<&mut Buffer>,
) -> Code {
    catch_errors(|| {
        fill_from(json, serde_json::json!(client(cache)?.members()?).to_string().into())
    })
}
