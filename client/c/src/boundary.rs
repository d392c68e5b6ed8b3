//! The boundary between C and Rust. Arguments are checked on the way in. Errors and panics become a
//! return code and a thread-local message on the way out.

use std::{
    alloc::Layout,
    cell::RefCell,
    ffi::{CStr, CString, c_char},
    panic::{self, AssertUnwindSafe},
    slice, thread,
};

use epg_cache_client::{Error, Key, binding};

/// The result of a call. Errors are negative, and `epg_cache_error` then returns the message.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// Success. For a read this is a hit, and for a put it means that the value was stored.
    Ok = 0,
    /// The key is not cached, or there is no warning to take.
    Miss = 1,
    /// The caller must load one of a batch's keys, and supply its value.
    Load = 2,
    /// Not stored: the entry was invalidated after the ticket was issued.
    Overtaken = 3,
    /// Not stored: the daemon cannot currently detect the changes that would invalidate the entry.
    Suspended = 4,
    /// Not stored: the entry had already expired, or the eviction policy did not admit it.
    Declined = 5,
    /// Success, but the value is from before a database change or its expiry. Only a call that
    /// accepts the previous value returns this.
    Previous = 6,
    /// The request exceeds a limit or is malformed. Nothing was changed.
    Invalid = -1,
    /// The daemon could not be reached, or did not answer in time. The request may still have taken
    /// effect.
    Unavailable = -2,
    /// The daemon was reached, but rejected the request or could not carry it out.
    Refused = -3,
    /// The loader returned without supplying a value, or called `epg_cache_fail`.
    LoaderFailed = -4,
    /// A bug in this library.
    Internal = -5,
}

pub struct Failure(pub Code, pub String);

impl Failure {
    pub fn invalid(message: String) -> Self {
        Self(Code::Invalid, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) => Code::Invalid,
            Error::Unavailable(_) => Code::Unavailable,
            _ => Code::Refused,
        };
        Self(code, error.to_string())
    }
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// Returns the message of the calling thread's latest error. The pointer stays valid until that
/// thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn epg_cache_error() -> *const c_char {
    MESSAGE
        .try_with(|message| message.borrow().as_ptr())
        .unwrap_or(c"this thread is ending".as_ptr())
}

/// Runs the body of an exported function, and turns an error or a panic into a return code and a
/// message.
#[inline]
pub fn catch_errors(body: impl FnOnce() -> Result<Code, Failure>) -> Code {
    let run = || if binding::is_thread_ending() { on_a_new_thread(body) } else { body() };
    let Failure(code, message) = match panic::catch_unwind(AssertUnwindSafe(run)) {
        Ok(Ok(code)) => return code,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            Failure(Code::Internal, format!("a fault in the epg-cache library: {text}"))
        }
    };
    let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
    let _ = MESSAGE.try_with(|latest| latest.replace(message));
    code
}

/// Runs `body` on a new thread, because this thread's thread-locals have been destroyed. That
/// happens in exit handlers and in destructors of C++ statics, which may well want to invalidate.
#[cold]
fn on_a_new_thread<T: Send>(body: impl FnOnce() -> T) -> T {
    struct AssertSend<F>(F);

    // SAFETY: the closure holds only an exported function's arguments, and the thread that owns
    // them waits until it has finished.
    unsafe impl<F> Send for AssertSend<F> {}

    let body = AssertSend(body);
    // The braces make the closure capture the whole wrapper, which is `Send`, and not just its
    // field.
    let run = move || ({ body }.0)();
    thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|payload| panic::resume_unwind(payload))
}

pub fn non_null<T>(name: &str, pointer: Option<T>) -> Result<T, Failure> {
    pointer.ok_or_else(|| Failure::invalid(format!("{name} is null")))
}

/// Borrows bytes from C. `start` must be null, or valid for `len` bytes.
#[inline]
pub unsafe fn bytes<'a>(name: &str, start: *const c_char, len: usize) -> Result<&'a [u8], Failure> {
    // SAFETY: the caller guarantees that the pointer is valid.
    unsafe { array(name, start.cast(), len) }
}

/// Borrows an array from C. `start` must be null, or valid for `len` items.
#[inline]
pub unsafe fn array<'a, T>(name: &str, start: *const T, len: usize) -> Result<&'a [T], Failure> {
    if len == 0 {
        return Ok(&[]);
    }
    non_null(name, (!start.is_null()).then_some(()))?;
    if isize::try_from(len).is_err() {
        return Err(Failure::invalid(format!("the length of {name} is negative")));
    } else if Layout::array::<T>(len).is_err() {
        return Err(Failure::invalid(format!("the length of {name} is too large")));
    }
    // SAFETY: the caller guarantees that the pointer is valid, and the length was checked above.
    Ok(unsafe { slice::from_raw_parts(start, len) })
}

/// Borrows a UTF-8 string from C. `start` must be null, or NUL-terminated.
pub unsafe fn text<'a>(name: &str, start: *const c_char) -> Result<&'a str, Failure> {
    // SAFETY: the caller guarantees that the pointers are valid.
    let text = non_null(name, (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }))?;
    text.to_str().map_err(|_| Failure::invalid(format!("{name} is not UTF-8: {text:?}")))
}

/// Borrows a list of UTF-8 strings from C. `list` must be null, or end with a null.
pub unsafe fn texts<'a>(what: &str, list: *const *const c_char) -> Result<Vec<&'a str>, Failure> {
    if list.is_null() {
        return Ok(Vec::new());
    }
    // SAFETY: the list is an array of strings that ends with a null, and nothing past that is read.
    unsafe {
        let items = (0..).map(|index| *list.add(index)).take_while(|item| !item.is_null());
        items.map(|item| text(what, item)).collect()
    }
}

/// Builds a key. `params` and `len` must meet the requirements of [`bytes`].
#[inline]
pub unsafe fn key(
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    len: usize,
) -> Result<Key, Failure> {
    // SAFETY: the caller guarantees that the pointers are valid.
    Ok(Key::from_slice(page_id, func_id, unsafe { bytes("params", params, len) }?))
}

#[test]
fn a_panic_becomes_a_code_with_its_message() {
    assert_eq!(catch_errors(|| panic!("a\0{}", 1 + std::hint::black_box(1))), Code::Internal);
    // SAFETY: the message is this thread's, and no call has replaced it.
    let message = unsafe { CStr::from_ptr(epg_cache_error()) };
    assert_eq!(message, c"a fault in the epg-cache library: a\\02");
}
