//! The `Entry` class, and conversions from Python values, names and times.

use std::time::{Duration, SystemTime};

use epg_cache_client as client;
use pyo3::{
    prelude::*,
    types::{PyByteArray, PyBytes, PyString},
};

use crate::{InvalidError, rows::Rows, wrong_type};

/// A value to cache, with the conditions that invalidate or expire it. Without `tables` or `rows`,
/// any change to the database invalidates it.
#[pyclass(frozen, module = "epg_cache")]
pub struct Entry(client::Entry);

impl Entry {
    pub fn from_value(value: &Bound<'_, PyAny>) -> PyResult<client::Entry> {
        match value.cast::<Self>() {
            Ok(entry) => Ok(entry.get().0.clone()),
            Err(_) => plain_entry(value, "a value must be bytes, str or an Entry"),
        }
    }
}

#[pymethods]
impl Entry {
    #[new]
    #[pyo3(signature = (value, *, tables=None, rows=None, tags=None, ttl=None, expire_at=None, grace=None, ignore_database=false))]
    #[expect(clippy::too_many_arguments, reason = "they are the keywords of `Entry`")]
    fn new(
        value: &Bound<'_, PyAny>,
        tables: Option<&Bound<'_, PyAny>>,
        rows: Option<&Bound<'_, PyAny>>,
        tags: Option<&Bound<'_, PyAny>>,
        ttl: Option<&Bound<'_, PyAny>>,
        expire_at: Option<&Bound<'_, PyAny>>,
        grace: Option<&Bound<'_, PyAny>>,
        ignore_database: bool,
    ) -> PyResult<Self> {
        let mut entry = plain_entry(value, "a value must be bytes or str")?;
        entry = label_names(tables)?.into_iter().fold(entry, client::Entry::table);
        entry = Rows::list_from(rows)?.into_iter().fold(entry, client::Entry::rows);
        entry = label_names(tags)?.into_iter().fold(entry, client::Entry::tag);
        entry = match (ttl, expire_at) {
            (None, None) => entry,
            (Some(ttl), None) => match seconds("ttl", ttl, "total_seconds")? {
                Duration::ZERO => entry.expire_at(SystemTime::UNIX_EPOCH + Duration::from_secs(1)),
                ttl => entry.ttl(ttl),
            },
            (None, Some(time)) => {
                let time =
                    SystemTime::UNIX_EPOCH.checked_add(seconds("expire_at", time, "timestamp")?);
                entry.expire_at(time.ok_or_else(|| InvalidError::new_err("expire_at is too late"))?)
            }
            (Some(_), Some(_)) => {
                return Err(InvalidError::new_err("give ttl or expire_at, not both"));
            }
        };
        if let Some(grace) = grace {
            entry = entry.grace(seconds("grace", grace, "total_seconds")?);
        }
        Ok(Self(if ignore_database { entry.ignore_database() } else { entry }))
    }
}

/// The contents of `bytes` or a `bytearray`, or a `str` as UTF-8.
pub fn bytes(value: &Bound<'_, PyAny>) -> PyResult<Option<Vec<u8>>> {
    Ok(if let Ok(text) = value.cast::<PyString>() {
        Some(text.to_str()?.into())
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        Some(bytes.as_bytes().into())
    } else {
        value.cast::<PyByteArray>().ok().map(PyByteArrayMethods::to_vec)
    })
}

fn plain_entry(value: &Bound<'_, PyAny>, expected: &str) -> PyResult<client::Entry> {
    bytes(value)?.map(client::Entry::new).ok_or_else(|| wrong_type(expected, value))
}

/// Accepts one name, or an iterable of names. A `str` must not be iterated: the entry would depend
/// on its single letters, and would never be invalidated.
pub fn label_names(names: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<String>> {
    match names {
        None => Ok(Vec::new()),
        Some(name) if name.is_instance_of::<PyString>() => Ok(vec![name.extract()?]),
        Some(names) => names.try_iter()?.map(|name| name?.extract()).collect(),
    }
}

/// Accepts a number of seconds, or an object whose `method` returns one. A negative number counts
/// as zero.
fn seconds(name: &str, time: &Bound<'_, PyAny>, method: &str) -> PyResult<Duration> {
    let number = if time.hasattr(method)? { &time.call_method0(method)? } else { time };
    Duration::try_from_secs_f64(number.extract::<f64>()?.clamp(0.0, f64::INFINITY))
        .map_err(|_| InvalidError::new_err(format!("{name} is out of range: {time}")))
}
