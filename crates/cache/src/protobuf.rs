//! Conversions between the messages of `cache.proto` and the cache's types.
//!
//! An `InvalidateRequest` arrives over gRPC, and is also the format of the fleet's log. Both use the
//! conversions here, which name every field, so a new field cannot be lost on either way.

use epg_cache_arena::{Function, KeyRef};
use epg_cache_proto::{self as proto, InvalidateRequest};

use crate::{Invalidation, Key, Rows, Selection, Window};

#[inline]
pub fn key(key: &proto::Key) -> KeyRef<'_> {
    let function = Function { page_id: key.page_id, func_id: key.func_id };
    KeyRef { function, params: &key.params }
}

/// The rows must have passed `limits::check_rows`.
pub fn rows(proto::Rows { table, column, values, window }: proto::Rows) -> Rows {
    let window = window.map_or(Window::ALWAYS, |proto::Window { from_unix_ms, to_unix_ms }| {
        Window::spanning(from_unix_ms, to_unix_ms.saturating_sub(1).max(from_unix_ms))
    });
    Rows { table, column, values, window }
}

fn rows_to_proto(Rows { table, column, values, window }: Rows) -> proto::Rows {
    let (from_unix_ms, to_unix_ms) = window.unix_ms();
    let needs_window = window != Window::ALWAYS || column.is_empty();
    let window = needs_window.then_some(proto::Window { from_unix_ms, to_unix_ms });
    proto::Rows { table, column, values, window }
}

/// The request must have passed `limits::check_invalidate`.
impl From<InvalidateRequest> for Invalidation {
    fn from(request: InvalidateRequest) -> Self {
        let InvalidateRequest { keys, page_ids, functions, tables, tags, all_tables, rows } =
            request;
        let rows = rows.into_iter().map(self::rows).collect();
        let keys = keys.into_iter().map(|proto::Key { page_id, func_id, params }| Key {
            function: Function { page_id, func_id },
            params,
        });
        let functions = (functions.into_iter())
            .map(|proto::Function { page_id, func_id }| Function { page_id, func_id });
        let (keys, functions) = (keys.collect(), functions.collect());
        Self::Selected(Selection { keys, page_ids, functions, tables, rows, tags, all_tables })
    }
}

impl From<Selection> for InvalidateRequest {
    fn from(selection: Selection) -> Self {
        let Selection { keys, page_ids, functions, tables, rows, tags, all_tables } = selection;
        let rows = rows.into_iter().map(rows_to_proto).collect();
        let keys = keys.into_iter().map(|Key { function, params }| proto::Key {
            page_id: function.page_id,
            func_id: function.func_id,
            params,
        });
        let functions = (functions.into_iter())
            .map(|Function { page_id, func_id }| proto::Function { page_id, func_id });
        let (keys, functions) = (keys.collect(), functions.collect());
        Self { keys, page_ids, functions, tables, tags, all_tables, rows }
    }
}
