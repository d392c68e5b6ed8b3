//! The `Rows` class, and conversions from Python values and times.
//!
//! A value or a time that was misread would select other rows than the query did, and the entry
//! would outlive their change. So whatever has more than one likely meaning is refused.

use epg_cache_client as client;
use pyo3::{
    exceptions::PyTypeError,
    prelude::*,
    sync::PyOnceLock,
    types::{
        PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMapping, PyMemoryView,
        PyString, PyTuple, PyType,
    },
};

use crate::{InvalidError, wrong_type};

/// The start of the year 10000. A larger number is most likely in milliseconds.
const MAX_UNIX_SECONDS: f64 = 253_402_300_800.0;
/// A decimal with a larger exponent would not fit in a value, and might not fit in memory.
const MAX_DECIMAL_EXPONENT: u64 = 255;

static DATETIME: PyOnceLock<Py<PyType>> = PyOnceLock::new();
static DECIMAL: PyOnceLock<Py<PyType>> = PyOnceLock::new();
static UUID: PyOnceLock<Py<PyType>> = PyOnceLock::new();

/// Selects rows of one table by the values of a column, by time, or by both:
/// `Rows("programme", channel_id=7, during=(start, stop))`.
///
/// The column has one value or an iterable of them. If its name cannot be a keyword, pass a
/// mapping: `Rows("programme", {"channel id": 7})`. A time is an aware datetime, Unix seconds, or
/// None for an open end. The stop is excluded.
#[pyclass(frozen, eq, hash, module = "epg_cache")]
#[derive(PartialEq, Hash)]
pub struct Rows {
    table: String,
    matching: Option<(String, Vec<String>)>,
    window_unix_ms: Option<(Option<i64>, Option<i64>)>,
}

impl Rows {
    /// Accepts one `Rows`, or an iterable of them.
    pub fn list_from(rows: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<client::Rows>> {
        let Some(rows) = rows else { return Ok(Vec::new()) };
        let convert = |item: &Bound<'_, PyAny>| match item.cast::<Self>() {
            Ok(rows) => Ok(rows.get().to_client()),
            Err(_) => Err(wrong_type("rows must be a Rows or an iterable of them", item)),
        };
        match rows.try_iter() {
            Ok(items) => items.map(|item| convert(&item?)).collect(),
            Err(_) => Ok(vec![convert(rows)?]),
        }
    }

    fn to_client(&self) -> client::Rows {
        let mut rows = client::Rows::of(&self.table);
        if let Some((column, values)) = &self.matching {
            rows = rows.matching(column, values);
        }
        if let Some((from, to)) = self.window_unix_ms {
            rows = rows.during_unix_ms(from.unwrap_or(i64::MIN), to.unwrap_or(i64::MAX));
        }
        rows
    }
}

