//! The rules of HTTP, with no I/O: RFC 9110 for ranges and conditions, and RFC 9111 for caching.
//!
//! | module | job |
//! |---|---|
//! | `request` | checks a viewer's request, and chooses the headers to forward |
//! | `conditions` | evaluates preconditions and `Range` |
//! | `head` | reads the version, shareability and freshness from the origin's headers |

mod conditions;
mod head;
mod request;

use http::{HeaderMap, HeaderName, header};

pub use self::{
    conditions::{Outcome, evaluate_conditions, first_requested_byte, is_unconditional},
    head::{Extent, Head},
    request::{VIA, ViewerRequest, decoded, without_query},
};

const CONDITIONS: [HeaderName; 6] = [
    header::RANGE,
    header::IF_RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
];

/// Parses a string that has only digits. A number that is too large gives `u64::MAX`.
fn parse_digits(text: &str) -> Option<u64> {
    let is_digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_digits.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Converts a number of seconds to milliseconds. Text that is not a number gives zero.
fn parse_seconds_as_ms(seconds: &str) -> u64 {
    parse_digits(seconds.trim().trim_matches('"'))
        .map_or(0, |seconds| 1000 * seconds.min(u32::MAX.into()))
}

/// Finds a directive among the items of `Cache-Control`. Returns its value, which is empty if it
/// has none.
fn directive<'a>(items: &'a [String], name: &str) -> Option<&'a str> {
    items.iter().find_map(|item| {
        let (found, value) = item.split_once('=').unwrap_or((item, ""));
        (found.trim() == name).then_some(value)
    })
}

/// The items of a header that is a list, in lower case.
fn list_items(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let lines =
        headers.get_all(name).into_iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let text = Vec::from_iter(lines).join(",").to_ascii_lowercase();
    let mut is_quoted = false;
    let items = text.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    items.map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect()
}

/// Removes the headers that apply to one connection only.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    const ALWAYS: [&str; 9] = [
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    let named = list_items(headers, header::CONNECTION);
    named.iter().map(String::as_str).chain(ALWAYS).for_each(|name| _ = headers.remove(name));
}

#[cfg(test)]
fn headers(text: &str) -> HeaderMap {
    let pairs = text.split(" | ").filter_map(|line| line.split_once(": "));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
