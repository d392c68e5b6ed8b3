//! Interprets the origin's response headers: which version this is, who may be served it, and how
//! long it is fresh.

use std::{
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use headers::{ContentLength, ContentRange, Date, HeaderMapExt};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use sha2::{Digest, Sha256};

use super::{ViewerRequest, directive, list_items, parse_seconds_as_ms, strip_hop_by_hop};

/// If the origin gives no lifetime, a file is fresh for a tenth of the time since it was last
/// modified, and at most this long.
const MAX_HEURISTIC_LIFETIME_MS: u64 = 600_000;

/// The range of a file that a response holds, and the length of the whole file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extent {
    pub bytes: Range<u64>,
    pub length: u64,
}

impl Extent {
    /// Returns `None` if the headers do not give both the range and the length, or contradict each
    /// other.
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let count = headers.typed_get().map(|ContentLength(count)| count);
        if status == StatusCode::OK {
            return count.map(|length| Self { bytes: 0..length, length });
        }
        let range: ContentRange =
            headers.typed_get().filter(|_| status == StatusCode::PARTIAL_CONTENT)?;
        let ((first, last), length) = (range.bytes_range()?, range.bytes_len()?);
        (first <= last && last < length && count.is_none_or(|count| count == last - first + 1))
            .then(|| Self { bytes: first..last + 1, length })
    }
}

#[derive(Debug, Clone)]
pub struct Head {
    /// The headers that are sent to every viewer.
    pub headers: HeaderMap,
    /// When the origin generated the response, by this host's clock. The response's age counts from
    /// here.
    pub born_unix_ms: u64,
    /// The directives of `Cache-Control`, parsed once because every hit checks them.
    directives: Vec<String>,
    sets_cookie: bool,
}

fn unix_ms(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    let time = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64)
}

impl Head {
    pub fn new(response: &HeaderMap, requested_unix_ms: u64) -> Self {
        let age_ms =
            list_items(response, header::AGE).first().map_or(0, |age| parse_seconds_as_ms(age));
        // `Date` is rounded down to a whole second, so take the end of that second.
        let date_ms = unix_ms(response, header::DATE).map_or(u64::MAX, |date| date + 999);
        // A clone would keep alive the whole buffer that the response was read into.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let mut headers: HeaderMap = response
            .iter()
            .filter_map(|(name, value)| Some((name.clone(), copy(value)?)))
            .collect();
        strip_hop_by_hop(&mut headers);
        let sets_cookie = headers.remove(header::SET_COOKIE).is_some();
        for name in
            [header::AGE, header::CONTENT_LENGTH, header::CONTENT_RANGE, header::ACCEPT_RANGES]
        {
            headers.remove(name);
        }
        // This digest covers only the bytes of one response, not the file.
        headers.remove("content-digest");
        let born_unix_ms = requested_unix_ms.saturating_sub(age_ms).min(date_ms);
        Self {
            directives: list_items(&headers, header::CACHE_CONTROL),
            headers,
            born_unix_ms,
            sets_cookie,
        }
    }

    /// Returns this head updated with the headers of a 304, or `None` if the 304 describes another
    /// version.
    pub fn renewed(&self, response: &HeaderMap, requested_unix_ms: u64) -> Option<Self> {
        let (mut newer, mut headers) =
            (Self::new(response, requested_unix_ms), self.headers.clone());
        if !newer.headers.contains_key(header::DATE) {
            // The lifetime is `Expires` minus `Date`, so keeping the old `Date` would restart the
            // whole lifetime.
            newer
                .headers
                .typed_insert(Date::from(UNIX_EPOCH + Duration::from_millis(requested_unix_ms)));
        }
        headers.extend(newer.headers);
        let directives = list_items(&headers, header::CACHE_CONTROL);
        Some(Self { headers, directives, ..newer }).filter(|renewed| renewed.is_same_version(self))
    }

    pub fn strong_etag(&self) -> Option<&HeaderValue> {
        self.headers
            .get(header::ETAG)
            .filter(|tag| !tag.is_empty() && !tag.as_bytes().starts_with(b"W/"))
    }

