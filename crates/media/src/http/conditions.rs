//! Preconditions and ranges, in the order of RFC 9110, section 13.2.2.

use std::ops::Range;

use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfUnmodifiedSince, LastModified,
};
use http::{HeaderMap, header};

use super::{CONDITIONS, Head, parse_digits};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

enum RequestedRange {
    /// The offsets of the first and the last byte, inclusive.
    Between(u64, u64),
    /// This many bytes at the end of the file.
    Suffix(u64),
}

/// Whether the request has no range and no precondition, so that the whole file is always the right
/// response.
pub fn is_unconditional(request: &HeaderMap) -> bool {
    !CONDITIONS.iter().any(|name| request.contains_key(name))
}

/// The offset of the first requested byte, or 0 if that depends on the file's length.
pub fn first_requested_byte(request: &HeaderMap) -> u64 {
    if let Some(RequestedRange::Between(first, _)) = requested_range(request) { first } else { 0 }
}

/// Returns `None` for no range, a malformed range or several ranges, all of which get the whole
/// file.
fn requested_range(request: &HeaderMap) -> Option<RequestedRange> {
    let (unit, ranges) = request.get(header::RANGE)?.to_str().ok()?.split_once('=')?;
    let (first, last) = ranges.trim_matches([' ', '\t', ',']).split_once('-')?;
    match (first, last) {
        _ if !unit.eq_ignore_ascii_case("bytes") => None,
        ("", count) => Some(RequestedRange::Suffix(parse_digits(count)?)),
        (first, "") => Some(RequestedRange::Between(parse_digits(first)?, u64::MAX)),
        (first, last) => {
            let (first, last) = (parse_digits(first)?, parse_digits(last)?);
            (first <= last).then_some(RequestedRange::Between(first, last))
        }
    }
}

pub fn evaluate_conditions(request: &HeaderMap, is_get: bool, head: &Head, length: u64) -> Outcome {
    let tag = head.headers.typed_get::<ETag>();
    let modified = head.headers.typed_get::<LastModified>().map(Into::into);
    let precondition_holds =
        match (request.typed_get::<IfMatch>(), request.typed_get::<IfUnmodifiedSince>()) {
            (Some(tags), _) => {
                tags.is_any() || tag.as_ref().is_some_and(|tag| tags.precondition_passes(tag))
            }
            (None, Some(since)) => modified.is_none_or(|time| since.precondition_passes(time)),
            (None, None) => true,
        };
    let is_not_modified =
        match (request.typed_get::<IfNoneMatch>(), request.typed_get::<IfModifiedSince>()) {
            (Some(tags), _) => {
                tags == IfNoneMatch::any()
                    || tag.as_ref().is_some_and(|tag| !tags.precondition_passes(tag))
            }
            (None, Some(since)) => modified.is_some_and(|time| !since.is_modified(time)),
            (None, None) => false,
        };
    let if_range_matches = request
        .get(header::IF_RANGE)
        .is_none_or(|given| [head.strong_etag(), head.strong_date()].contains(&Some(given)));
    let part = match requested_range(request).filter(|_| is_get && if_range_matches) {
        _ if !precondition_holds => return Outcome::PreconditionFailed,
        _ if is_not_modified => return Outcome::NotModified,
        None => return Outcome::Whole,
        Some(RequestedRange::Between(first, last)) => first..length.min(last.saturating_add(1)),
        Some(RequestedRange::Suffix(count)) => length.saturating_sub(count)..length,
    };
    if part.is_empty() { Outcome::Unsatisfiable } else { Outcome::Part(part) }
}

#[cfg(test)]
mod tests {
    use super::{super::headers, Outcome::*, *};

    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const EARLIER: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const LATER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";

    #[test]
    fn each_request_gets_the_answer_of_the_rfc() {
        let origin = format!("etag: \"v,1\" | last-modified: {THEN} | date: {LATER}");
        let head = Head::new(&headers(&origin), 0);
        for (request, outcome) in [
            ("", Whole),
            ("range: bytes=0-", Part(0..100)),
            ("range: Bytes=10-19", Part(10..20)),
            ("range: bytes=99-99999999999999999999999", Part(99..100)),
            ("range: bytes=-10", Part(90..100)),
            ("range: bytes=-500", Part(0..100)),
            ("range: bytes=100-", Unsatisfiable),
            ("range: bytes=-0", Unsatisfiable),
            ("range: bytes=5-4", Whole),
            ("range: bytes=+1-4", Whole),
            ("range: bytes=0-1,5-6", Whole),
            ("range: frames=0-1", Whole),
            ("range: bytes=1- | if-range: \"v,1\"", Part(1..100)),
            ("range: bytes=1- | if-range: W/\"v,1\"", Whole),
            ("range: bytes=100- | if-range: \"v0\"", Whole),
            (&format!("range: bytes=1- | if-range: {THEN}"), Part(1..100)),
            (&format!("range: bytes=1- | if-range: {LATER}"), Whole),
            ("if-none-match: \"v0\", W/\"v,1\" | range: bytes=100-", NotModified),
            ("if-none-match: *", NotModified),
            (&format!("if-none-match: \"v0\" | if-modified-since: {LATER}"), Whole),
            (&format!("if-modified-since: {THEN}"), NotModified),
            (&format!("if-modified-since: {EARLIER}"), Whole),
            ("if-modified-since: yesterday", Whole),
            ("if-match: W/\"v,1\"", PreconditionFailed),
            (&format!("if-match: \"v,1\" | if-unmodified-since: {EARLIER}"), Whole),
            (&format!("if-unmodified-since: {EARLIER} | if-none-match: *"), PreconditionFailed),
        ] {
            assert_eq!(
                evaluate_conditions(&headers(request), true, &head, 100),
                outcome,
                "{request}"
            );
        }
        assert_eq!(evaluate_conditions(&headers("range: bytes=1-"), false, &head, 100), Whole);
    }
}
