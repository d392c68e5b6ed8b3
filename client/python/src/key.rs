//! The `Key` class, whose params are given as bytes or as a mapping of names to values.

use epg_cache_client::{self as client, KeyBuilder};
use pyo3::{
    prelude::*,
    types::{PyBool, PyInt, PyList, PyMapping, PyTuple},
};

use crate::{InvalidError, entry::bytes, wrong_type};

/// Identifies one cached result by a page id, a function id and parameters. Typically the page id
/// stands for a web page, and the function id for one of its queries.
#[pyclass(frozen, eq, hash, module = "epg_cache")]
#[derive(PartialEq, Hash)]
pub struct Key(pub client::Key);

#[pymethods]
impl Key {
    #[new]
    #[pyo3(signature = (page_id, func_id, params=None))]
    fn new(page_id: u32, func_id: u32, params: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        let Some(params) = params else { return Ok(Self(client::Key::new(page_id, func_id, ""))) };
        if let Some(bytes) = bytes(params)? {
            return Ok(Self(client::Key::new(page_id, func_id, bytes)));
        }
        let Ok(named) = params.cast::<PyMapping>() else {
            return Err(wrong_type("params must be bytes, str or a mapping", params));
        };
        let mut builder = client::Key::builder(page_id, func_id);
        for item in named.items()? {
            let (name, value): (String, Bound<'_, PyAny>) = item.extract()?;
            builder = if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
                if value.is_empty()? {
                    let problem = "is an empty list, which would give the same key as no param";
                    return Err(InvalidError::new_err(format!("the param {name:?} {problem}")));
                }
                value
                    .try_iter()?
                    .try_fold(builder, |builder, element| add_param(builder, &name, &element?))?
            } else {
                add_param(builder, &name, &value)?
            };
        }
        Ok(Self(builder.build()))
    }

    #[getter]
    fn page_id(&self) -> u32 {
        self.0.page_id()
    }

    #[getter]
    fn func_id(&self) -> u32 {
        self.0.func_id()
    }

    #[getter]
    fn params(&self) -> &[u8] {
        self.0.params()
    }

    fn __getnewargs__(&self) -> (u32, u32, &[u8]) {
        (self.page_id(), self.func_id(), self.params())
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!("Key{}", self.__getnewargs__().into_pyobject(py)?))
    }
}

/// Accepts only strings, bytes and integers. Languages format other types differently, so their
/// clients would build different keys for the same query.
fn add_param(builder: KeyBuilder, name: &str, value: &Bound<'_, PyAny>) -> PyResult<KeyBuilder> {
    match bytes(value)? {
        Some(bytes) => Ok(builder.param_bytes(name, &bytes)),
        None if value.is_instance_of::<PyInt>() && !value.is_instance_of::<PyBool>() => {
            Ok(builder.param(name, value.extract::<i128>()?))
        }
        None => Err(wrong_type(&format!("the param {name:?} must be str, bytes or int"), value)),
    }
}
