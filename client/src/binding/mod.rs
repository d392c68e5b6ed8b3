//! What the clients for other languages are built on. It is no part of this crate's stable API.
//!
//! An interpreter must do its own waiting, so that its signals and its event loop go on, and must
//! run its loaders in its own frames, which it may leave by a jump. So here a call is a value that
//! its caller takes forward a step at a time, and nothing but [`Loads::wait_for_step`] blocks.

mod call;
mod loads;

use std::time::Duration;

pub use self::{
    call::Call,
    loads::{Loads, Step},
};
use crate::{Error, Key, Options, Ticket, blocking::Client, connection::Seen};

/// A larger value takes too long to copy while an interpreter's lock is held.
pub const MAX_PEEK_BYTES: usize = 256 << 10;

/// As [`Client::connect_with`], but the wait for the first attempt falls to the first [`Call`].
/// The options are written as a URL's query, with times in seconds: `lease=2.5&direct=false`.
pub fn open(address: &str, options: &str) -> Result<Client, Error> {
    Client::open(address, read_options(options)?)
}

/// Whether a small value was copied from shared memory. If not, nothing was counted or learned.
#[inline]
pub fn peek(client: &Client, key: &Key, value: &mut Vec<u8>) -> bool {
    client.started().is_ok_and(|running| {
        let direct = running.client.link.direct.load();
        direct.as_ref().is_some_and(|it| it.read_up_to(key, MAX_PEEK_BYTES, value) == Seen::Hit)
    })
}

/// The first half of [`Client::with_new_ticket`], for a [`Call`].
pub async fn new_ticket(client: &crate::Client) -> Ticket {
    client.new_ticket().await
}

/// Whether this thread's locals are gone, as in a C exit handler. No call can be made on it then.
#[inline]
pub fn is_thread_ending() -> bool {
    tokio::runtime::Handle::try_current().is_err_and(|it| it.is_thread_local_destroyed())
}

/// The oldest warning not yet taken, for the host program's log.
pub fn take_warning(client: &Client) -> Option<String> {
    client.started().ok()?.client.link.warnings.take()
}

fn read_options(text: &str) -> Result<Options, Error> {
    // Tokens and paths hold a plus more often than a space.
    form_urlencoded::parse(text.replace('+', "%2B").as_bytes()).try_fold(
        Options::default(),
        |options, (name, value)| {
            let wrong = |wanted| Error::Invalid(format!("{name} must be {wanted}, not {value:?}"));
            let span = || {
                let span = value.parse().ok().map(Duration::try_from_secs_f64);
                span.and_then(Result::ok).ok_or_else(|| wrong("a number of seconds"))
            };
            Ok(match &*name {
                "timeout" => options.timeout(span()?),
                "admin_timeout" => options.admin_timeout(span()?),
                "lease" => options.lease(span()?),
                "wait" => options.wait(span()?),
                "token" => options.token(&*value),
                "token_file" => options.token_file(&*value),
                "ca_file" => options.ca_file(&*value),
                "cert_file" => options.cert_file(&*value),
                "key_file" => options.key_file(&*value),
                "direct" => options.direct(match &*value.to_ascii_lowercase() {
                    "true" | "1" => true,
                    "false" | "0" => false,
                    _ => return Err(wrong("true or false")),
                }),
                _ => {
                    let known = "timeout, admin_timeout, lease, wait, direct, token, token_file, ca_file, \
                    cert_file and key_file";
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
            read_options("lease=2.5&wait=3&direct=False&timeout=0.25&admin_timeout=7").unwrap();
        assert_eq!((read.lease_ms, read.wait_ms, read.direct), (2500, 3000, false));
        assert_eq!((read.timeout.as_millis(), read.admin_timeout.as_secs()), (250, 7));
        for text in ["lease=-1", "wait=nan", "timeout=1s", "direct=maybe", "laese=1"] {
            let name = text.split('=').next().unwrap();
            assert!(read_options(text).unwrap_err().to_string().contains(name), "{text}");
        }
    }
}
