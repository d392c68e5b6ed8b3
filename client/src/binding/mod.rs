//! The interface that the C and Python wrappers are built on. It is not part of this crate's stable
//! API.
//!
//! An interpreter must do its own waiting, so that its signal handlers and its event loop keep
//! running. It must also run loaders in its own stack frames, because it may leave them by a
//! `longjmp`. So a call is represented as a value that the wrapper advances one step at a time, and
//! only [`Loads::wait_for_step`] blocks for more than a few milliseconds.
//!
//! | module | job |
//! |---|---|
//! | `call` | Any client call, which is polled with no runtime. |
//! | `loads` | `get_or_load_batch`, one key at a time and without a callback. |

mod call;
mod loads;

use std::time::Duration;

use epg_cache_proto::limits;

pub use self::{
    call::Call,
    loads::{LoadOptions, Loads, Step},
};
pub use crate::connection::Caller;
use crate::{Error, Key, Loaded, Options, Ticket, blocking::Client, connection::DirectRead};

/// The largest value that [`peek`] copies. A larger one takes too long to copy while an
/// interpreter's lock is held.
pub const MAX_PEEK_BYTES: usize = 256 << 10;

/// Like [`Client::connect_with`], except that the first [`Call`] waits for the first attempt to
/// connect, and this function does not. The options are a URL query string, with times in seconds:
/// `lease=2.5&direct=false`.
pub fn open(address: &str, options: &str) -> Result<Client, Error> {
    Client::open(address, parse_options(options)?)
}

/// The fast path for a hit: copies a small value from shared memory, and returns whether it did.
/// False does not mean a miss, and is not counted as one.
#[inline]
pub fn peek(client: &Client, key: &Key, value: &mut Vec<u8>) -> bool {
    client.started().is_ok_and(|running| {
        let direct = &running.client.connection.direct;
        direct.with_reader(|reader| reader.read(key, MAX_PEEK_BYTES, value))
            == Some(DirectRead::Hit)
    })
}

/// Reads a key's value or its previous value, for `epg-cache get`.
pub fn get_or_previous(client: &Client, key: &Key) -> Result<Option<Loaded>, Error> {
    limits::check_params(key.params()).map_err(Error::invalid)?;
    client.run(async |client| client.get_or_previous(key).await)
}

/// Takes a ticket as [`Client::with_new_ticket`] does, for use inside a [`Call`].
pub async fn new_ticket(client: &crate::Client) -> Ticket {
    client.new_ticket().await
}

/// Whether this thread's thread-locals have been destroyed, as in a C exit handler. No call can be
/// made on such a thread.
#[inline]
pub fn is_thread_ending() -> bool {
    tokio::runtime::Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
}

/// Takes the oldest remaining warning, for the host program's log.
pub fn take_warning(client: &Client) -> Option<String> {
    client.started().ok()?.client.connection.warnings.take()
}

fn parse_options(text: &str) -> Result<Options, Error> {
    // Keep `+` literal instead of decoding it as a space: tokens and paths contain a plus more
    // often than a space.
    form_urlencoded::parse(text.replace('+', "%2B").as_bytes()).try_fold(
        Options::default(),
        |options, (name, value)| {
            let invalid = |expected| Error::Invalid(format!("{name} must be {expected}, not {value:?}"));
            let duration = || {
                let duration = value.parse().ok().map(Duration::try_from_secs_f64);
                duration.and_then(Result::ok).ok_or_else(|| invalid("a number of seconds"))
            };
            Ok(match &*name {
                "timeout" => options.timeout(duration()?),
                "admin_timeout" => options.admin_timeout(duration()?),
                "lease" => options.lease(duration()?),
                "wait" => options.wait(duration()?),
                "max_load" => options.max_load(duration()?),
                "token" => options.token(&*value),
                "token_file" => options.token_file(&*value),
                "ca_file" => options.ca_file(&*value),
                "cert_file" => options.cert_file(&*value),
                "key_file" => options.key_file(&*value),
                "direct" => options.direct(match &*value.to_ascii_lowercase() {
                    "true" | "1" => true,
                    "false" | "0" => false,
                    _ => return Err(invalid("true or false")),
                }),
                _ => {
                    let known = "timeout, admin_timeout, lease, wait, max_load, direct, token, token_file, \
                    ca_file, cert_file and key_file";
                    return Err(Error::Invalid(format!(
                        "{name:?} is no option; there are {known}"
                    )));
                }
            })
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_read_from_text_and_a_wrong_one_is_named() {
        let read =
            parse_options("lease=2.5&wait=3&direct=False&timeout=0.25&admin_timeout=7").unwrap();
        assert_eq!((read.lease_ms, read.wait_ms, read.direct), (2500, 3000, false));
        assert_eq!((read.timeout.as_millis(), read.admin_timeout.as_secs()), (250, 7));
        for (text, seconds) in [("", 300), ("max_load=20", 20), ("max_load=1e9", 3600)] {
            assert_eq!(parse_options(text).unwrap().max_load.as_secs(), seconds);
        }
        for text in ["lease=-1", "max_load=-1", "wait=nan", "timeout=1s", "direct=maybe", "laese=1"]
        {
            let name = text.split('=').next().unwrap();
            assert!(parse_options(text).unwrap_err().to_string().contains(name), "{text}");
        }
    }
}
