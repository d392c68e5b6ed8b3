//! The native half of the `epg_cache` package.
//!
//! Nothing here blocks or calls back into Python. A call that cannot be answered from shared memory
//! is returned as a `Call`, which the Python half polls from a thread, a greenlet or an asyncio
//! task.
//!
//! | module | job |
//! |---|---|
//! | `connection` | The client's calls, each of which returns a `Call`. |
//! | `call` | A call in progress, which Python polls. |
//! | `wakeup_fd` | The file descriptor on which Python waits between polls. |
//! | `key`, `entry`, `rows` | The `Key`, `Entry` and `Rows` classes, and conversions from Python values. |

mod call;
mod connection;
mod entry;
mod key;
mod rows;
mod wakeup_fd;

use epg_cache_client::Error;
use pyo3::{import_exception, prelude::*};

import_exception!(epg_cache._types, InvalidError);
import_exception!(epg_cache._types, RefusedError);
import_exception!(epg_cache._types, UnavailableError);

fn to_exception(error: Error) -> PyErr {
    match error {
        Error::Invalid(_) => InvalidError::new_err(error.to_string()),
        Error::Unavailable(_) => UnavailableError::new_err(error.to_string()),
        _ => RefusedError::new_err(error.to_string()),
    }
}

/// Builds a `TypeError` that says what was expected, and which type was found.
fn wrong_type(expected: &str, found: &Bound<'_, PyAny>) -> PyErr {
    match found.get_type().name() {
        Ok(name) => pyo3::exceptions::PyTypeError::new_err(format!("{expected}, not {name}")),
        Err(error) => error,
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        call::{Call, Ticket},
        connection::Connection,
        entry::Entry,
        key::Key,
        rows::Rows,
    };

    #[pymodule_export]
    const DEFAULT_ADDRESS: &str = epg_cache_client::DEFAULT_ADDRESS;
}