    /// `Last-Modified`, if it is earlier than `Date`. A file that was modified in the same second
    /// as the response may change again without getting a new date.
    pub fn strong_date(&self) -> Option<&HeaderValue> {
        let [modified, date_ms] =
            [header::LAST_MODIFIED, header::DATE].map(|name| unix_ms(&self.headers, name));
        self.headers.get(header::LAST_MODIFIED).filter(|_| modified.is_some() && modified < date_ms)
    }

    /// The strong validator that distinguishes this version's chunks from another version's, if
    /// there is one.
    pub fn validator(&self) -> Option<&HeaderValue> {
        self.strong_etag().or_else(|| self.strong_date())
    }

    /// The precondition that revalidates this version, which is empty if there is no strong `ETag`.
    /// `If-Modified-Since` is not used, because a file that was replaced by an older one, as in a
    /// rollback, would count as not modified.
    pub fn condition(&self) -> HeaderMap {
        HeaderMap::from_iter(self.strong_etag().map(|tag| (header::IF_NONE_MATCH, tag.clone())))
    }

    pub fn is_same_version(&self, other: &Self) -> bool {
        let tags = [self, other].map(|head| head.headers.get(header::ETAG));
        self.validator().is_some() && self.validator() == other.validator() && tags[0] == tags[1]
    }

    /// The value of a directive of `Cache-Control`, which is empty if it has none.
    fn directive(&self, name: &str) -> Option<&str> {
        directive(&self.directives, name)
    }

