//! What should end a value.

use std::{
    ffi::c_char,
    time::{Duration, SystemTime},
};

use epg_cache_client::Entry;

use crate::boundary::{Failure, bytes, text};

/// What should end a value. With all fields zero, or a null pointer in its place, any change to the
/// database does.
#[repr(C)]
pub struct Terms {
    /// All the tables that it was read from, and then a null. Changes to others leave it alone.
    tables: *const *const c_char,
    /// Labels by which it can be invalidated, and then a null.
    tags: *const *const c_char,
    /// It ends this long after the put.
    ttl_ms: u64,
    /// Or it ends at this time.
    expire_at_unix_ms: u64,
    /// It does not come from the database, so no change there ends it.
    ignore_database: bool,
    /// Room for later terms. It must be zero.
    reserved: [u64; 4],
}

/// The pointers must be as the header says.
pub unsafe fn entry(
    value: *const c_char,
    value_len: usize,
    terms: Option<&Terms>,
) -> Result<Entry, Failure> {
    // SAFETY: the caller's promise.
    let entry = Entry::new(unsafe { bytes("value", value, value_len) }?);
    let Some(terms) = terms else { return Ok(entry) };
    if terms.reserved != [0; 4] {
        return Err(Failure::invalid(
            "the terms' reserved field is not zero; start them as {0}".into(),
        ));
    }
    // SAFETY: the caller's promise.
    let (tables, tags) = unsafe { (names("a table", terms.tables)?, names("a tag", terms.tags)?) };
    let entry = tags.into_iter().fold(tables.into_iter().fold(entry, Entry::table), Entry::tag);
    let entry = if terms.ignore_database { entry.ignore_database() } else { entry };
    match (terms.ttl_ms, terms.expire_at_unix_ms) {
        (0, 0) => Ok(entry),
        (ms, 0) => Ok(entry.ttl(Duration::from_millis(ms))),
        (0, ms) => Ok(entry.expire_at(SystemTime::UNIX_EPOCH + Duration::from_millis(ms))),
        _ => Err(Failure::invalid("give ttl_ms or expire_at_unix_ms, not both".into())),
    }
}

unsafe fn names<'a>(what: &str, list: *const *const c_char) -> Result<Vec<&'a str>, Failure> {
    if list.is_null() {
        return Ok(Vec::new());
    }
    // SAFETY: the list holds texts up to a null, and nothing after that is read.
    unsafe {
        let names = (0..).map(|index| *list.add(index)).take_while(|name| !name.is_null());
        names.map(|name| text(what, name)).collect()
    }
}
