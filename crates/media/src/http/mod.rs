//! The rules of HTTP, with no I/O: RFC 9110 for ranges and conditions, and RFC 9111 for caching.

mod conditions;
mod head;
mod request;

use http::{HeaderMap, HeaderName, header};

pub use self::{
    conditions::{Verdict, first_wanted_byte, is_plain, judge},
    head::{Extent, Head},
    request::{Ask, VIA, decoded, without_query},
};

const CONDITIONS: [HeaderName; 6] = [
    header::RANGE,
    header::IF_RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
];

/// Digits and nothing else. Too many give the largest number.
fn number(text: &str) -> Option<u64> {
    let is_digits = !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    is_digits.then(|| text.parse().unwrap_or(u64::MAX))
}

/// What is no number of seconds counts as none.
fn ms_in(seconds: &str) -> u64 {
    number(seconds.trim().trim_matches('"')).map_or(0, |it| 1000 * it.min(u32::MAX.into()))
}

/// The value of one of the items of `Cache-Control`, which is empty if it has none.
fn directive<'a>(items: &'a [String], name: &str) -> Option<&'a str> {
    items.iter().find_map(|item| {
        let (found, value) = item.split_once('=').unwrap_or((item, ""));
        (found.trim() == name).then_some(value)
    })
}

/// The items of a header that is a list, in lower case.
fn items(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let lines = headers.get_all(name).into_iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
    let text = Vec::from_iter(lines).join(",").to_ascii_lowercase();
    let mut is_quoted = false;
    let items = text.split(|it| {
        is_quoted ^= it == '"';
        it == ',' && !is_quoted
    });
    items.map(str::trim).filter(|it| !it.is_empty()).map(String::from).collect()
}

/// Takes out the headers that are about one connection only.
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
    let named = items(headers, header::CONNECTION);
    named.iter().map(String::as_str).chain(ALWAYS).for_each(|name| _ = headers.remove(name));
}

#[cfg(test)]
fn headers(text: &str) -> HeaderMap {
    let pairs = text.split(" | ").filter_map(|line| line.split_once(": "));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
