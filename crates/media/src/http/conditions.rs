//! Preconditions and ranges, in the order of RFC 9110, section 13.2.2.

use std::ops::Range;

use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfUnmodifiedSince, LastModified,
};
use http::{HeaderMap, header};

use super::{CONDITIONS, Head, number};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

enum Wanted {
    /// The first byte and the last.
    Between(u64, u64),
    Last(u64),
}

/// Whether the whole file is the right answer, whatever it is.
pub fn is_plain(request: &HeaderMap) -> bool {
    !CONDITIONS.iter().any(|name| request.contains_key(name))
}

/// As far as that can be told before the file's length is known.
pub fn first_wanted_byte(request: &HeaderMap) -> u64 {
    if let Some(Wanted::Between(first, _)) = wanted(request) { first } else { 0 }
}

/// `None` for no range, a malformed one or several, all of which get the whole file.
fn wanted(request: &HeaderMap) -> Option<Wanted> {
    let (unit, ranges) = request.get(header::RANGE)?.to_str().ok()?.split_once('=')?;
    let (first, last) = ranges.trim_matches([' ', '\t', ',']).split_once('-')?;
    match (first, last) {
        _ if !unit.eq_ignore_ascii_case("bytes") => None,
        ("", count) => Some(Wanted::Last(number(count)?)),
        (first, "") => Some(Wanted::Between(number(first)?, u64::MAX)),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(Wanted::Between(first, last))
        }
    }
}

pub fn judge(request: &HeaderMap, is_get: bool, head: &Head, length: u64) -> Verdict {
    let tag = head.headers.typed_get::<ETag>();
    let modified = head.headers.typed_get::<LastModified>().map(Into::into);
    let is_meant = match (request.typed_get::<IfMatch>(), request.typed_get::<IfUnmodifiedSince>())
    {
        (Some(tags), _) => {
            tags.is_any() || tag.as_ref().is_some_and(|it| tags.precondition_passes(it))
        }
        (None, Some(since)) => modified.is_none_or(|it| since.precondition_passes(it)),
        (None, None) => true,
    };
    let is_known =
        match (request.typed_get::<IfNoneMatch>(), request.typed_get::<IfModifiedSince>()) {
            (Some(tags), _) => {
                tags == IfNoneMatch::any()
                    || tag.as_ref().is_some_and(|it| !tags.precondition_passes(it))
            }
            (None, Some(since)) => modified.is_some_and(|it| !since.is_modified(it)),
            (None, None) => false,
        };
    let is_same = request
        .get(header::IF_RANGE)
        .is_none_or(|given| [head.strong_tag(), head.strong_date()].contains(&Some(given)));
    let part = match wanted(request).filter(|_| is_get && is_same) {
        _ if !is_meant => return Verdict::PreconditionFailed,
        _ if is_known => return Verdict::NotModified,
        None => return Verdict::Whole,
        Some(Wanted::Between(first, last)) => first..length.min(last.saturating_add(1)),
        Some(Wanted::Last(count)) => length.saturating_sub(count)..length,
    };
    if part.is_empty() { Verdict::Unsatisfiable } else { Verdict::Part(part) }
}

#[cfg(test)]
mod tests {
    use super::{super::headers, Verdict::*, *};

    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const EARLIER: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const LATER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";

    #[test]
    fn each_request_gets_the_answer_of_the_rfc() {
        let origin = format!("etag: \"v,1\" | last-modified: {THEN} | date: {LATER}");
        let head = Head::new(&headers(&origin), 0);
        for (request, verdict) in [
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
            assert_eq!(judge(&headers(request), true, &head, 100), verdict, "{request}");
        }
        assert_eq!(judge(&headers("range: bytes=1-"), false, &head, 100), Whole);
    }
}
