//! What an origin's headers say: which version this is, who may have it, and for how long.

use std::{
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use headers::{ContentLength, ContentRange, Date, HeaderMapExt};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use sha2::{Digest, Sha256};

use super::{Ask, directive, items, ms_in, strip_hop_by_hop};

/// With no word from the origin, a file is fresh for a tenth of its age, and at most this long.
const LONGEST_GUESS_MS: u64 = 600_000;

/// Which bytes of its file an answer holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extent {
    pub bytes: Range<u64>,
    pub length: u64,
}

impl Extent {
    /// `None` unless the answer says so, and without contradiction.
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let count = headers.typed_get().map(|ContentLength(it)| it);
        if status == StatusCode::OK {
            return count.map(|length| Self { bytes: 0..length, length });
        }
        let range: ContentRange =
            headers.typed_get().filter(|_| status == StatusCode::PARTIAL_CONTENT)?;
        let ((first, last), length) = (range.bytes_range()?, range.bytes_len()?);
        (first <= last && last < length && count.is_none_or(|it| it == last - first + 1))
            .then(|| Self { bytes: first..last + 1, length })
    }
}

#[derive(Debug, Clone)]
pub struct Head {
    /// Those that every viewer gets.
    pub headers: HeaderMap,
    /// When the origin made the answer, by this host's clock.
    pub born_unix_ms: u64,
    /// Those of `Cache-Control`, which every hit asks about.
    directives: Vec<String>,
    sets_cookie: bool,
}

fn unix_ms(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    let time = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64)
}

impl Head {
    pub fn new(answer: &HeaderMap, asked_unix_ms: u64) -> Self {
        let age_ms = items(answer, header::AGE).first().map_or(0, |it| ms_in(it));
        // A date has whole seconds.
        let dated = unix_ms(answer, header::DATE).map_or(u64::MAX, |it| it + 999);
        // A clone would keep the whole buffer that the answer was read into.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let mut headers: HeaderMap =
            answer.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect();
        strip_hop_by_hop(&mut headers);
        let sets_cookie = headers.remove(header::SET_COOKIE).is_some();
        for name in
            [header::AGE, header::CONTENT_LENGTH, header::CONTENT_RANGE, header::ACCEPT_RANGES]
        {
            headers.remove(name);
        }
        // It is of one answer's bytes.
        headers.remove("content-digest");
        let born_unix_ms = asked_unix_ms.saturating_sub(age_ms).min(dated);
        Self {
            directives: items(&headers, header::CACHE_CONTROL),
            headers,
            born_unix_ms,
            sets_cookie,
        }
    }

    /// As a 304 renews it; `None` if that speaks of another version.
    pub fn renewed(&self, answer: &HeaderMap, asked_unix_ms: u64) -> Option<Self> {
        let (mut newer, mut headers) = (Self::new(answer, asked_unix_ms), self.headers.clone());
        if !newer.headers.contains_key(header::DATE) {
            // `Expires` counts from the date, so the old one would start that span again.
            newer
                .headers
                .typed_insert(Date::from(UNIX_EPOCH + Duration::from_millis(asked_unix_ms)));
        }
        headers.extend(newer.headers);
        let directives = items(&headers, header::CACHE_CONTROL);
        Some(Self { headers, directives, ..newer }).filter(|it| it.is_same_version(self))
    }

    pub fn strong_tag(&self) -> Option<&HeaderValue> {
        self.headers
            .get(header::ETAG)
            .filter(|it| !it.is_empty() && !it.as_bytes().starts_with(b"W/"))
    }

    /// A file that was changed in the second of the answer may change again under the same date.
    pub fn strong_date(&self) -> Option<&HeaderValue> {
        let [modified, dated] =
            [header::LAST_MODIFIED, header::DATE].map(|it| unix_ms(&self.headers, it));
        self.headers.get(header::LAST_MODIFIED).filter(|_| modified.is_some() && modified < dated)
    }

    /// What tells its parts from another version's, if anything does.
    pub fn validator(&self) -> Option<&HeaderValue> {
        self.strong_tag().or_else(|| self.strong_date())
    }

    /// Asks whether this version still stands. `If-Modified-Since` would not do: a file that was
    /// replaced by an older one, as in a rollback, counts as not modified.
    pub fn condition(&self) -> HeaderMap {
        HeaderMap::from_iter(self.strong_tag().map(|it| (header::IF_NONE_MATCH, it.clone())))
    }

    pub fn is_same_version(&self, other: &Self) -> bool {
        let tags = [self, other].map(|it| it.headers.get(header::ETAG));
        self.validator().is_some() && self.validator() == other.validator() && tags[0] == tags[1]
    }

    /// The value of a directive of `Cache-Control`, which is empty if it has none.
    fn directive(&self, name: &str) -> Option<&str> {
        directive(&self.directives, name)
    }

    fn says_any(&self, names: &[&str]) -> bool {
        names.iter().any(|it| self.directive(it).is_some())
    }

    /// Whether viewers may share it, if one of them asks like this.
    pub fn is_shareable(&self, ask: &Ask) -> bool {
        // `must-revalidate` opens only what `Authorization` has closed.
        let has_cookie = self.sets_cookie || ask.headers.contains_key(header::COOKIE);
        let is_open = !(ask.is_personal || has_cookie)
            || self.says_any(&["public", "s-maxage"])
            || !has_cookie && self.says_any(&["must-revalidate"]);
        is_open
            && !self.says_any(&["no-store", "private"])
            && !items(&self.headers, header::VARY).iter().any(|it| it == "*")
            && items(&self.headers, header::CONTENT_ENCODING).iter().all(|it| it == "identity")
    }

    /// A digest of the request's headers on which the answer depends.
    pub fn variant(&self, ask: &Ask) -> [u8; 32] {
        let mut digest = Sha256::new();
        for name in items(&self.headers, header::VARY) {
            digest.update(&name);
            let values = ask.headers.get_all(name.as_str()).into_iter();
            values.for_each(|it| digest.update([b"\n", it.as_bytes()].concat()));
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
        let dated = unix_ms(&self.headers, header::DATE).unwrap_or(self.born_unix_ms);
        let time = |name| unix_ms(&self.headers, name);
        if self.says_any(&["no-cache"]) {
            0
        } else if let Some(seconds) =
            self.directive("s-maxage").or_else(|| self.directive("max-age"))
        {
            ms_in(seconds)
        } else if self.headers.contains_key(header::EXPIRES) {
            time(header::EXPIRES).map_or(0, |it| it.saturating_sub(dated))
        } else {
            time(header::LAST_MODIFIED)
                .map_or(0, |it| LONGEST_GUESS_MS.min(dated.saturating_sub(it) / 10))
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

    fn ask(text: &str) -> Ask {
        Ask::new(&http::Uri::from_static("/"), &headers(text)).unwrap()
    }

    #[test]
    fn an_answer_is_fresh_for_as_long_as_the_origin_says() {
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
        assert!(!forbidden.is_shareable(&ask("")));
    }

    #[test]
    fn an_answer_to_a_login_or_a_cookie_is_shared_only_if_it_says_so() {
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
            let askers = ["", "authorization: Basic a", "cookie: a=1"].map(ask);
            assert_eq!(askers.map(|it| head(text).is_shareable(&it)), shared, "{text}");
            assert!(!head(text).headers.contains_key(header::SET_COOKIE));
        }
    }

    #[test]
    fn only_a_strong_validator_shows_that_two_answers_are_of_one_version() {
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
