//! What crosses between C and Rust: checked arguments one way, a code and a message the other.

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_char},
    panic::{self, AssertUnwindSafe},
    slice, thread,
};

use epg_cache_client::{Error, Key, binding};

/// What a call came to. The errors are negative, and `epg_cache_error` then gives the message.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// Done, a hit, or stored.
    Ok = 0,
    Miss = 1,
    /// A batch wants a key loaded.
    Load = 2,
    /// Not stored: it was invalidated since the ticket was issued.
    Overtaken = 3,
    /// Not stored: the cache cannot hear of changes just now.
    Suspended = 4,
    /// Not stored: it has already expired, or was not admitted.
    Declined = 5,
    /// The request breaks a limit or makes no sense. Nothing was changed.
    Invalid = -1,
    /// The daemon could not be reached, or did not answer in time. It may have got the request.
    Unavailable = -2,
    /// The daemon could not do what was asked.
    Refused = -3,
    /// The loader gave no value.
    LoaderFailed = -4,
    /// A fault in this library.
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

/// The message of this thread's latest error. It lasts until the thread's next one.
#[unsafe(no_mangle)]
pub extern "C" fn epg_cache_error() -> *const c_char {
    MESSAGE.try_with(|it| it.borrow().as_ptr()).unwrap_or(c"this thread is ending".as_ptr())
}

/// Runs the body of an exported function. No panic gets past it.
#[inline]
pub fn guarded(body: impl FnOnce() -> Result<Code, Failure>) -> Code {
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
    let _ = MESSAGE.try_with(|it| it.replace(message));
    code
}

/// For exit handlers and the destructors of C++ statics, which may well want to invalidate.
#[cold]
fn on_a_new_thread<T: Send>(body: impl FnOnce() -> T) -> T {
    struct Lent<F>(F);

    // SAFETY: it holds only an exported function's arguments, whose owner waits until it is done.
    unsafe impl<F> Send for Lent<F> {}

    let body = Lent(body);
    // The whole must be moved, not its field.
    let run = move || ({ body }.0)();
    thread::scope(|it| it.spawn(run).join()).unwrap_or_else(|it| panic::resume_unwind(it))
}

pub fn given<T>(name: &str, pointer: Option<T>) -> Result<T, Failure> {
    pointer.ok_or_else(|| Failure::invalid(format!("{name} is null")))
}

/// `start` must be null, or valid for `len` bytes.
#[inline]
pub unsafe fn bytes<'a>(name: &str, start: *const c_char, len: usize) -> Result<&'a [u8], Failure> {
    if len == 0 {
        return Ok(&[]);
    }
    given(name, (!start.is_null()).then_some(()))?;
    if isize::try_from(len).is_err() {
        return Err(Failure::invalid(format!("the length of {name} is negative")));
    }
    // SAFETY: the caller's promise, and the checks above.
    Ok(unsafe { slice::from_raw_parts(start.cast(), len) })
}

/// `start` must be null, or end with a zero byte.
pub unsafe fn text<'a>(name: &str, start: *const c_char) -> Result<&'a str, Failure> {
    // SAFETY: the caller's promise.
    let text = given(name, (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }))?;
    text.to_str().map_err(|_| Failure::invalid(format!("{name} is not UTF-8: {text:?}")))
}

/// `params` is as for [`bytes`].
#[inline]
pub unsafe fn key(
    page_id: u32,
    func_id: u32,
    params: *const c_char,
    len: usize,
) -> Result<Key, Failure> {
    // SAFETY: the caller's promise.
    Ok(Key::new(page_id, func_id, unsafe { bytes("params", params, len) }?))
}

#[test]
fn a_panic_becomes_a_code_with_its_message() {
    assert_eq!(guarded(|| panic!("a\0{}", 1 + std::hint::black_box(1))), Code::Internal);
    // SAFETY: the message is this thread's, and no call has replaced it.
    let message = unsafe { CStr::from_ptr(epg_cache_error()) };
    assert_eq!(message, c"a fault in the epg-cache library: a\\02");
}
