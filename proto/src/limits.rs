//! The limits of a request, and their checks.
//!
//! The daemon enforces the limits. A client runs the same checks before it sends, because a message
//! far above a limit would end its whole `Pipeline`.

use crate::{InvalidateRequest, Key, PutRequest, Rows, put_request::Expiry};

/// Bytes in a key's parameters.
pub const MAX_PARAMS_BYTES: usize = 16 << 10;
/// Tables per entry, and separately its tags and its items of `rows`.
pub const MAX_LABELS: usize = 16;
/// Bytes in the name of a table, a column or a tag, and in a value of `rows`.
pub const MAX_LABEL_BYTES: usize = 255;
/// Values in all the `rows` of a put or an invalidation together.
pub const MAX_ROW_VALUES: usize = 1024;
/// Keys in a batch, and items in each list of an invalidation.
pub const MAX_BATCH_KEYS: usize = 1024;
/// Bytes of values in the response to a batch. It leaves room below gRPC's usual 4 MiB.
pub const MAX_BATCH_RESPONSE_BYTES: usize = 3 << 20;
/// The duration of a lease, and of a wait for another caller's lease.
pub const MAX_LEASE_MS: u32 = 60_000;
/// How long renewals can keep one lease.
pub const MAX_LOAD_MS: u32 = 3_600_000;
/// How long a previous value can be kept.
pub const MAX_GRACE_MS: u32 = 86_400_000;
/// The upper bound on a daemon's configurable limit on the size of a value.
pub const MAX_VALUE_BYTES: usize = 256 << 20;

/// Why a request was rejected: it exceeds a limit or is malformed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("{field} is {found} {unit}, and the limit is {limit}")]
    TooLarge { field: &'static str, unit: &'static str, found: usize, limit: usize },
    #[error(
        "value is {found} bytes, and the limit is {limit}; the daemon's --max-value and --memory raise it"
    )]
    ValueTooLarge { found: usize, limit: usize },
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} holds an empty name")]
    EmptyName(&'static str),
    #[error("ttl_ms is zero; leave it out for an entry that does not expire")]
    ZeroTtl,
    #[error("the request names nothing to invalidate; InvalidateAll drops everything")]
    NothingToInvalidate,
    #[error("the rows of {0:?} {1}")]
    Rows(String, &'static str),
}

#[inline]
fn check_at_most(field: &'static str, found: usize, limit: usize, unit: &'static str) -> Checked {
    if found > limit { Err(Invalid::TooLarge { field, unit, found, limit }) } else { Ok(()) }
}

type Checked<T = ()> = Result<T, Invalid>;

/// Checks a key's parameters.
#[inline]
pub fn check_params(params: &[u8]) -> Checked {
    check_at_most("key.params", params.len(), MAX_PARAMS_BYTES, "bytes")
}

/// Checks that a request has its key, and returns it.
pub fn check_key(key: Option<&Key>) -> Checked<&Key> {
    let key = key.ok_or(Invalid::Missing("key"))?;
    check_params(&key.params)?;
    Ok(key)
}

/// Checks the keys of a batch or an invalidation.
pub fn check_keys(keys: &[Key]) -> Checked {
    check_at_most("keys", keys.len(), MAX_BATCH_KEYS, "items")?;
    keys.iter().try_for_each(|key| check_params(&key.params))
}

/// Checks the length of a lease or a wait.
pub fn check_ms(field: &'static str, ms: u32) -> Checked {
    check_at_most(field, ms as usize, MAX_LEASE_MS as usize, "ms")
}

/// Checks lists of tables and tags, each of which may have up to `max_names` names.
pub fn check_labels(tables: &[String], tags: &[String], max_names: usize) -> Checked {
    for (list, item, names) in
        [("tables", "a name in tables", tables), ("tags", "a name in tags", tags)]
    {
        check_at_most(list, names.len(), max_names, "items")?;
        for name in names {
            check_at_most(item, name.len(), MAX_LABEL_BYTES, "bytes")?;
            if name.is_empty() {
                return Err(Invalid::EmptyName(list));
            }
        }
    }
    Ok(())
}

/// Checks a list of `rows`, which may have up to `max_items` items.
pub fn check_rows(rows: &[Rows], max_items: usize) -> Checked {
    check_at_most("rows", rows.len(), max_items, "items")?;
    let value_count = rows.iter().map(|rows| rows.values.len()).sum();
    check_at_most("rows.values", value_count, MAX_ROW_VALUES, "items")?;
    for Rows { table, column, values, window } in rows {
        check_at_most("rows.table", table.len(), MAX_LABEL_BYTES, "bytes")?;
        check_at_most("rows.column", column.len(), MAX_LABEL_BYTES, "bytes")?;
        for value in values {
            check_at_most("a value in rows", value.len(), MAX_LABEL_BYTES, "bytes")?;
        }
        let problem = match (column.is_empty(), values.is_empty(), window) {
            _ if table.is_empty() => return Err(Invalid::Missing("rows.table")),
            (true, false, _) => "have values but no column",
            (false, true, _) => "name a column but no value",
            (true, true, None) => "have neither a column nor a window; name the table instead",
            (_, _, Some(window)) if window.to_unix_ms < window.from_unix_ms => {
                "have a window that ends before it starts"
            }
            _ => continue,
        };
        return Err(Invalid::Rows(table.clone(), problem));
    }
    Ok(())
}

/// Checks every field of a put except its ticket, and returns its key.
pub fn check_put(put: &PutRequest, max_value_bytes: usize) -> Checked<&Key> {
    let key = check_key(put.key.as_ref())?;
    if put.value.len() > max_value_bytes {
        return Err(Invalid::ValueTooLarge { found: put.value.len(), limit: max_value_bytes });
    }
    if put.expiry == Some(Expiry::TtlMs(0)) {
        return Err(Invalid::ZeroTtl);
    }
    check_at_most("grace_ms", put.grace_ms as usize, MAX_GRACE_MS as usize, "ms")?;
    check_labels(&put.tables, &put.tags, MAX_LABELS)?;
    check_rows(&put.rows, MAX_LABELS)?;
    for Rows { table, .. } in &put.rows {
        let problem = if put.ignore_database {
            "are named by an entry that ignores the database; leave one of the two out"
        } else if !put.tables.contains(table) {
            "need that name in tables too"
        } else {
            continue;
        };
        return Err(Invalid::Rows(table.clone(), problem));
    }
    Ok(key)
}

/// Checks an invalidation.
pub fn check_invalidate(request: &InvalidateRequest) -> Checked {
    if *request == InvalidateRequest::default() {
        return Err(Invalid::NothingToInvalidate);
    }
    check_keys(&request.keys)?;
    check_at_most("page_ids", request.page_ids.len(), MAX_BATCH_KEYS, "items")?;
    check_at_most("functions", request.functions.len(), MAX_BATCH_KEYS, "items")?;
    check_rows(&request.rows, MAX_BATCH_KEYS)?;
    check_labels(&request.tables, &request.tags, MAX_BATCH_KEYS)
}