    fn has_any_directive(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.directive(name).is_some())
    }

    /// Whether this response may be shared between viewers, given the request of one of them.
    pub fn is_shareable(&self, request: &ViewerRequest) -> bool {
        // `must-revalidate` allows sharing despite `Authorization`, but not despite a cookie.
        let has_cookie = self.sets_cookie || request.headers.contains_key(header::COOKIE);
        let allows_credentials = !(request.has_credentials || has_cookie)
            || self.has_any_directive(&["public", "s-maxage"])
            || !has_cookie && self.has_any_directive(&["must-revalidate"]);
        allows_credentials
            && !self.has_any_directive(&["no-store", "private"])
            && !list_items(&self.headers, header::VARY).iter().any(|name| name == "*")
            && list_items(&self.headers, header::CONTENT_ENCODING)
                .iter()
                .all(|encoding| encoding == "identity")
    }

    /// A digest of the request headers that the response's `Vary` names.
    pub fn variant(&self, request: &ViewerRequest) -> [u8; 32] {
        let mut digest = Sha256::new();
        for name in list_items(&self.headers, header::VARY) {
            digest.update(&name);
            let values = request.headers.get_all(name.as_str()).into_iter();
            values.for_each(|value| digest.update([b"\n", value.as_bytes()].concat()));
            digest.update("\r");
        }
        digest.finalize().into()
    }

    pub fn is_fresh(&self, unix_ms: u64) -> bool {
        (self.born_unix_ms..self.stale_from_unix_ms()).contains(&unix_ms)
    }

    pub fn stale_from_unix_ms(&self) -> u64 {
        self.born_unix_ms + self.lifetime_ms()
    }

    fn lifetime_ms(&self) -> u64 {
        let date_ms = unix_ms(&self.headers, header::DATE).unwrap_or(self.born_unix_ms);
        let time = |name| unix_ms(&self.headers, name);
        if self.has_any_directive(&["no-cache"]) {
            0
        } else if let Some(seconds) =
            self.directive("s-maxage").or_else(|| self.directive("max-age"))
        {
            parse_seconds_as_ms(seconds)
        } else if self.headers.contains_key(header::EXPIRES) {
            time(header::EXPIRES).map_or(0, |expires| expires.saturating_sub(date_ms))
        } else {
            time(header::LAST_MODIFIED).map_or(0, |modified| {
                MAX_HEURISTIC_LIFETIME_MS.min(date_ms.saturating_sub(modified) / 10)
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::headers, *};

    const DATE: &str = "date: Thu, 01 Jan 1970 12:00:00 GMT";
    const NOON_MS: u64 = 12 * 3_600_000;

    fn head(text: &str) -> Head {
        Head::new(&headers(&format!("{DATE} | {text}")), NOON_MS)
    }

    fn request(text: &str) -> ViewerRequest {
        ViewerRequest::new(&http::Uri::from_static("/"), &headers(text)).unwrap()
    }

    #[test]
    fn a_response_is_fresh_for_as_long_as_the_origin_says() {
        for (text, seconds) in [
            ("", 0),
            ("cache-control: Max-Age=60", 60),
            ("cache-control: max-age=\"60\" | age: 50", 10),
            ("cache-control: max-age=60 | cache-control: s-maxage=5", 5),
            ("cache-control: max-age=60, no-cache", 0),
            ("cache-control: x=\"a, no-cache, b\", max-age=60", 60),
            ("cache-control: max-age=-1 | expires: Thu, 01 Jan 1970 12:00:30 GMT", 0),
            ("expires: Thu, 01 Jan 1970 12:00:30 GMT", 30),
            ("expires: 0 | last-modified: Thu, 01 Jan 1970 11:50:00 GMT", 0),
            ("last-modified: Thu, 01 Jan 1970 11:50:00 GMT", 60),
            ("last-modified: Thu, 01 Jan 1970 00:00:00 GMT", 600),
        ] {
            let fresh = (0..1000).filter(|second| head(text).is_fresh(NOON_MS + 1000 * second));
            assert_eq!(fresh.count(), seconds, "{text}");
        }
    }

    #[test]
    fn a_renewal_with_no_date_does_not_move_the_time_of_expiry() {
        let old = head("etag: \"a\" | expires: Thu, 01 Jan 1970 12:00:30 GMT");
        let renewed = old.renewed(&headers("etag: \"a\""), NOON_MS + 20_000).unwrap();
        assert_eq!(renewed.stale_from_unix_ms(), NOON_MS + 30_000);
        let forbidden = old.renewed(&headers("cache-control: no-store"), NOON_MS).unwrap();
        assert!(!forbidden.is_shareable(&request("")));
    }

    #[test]
    fn a_response_to_a_login_or_a_cookie_is_shared_only_if_it_says_so() {
        for (text, shared) in [
            ("cache-control: max-age=60", [true, false, false]),
            ("cache-control: public", [true, true, true]),
            ("cache-control: s-maxage=60", [true, true, true]),
            ("cache-control: must-revalidate", [true, true, false]),
            ("cache-control: public, private=\"x\"", [false; 3]),
            ("cache-control: No-Store", [false; 3]),
            ("set-cookie: a=1", [false; 3]),
            ("set-cookie: a=1 | cache-control: public", [true; 3]),
            ("vary: origin, *", [false; 3]),
            ("content-encoding: gzip", [false; 3]),
        ] {
            let requests = ["", "authorization: Basic a", "cookie: a=1"].map(request);
            assert_eq!(requests.map(|request| head(text).is_shareable(&request)), shared, "{text}");
            assert!(!head(text).headers.contains_key(header::SET_COOKIE));
        }
    }

    #[test]
    fn only_a_strong_validator_shows_that_two_responses_are_of_one_version() {
        let old = "last-modified: Thu, 01 Jan 1970 11:59:59 GMT";
        for (one, other, is_same) in [
            ("etag: \"a\"", "etag: \"a\"", true),
            ("etag: \"a\"", "etag: \"b\"", false),
            ("etag: W/\"a\"", "etag: W/\"a\"", false),
            (old, old, true),
            (&format!("etag: W/\"a\" | {old}"), &format!("etag: W/\"b\" | {old}"), false),
            (&old.replace("11:59:59", "12:00:00"), &old.replace("11:59:59", "12:00:00"), false),
            ("", "", false),
        ] {
            assert_eq!(head(one).is_same_version(&head(other)), is_same, "{one}");
        }
    }

    #[test]
    fn a_range_that_contradicts_itself_is_not_believed() {
        let extent = |text| Extent::of(StatusCode::PARTIAL_CONTENT, &headers(text));
        assert_eq!(extent("content-range: bytes 2-3/4"), Some(Extent { bytes: 2..4, length: 4 }));
        for text in [
            "content-range: bytes 2-4/4",
            "content-range: bytes 2-3/*",
            "content-range: bytes 2-3/4 | content-length: 4",
        ] {
            assert_eq!(extent(text), None, "{text}");
        }
    }
}