#[pymethods]
impl Rows {
    #[new]
    #[pyo3(signature = (table, matching=None, /, *, during=None, **column))]
    fn new(
        table: String,
        matching: Option<&Bound<'_, PyAny>>,
        during: Option<&Bound<'_, PyAny>>,
        column: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Self> {
        let mut columns: Vec<(String, Bound<'_, PyAny>)> = Vec::new();
        for named in matching.into_iter().chain(column.map(Bound::as_any)) {
            let Ok(named) = named.cast::<PyMapping>() else {
                return Err(wrong_type("give the column as a keyword or in a mapping", named));
            };
            columns.extend(named.items()?.extract::<Vec<_>>()?);
        }
        let matching = match &columns[..] {
            [] => None,
            [(column, values)] => Some((column.clone(), value_texts(column, values)?)),
            _ => {
                let names = Vec::from_iter(columns.iter().map(|(name, _)| name));
                return Err(PyTypeError::new_err(format!(
                    "Rows takes one column, not {names:?}; name the one that selects the fewest rows"
                )));
            }
        };
        Ok(Self { table, matching, window_unix_ms: during.map(window_unix_ms).transpose()? })
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        let mut arguments = vec![PyString::new(py, &self.table).repr()?.to_string()];
        if let Some((column, values)) = &self.matching {
            let (column, values) = (PyString::new(py, column).repr()?, PyList::new(py, values)?);
            arguments.push(format!("{{{column}: {values}}}"));
        }
        if let Some((from, to)) = self.window_unix_ms {
            let seconds = [from, to].map(|time| time.map(|ms| ms as f64 / 1000.0));
            arguments.push(format!("during={}", PyTuple::new(py, seconds)?));
        }
        Ok(format!("Rows({})", arguments.join(", ")))
    }
}

/// Accepts one value, or an iterable of values. Bytes and mappings are iterable too, but their
/// items are not what the caller means.
fn value_texts(column: &str, values: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    let is_one_value = values.is_instance_of::<PyString>()
        || values.is_instance_of::<PyInt>()
        || values.is_instance_of::<PyBytes>()
        || values.is_instance_of::<PyByteArray>()
        || values.is_instance_of::<PyMemoryView>()
        || values.cast::<PyMapping>().is_ok();
    if !is_one_value {
        match values.try_iter() {
            Ok(items) => return items.map(|value| value_text(column, &value?)).collect(),
            Err(error) if !error.is_instance_of::<PyTypeError>(values.py()) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(vec![value_text(column, values)?])
}

fn value_text(column: &str, value: &Bound<'_, PyAny>) -> PyResult<String> {
    let py = value.py();
    if value.is_instance_of::<PyString>() {
        value.extract()
    } else if is_int(value) {
        // A subclass such as an enum may print as its name.
        py.get_type::<PyInt>().call_method1("__repr__", (value,))?.extract()
    } else if value.is_instance(UUID.import(py, "uuid", "UUID")?)? {
        value.str()?.extract()
    } else if value.is_instance(DECIMAL.import(py, "decimal", "Decimal")?)? {
        let exponent: i64 = value.call_method0("adjusted")?.extract()?;
        if !value.call_method0("is_finite")?.is_truthy()?
            || exponent.unsigned_abs() > MAX_DECIMAL_EXPONENT
        {
            let message = format!("a value of {column:?} is out of range: {value}");
            return Err(InvalidError::new_err(message));
        }
        value.call_method1("__format__", ("f",))?.extract()
    } else {
        Err(wrong_type(&format!("a value of {column:?} must be str, int, UUID or Decimal"), value))
    }
}

fn is_int(value: &Bound<'_, PyAny>) -> bool {
    value.is_instance_of::<PyInt>() && !value.is_instance_of::<PyBool>()
}

/// Converts a start and a stop, and rounds them outwards to milliseconds.
fn window_unix_ms(during: &Bound<'_, PyAny>) -> PyResult<(Option<i64>, Option<i64>)> {
    if !during.is_instance_of::<PyTuple>() && !during.is_instance_of::<PyList>() {
        return Err(wrong_type("during must be a pair of a start and a stop", during));
    } else if during.len()? != 2 {
        let message = format!("during must be a pair of a start and a stop, not {during}");
        return Err(PyTypeError::new_err(message));
    }
    let (from, to) = (unix_micros(&during.get_item(0)?)?, unix_micros(&during.get_item(1)?)?);
    Ok((from.map(|from| from.div_euclid(1000)), to.map(|to| (to + 999).div_euclid(1000))))
}

fn unix_micros(time: &Bound<'_, PyAny>) -> PyResult<Option<i64>> {
    let invalid = |problem| InvalidError::new_err(format!("the time {time} in during {problem}"));
    let seconds: f64 = if time.is_none() {
        return Ok(None);
    } else if time.is_instance(DATETIME.import(time.py(), "datetime", "datetime")?)? {
        if time.call_method0("utcoffset")?.is_none() {
            return Err(invalid("is naive; give it the time zone that the database means"));
        }
        time.call_method0("timestamp")?.extract()?
    } else if is_int(time) || time.is_instance_of::<PyFloat>() {
        let seconds = time.extract().ok().filter(|seconds: &f64| seconds.abs() < MAX_UNIX_SECONDS);
        seconds.ok_or_else(|| invalid("is out of range; give seconds, or None for an open end"))?
    } else {
        return Err(wrong_type("a time in during must be a datetime, Unix seconds or None", time));
    };
    Ok(Some((seconds * 1e6).round() as i64))
}
