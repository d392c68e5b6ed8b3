//! The calls of import jobs and admins. Each fails unless the daemon confirms it.

use std::ffi::c_char;

use epg_cache_client::Invalidation;

use crate::{
    boundary::{Code, Failure, guarded, key, text},
    buffer::{Buffer, fill_with},
    connection::{Cache, client},
};

fn invalidate(
    cache: Option<&Cache>,
    cover: impl FnOnce(Invalidation) -> Result<Invalidation, Failure>,
) -> Code {
    guarded(|| Ok(client(cache)?.invalidate(cover(Invalidation::new())?).map(|()| Code::Ok)?))
}

/// Drops one entry. Once an invalidation has returned, no reader gets an entry that it covered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_key(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    params_len: usize,
) -> Code {
    // SAFETY: the header's rule.
    invalidate(cache, |it| Ok(it.key(&unsafe { key(page_id, func_id, params, params_len) }?)))
}

/// Drops the entries of a page.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_page(cache: Option<&Cache>, page_id: u32) -> Code {
    invalidate(cache, |it| Ok(it.page(page_id)))
}

/// Drops the entries of one of a page's functions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_function(
    cache: Option<&Cache>,
    page_id: u32,
    func_id: u32,
) -> Code {
    invalidate(cache, |it| Ok(it.function(page_id, func_id)))
}

/// Drops the entries that name this table, and those that name none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_table(
    cache: Option<&Cache>,
    table: *const c_char,
) -> Code {
    // SAFETY: the header's rule.
    invalidate(cache, |it| Ok(it.table(unsafe { text("table", table) }?)))
}

/// Drops the entries that have this tag.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_tag(
    cache: Option<&Cache>,
    tag: *const c_char,
) -> Code {
    // SAFETY: the header's rule.
    invalidate(cache, |it| Ok(it.tag(unsafe { text("tag", tag) }?)))
}

/// Drops every entry but those that ignore the database.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_all_tables(cache: Option<&Cache>) -> Code {
    invalidate(cache, |it| Ok(it.all_tables()))
}

/// Drops every entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_invalidate_all(cache: Option<&Cache>) -> Code {
    guarded(|| Ok(client(cache)?.invalidate_all().map(|()| Code::Ok)?))
}

/// Returns once every change committed before the call has reached the cache.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_sync(cache: Option<&Cache>) -> Code {
    guarded(|| Ok(client(cache)?.sync().map(|()| Code::Ok)?))
}

/// Gives what `epg-cache stats --json` prints.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_stats(cache: Option<&Cache>, json: Option<&mut Buffer>) -> Code {
    guarded(|| fill_with(json, serde_json::json!(client(cache)?.stats()?).to_string().into()))
}

/// Gives the daemon's fleet, as a JSON array. A daemon that is in none refuses.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_members(
    cache: Option<&Cache>,
    json: Option<&mut Buffer>,
) -> Code {
    guarded(|| fill_with(json, serde_json::json!(client(cache)?.members()?).to_string().into()))
}
