//! The options of a put, which C knows as `epg_cache_terms`, and their conversion to an [`Entry`].

use std::{
    ffi::c_char,
    time::{Duration, SystemTime},
};

use epg_cache_client::Entry;

use crate::{
    boundary::{Failure, bytes, texts},
    rows::{Rows, rows_list},
};

/// The options of a put, which say when the entry is invalidated or expires. If all fields are
/// zero, or the pointer to this struct is null, any change to the database invalidates the entry.
#[repr(C)]
pub struct PutOptions {
    /// A null-terminated list of all the tables that the value was read from. If it names any,
    /// changes to other tables do not invalidate the entry.
    tables: *const *const c_char,
    /// A null-terminated list of tags, for `epg_cache_invalidate_tag`.
    tags: *const *const c_char,
    /// If not zero, the entry expires this long after the put.
    ttl_ms: u64,
    /// If not zero, the entry expires at this time. Do not set both this and `ttl_ms`.
    expire_at_unix_ms: u64,
    /// The value does not come from the database, so no database change invalidates it.
    ignore_database: bool,
    /// Reserved for future options. Must be zero.
    reserved: [u64; 1],
    /// If not zero, the value is kept for this long after a database change or its expiry, for
    /// callers that accept the previous value. At most a day.
    grace_ms: u64,
    /// An array of the sets of rows that the value was read from. Each also names its table, and
    /// changes to that table's other rows do not invalidate the entry, even if `tables` lists it.
    rows: *const Rows,
    /// The number of items in `rows`.
    rows_len: usize,
}

// Programs that were built with an earlier header pass this many bytes, and zero the last 32. So a new
// field must take its room from the end of `reserved`.
#[cfg(target_pointer_width = "64")]
const _: () =
    assert!(size_of::<PutOptions>() == 72 && std::mem::offset_of!(PutOptions, reserved) == 40);

/// Builds an entry from a value and its options. The pointers must meet the header's requirements.
pub unsafe fn entry(
    value: *const c_char,
    value_len: usize,
    options: Option<&PutOptions>,
) -> Result<Entry, Failure> {
    // SAFETY: the caller guarantees that the pointers are valid.
    let entry = Entry::new(unsafe { bytes("value", value, value_len) }?);
    let Some(options) = options else { return Ok(entry) };
    if options.reserved != [0] {
        return Err(Failure::invalid(
            "the terms' reserved field is not zero; start them as {0}".into(),
        ));
    }
    // SAFETY: the caller guarantees that the pointers are valid.
    let (tables, tags) =
        unsafe { (texts("a table", options.tables)?, texts("a tag", options.tags)?) };
    let entry = tags.into_iter().fold(tables.into_iter().fold(entry, Entry::table), Entry::tag);
    // SAFETY: the caller guarantees that the pointers are valid.
    let rows = unsafe { rows_list(options.rows, options.rows_len) }?;
    let entry = rows.into_iter().fold(entry, Entry::rows);
    let entry = if options.ignore_database { entry.ignore_database() } else { entry };
    let entry = entry.grace(Duration::from_millis(options.grace_ms));
    match (options.ttl_ms, options.expire_at_unix_ms) {
        (0, 0) => Ok(entry),
        (ms, 0) => Ok(entry.ttl(Duration::from_millis(ms))),
        (0, ms) => Ok(entry.expire_at(SystemTime::UNIX_EPOCH + Duration::from_millis(ms))),
        _ => Err(Failure::invalid("give ttl_ms or expire_at_unix_ms, not both".into())),
    }
}
