//! The native half of the `epg_cache` package.
//!
//! Nothing here waits or calls back into Python. A call that cannot be answered from shared memory
//! is returned as a `Call`, which the Python half polls in the way that suits its caller.

mod call;
mod connection;
mod entry;
mod key;
mod wakeup_fd;

use epg_cache_client::Error;
use pyo3::{import_exception, prelude::*};

import_exception!(epg_cache._types, InvalidError);
import_exception!(epg_cache._types, RefusedError);
import_exception!(epg_cache._types, UnavailableError);

fn exception(error: Error) -> PyErr {
    match error {
        Error::Invalid(_) => InvalidError::new_err(error.to_string()),
        Error::Unavailable(_) => UnavailableError::new_err(error.to_string()),
        _ => RefusedError::new_err(error.to_string()),
    }
}

/// Says what was wanted in place of a value.
fn wrong_type(wanted: &str, found: &Bound<'_, PyAny>) -> PyErr {
    match found.get_type().name() {
        Ok(name) => pyo3::exceptions::PyTypeError::new_err(format!("{wanted}, not {name}")),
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
    };

    #[pymodule_export]
    const DEFAULT_ADDRESS: &str = epg_cache_client::DEFAULT_ADDRESS;
}
