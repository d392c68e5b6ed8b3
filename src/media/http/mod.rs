//! The rules of HTTP, with no I/O: RFC 9110 for ranges and conditions, and RFC 9111 for caching.

mod ask;
mod conditions;
mod head;

use http::{HeaderMap, HeaderName, header};

pub use self::{
    ask::{Ask, VIA, without_query},
    conditions::{Verdict, first_wanted_byte, is_plain, judge},
    head::{Extent, Head},
};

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
