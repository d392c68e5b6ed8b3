//! The buffer in which the library returns bytes to C.

use std::{ffi::c_char, mem, ptr};

use crate::boundary::{Code, Failure, non_null};

/// Receives a value from the library. Initialise it with `{0}`, reuse it for any number of calls,
/// and free it once with `epg_cache_buffer_free`. A NUL byte follows the value's `len` bytes, so
/// text can be used as a C string. Do not modify the fields.
#[repr(C)]
pub struct Buffer {
    data: *mut c_char,
    len: usize,
    capacity: usize,
}

impl Buffer {
    fn take(&mut self) -> Vec<u8> {
        let empty = Self { data: ptr::null_mut(), len: 0, capacity: 0 };
        match mem::replace(self, empty) {
            Self { data, .. } if data.is_null() => Vec::new(),
            // SAFETY: `fill` took these from a vector, and C has changed no field.
            Self { data, capacity, .. } => unsafe { Vec::from_raw_parts(data.cast(), 0, capacity) },
        }
    }
}

/// Passes the buffer's memory to `write` as a vector. The buffer is left empty unless the result is
/// [`Code::Ok`] or [`Code::Previous`].
#[inline]
pub fn fill(
    buffer: Option<&mut Buffer>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<Code, Failure>,
) -> Result<Code, Failure> {
    let buffer = non_null("the buffer", buffer)?;
    let mut bytes = buffer.take();
    let result = write(&mut bytes);
    match result {
        Ok(Code::Ok | Code::Previous) => {}
        _ if bytes.capacity() == 0 => return result,
        _ => bytes.clear(),
    }
    bytes.reserve_exact(1);
    bytes.push(0);
    let (data, len, capacity) = bytes.into_raw_parts();
    *buffer = Buffer { data: data.cast(), len: len - 1, capacity };
    result
}

pub fn fill_from(buffer: Option<&mut Buffer>, value: Vec<u8>) -> Result<Code, Failure> {
    fill(buffer, |bytes| {
        *bytes = value;
        Ok(Code::Ok)
    })
}

/// Frees a buffer's memory, and resets the buffer to `{0}`. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_buffer_free(buffer: Option<&mut Buffer>) {
    drop(buffer.map(Buffer::take));
}
