//! Some rows of a table, which C knows as `epg_cache_rows`, and their conversion for the client.

use std::ffi::c_char;

use epg_cache_client as client;

use crate::boundary::{Failure, array, text, texts};

/// Selects rows of one table by the values of a column, by time, or by both. The daemon's config
/// file must have a `[[table]]` that lists the column among its `scope-columns`, and for a time,
/// has `time-columns`. Zero the struct before you fill it.
#[repr(C)]
pub struct Rows {
    /// The table's name.
    table: *const c_char,
    /// The column's name, or null to select by time alone.
    column: *const c_char,
    /// A null-terminated list of the column's values, as text. A column needs at least one.
    values: *const *const c_char,
    /// If not zero, selects only rows whose time reaches this moment or a later one.
    from_unix_ms: i64,
    /// If not zero, selects only rows whose time starts before this moment. If it equals
    /// `from_unix_ms`, the window is that one instant.
    to_unix_ms: i64,
    /// Reserved for future options. Must be zero.
    reserved: [u64; 2],
}

/// Converts an array of rows. The pointers must meet the header's requirements.
pub unsafe fn rows_list(start: *const Rows, len: usize) -> Result<Vec<client::Rows>, Failure> {
    // SAFETY: the caller guarantees that the pointers are valid.
    unsafe { array("rows", start, len)?.iter().map(|rows| convert(rows)).collect() }
}

unsafe fn convert(rows: &Rows) -> Result<client::Rows, Failure> {
    if rows.reserved != [0; 2] {
        return Err(Failure::invalid(
            "the rows' reserved field is not zero; start them as {0}".into(),
        ));
    }
    // SAFETY: the caller guarantees that the pointers are valid.
    let selected = unsafe {
        let column =
            if rows.column.is_null() { "" } else { text("the rows' column", rows.column)? };
        client::Rows::of(text("the rows' table", rows.table)?)
            .matching(column, texts("a value in rows", rows.values)?)
    };
    Ok(match (rows.from_unix_ms, rows.to_unix_ms) {
        (0, 0) => selected,
        (0, to) => selected.during_unix_ms(i64::MIN, to),
        (from, 0) => selected.during_unix_ms(from, i64::MAX),
        (from, to) => selected.during_unix_ms(from, to),
    })
}
