//! Bytes that the library hands to C.

use std::{ffi::c_char, mem, ptr};

use crate::boundary::{Code, Failure, given};

/// Takes a value. Start it as `{0}`, pass it to any number of calls, and free it once. A zero byte
/// follows a value's `len` bytes, so text can be used as it is. Change no field.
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

/// Lends out the buffer's memory. It is left empty unless the result is [`Code::Ok`].
#[inline]
pub fn fill(
    buffer: Option<&mut Buffer>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<Code, Failure>,
) -> Result<Code, Failure> {
    let buffer = given("the buffer", buffer)?;
    let mut bytes = buffer.take();
    let result = write(&mut bytes);
    match result {
        Ok(Code::Ok) => {}
        _ if bytes.capacity() == 0 => return result,
        _ => bytes.clear(),
    }
    bytes.reserve_exact(1);
    bytes.push(0);
    let (data, len, capacity) = bytes.into_raw_parts();
    *buffer = Buffer { data: data.cast(), len: len - 1, capacity };
    result
}

pub fn fill_with(buffer: Option<&mut Buffer>, value: Vec<u8>) -> Result<Code, Failure> {
    fill(buffer, |bytes| {
        *bytes = value;
        Ok(Code::Ok)
    })
}

/// Frees a buffer's memory, and leaves it as `{0}`. Null is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn epg_cache_buffer_free(buffer: Option<&mut Buffer>) {
    drop(buffer.map(Buffer::take));
}
