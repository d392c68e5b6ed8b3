//! What a viewer asks for, and on whose behalf the origin is asked.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, Uri, header};
use percent_encoding::percent_decode_str;

use super::{CONDITIONS, directive, items, ms_in, strip_hop_by_hop};

const MAX_TARGET_BYTES: usize = 4096;
pub const VIA: &str = "1.1 epg-cache";
/// Caches may stand in a row, but a request that has passed this many is going in a circle.
const MAX_HOPS: usize = 8;

pub fn without_query(target: &str) -> &str {
    target.split_once('?').map_or(target, |it| it.0)
}

/// The same for all the ways to percent-encode a target.
pub fn decoded(target: &str) -> Cow<'_, str> {
    percent_decode_str(target).decode_utf8_lossy()
}

#[derive(Clone)]
pub struct Ask {
    /// The path and the query.
    pub target: String,
    /// What the origin gets with a request for a chunk.
    pub headers: HeaderMap,
    /// It carries a login or a cookie, so its answer may be for this viewer alone.
    pub is_personal: bool,
    /// A copy of this age or more must be confirmed by the origin.
    pub max_age_ms: u64,
}

impl Ask {
    /// A host in the request's own URL is ignored. An error says what is wrong with the request.
    pub fn new(uri: &Uri, headers: &HeaderMap) -> Result<Self, &'static str> {
        let target = uri.path_and_query().map_or("", |it| it.as_str());
        if !target.starts_with('/') || target.len() > MAX_TARGET_BYTES {
            return Err("the path must start with a slash, and have at most 4096 bytes");
        }
        // The origin may be a folder of its host. Some servers read `\` as `/`, or stop at `;`.
        if decoded(uri.path()).split(['/', '\\', ';']).any(|it| it == "..") {
            return Err("the path must not contain `..`");
        }
        if items(headers, header::VIA).iter().filter(|it| *it == VIA).count() >= MAX_HOPS {
            return Err("the request goes in a circle; --origin must not lead back to this proxy");
        }
        let is_personal =
            [header::AUTHORIZATION, header::COOKIE].iter().any(|it| headers.contains_key(it));
        let directives = items(headers, header::CACHE_CONTROL);
        let max_age_ms = match directive(&directives, "no-cache") {
            Some(_) => 0,
            None => directive(&directives, "max-age").map_or(u64::MAX, ms_in),
        };
        let mut headers = headers.clone();
        strip_hop_by_hop(&mut headers);
        let own = [header::HOST, header::CONTENT_LENGTH, header::EXPECT];
        own.iter().chain(&CONDITIONS).for_each(|name| _ = headers.remove(name));
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.append(header::VIA, HeaderValue::from_static(VIA));
        Ok(Self { target: target.into(), headers, is_personal, max_age_ms })
    }

    /// For a request that is passed on: with the viewer's own range and conditions.
    pub fn with_conditions_of(&self, request: &HeaderMap) -> HeaderMap {
        let mut headers = self.headers.clone();
        for name in CONDITIONS {
            request.get_all(&name).iter().for_each(|it| _ = headers.append(&name, it.clone()));
        }
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::{super::headers, *};

    #[test]
    fn no_spelling_of_a_path_leaves_the_origins_folder() {
        let ask = |target: &str| Ask::new(&target.parse().unwrap(), &HeaderMap::new());
        for target in ["/../a", "/a/%2e%2E/b", "/a%2f..%2fb", "/..%5cb", "/..;/b", "/a/..", "*"] {
            assert!(ask(target).is_err(), "{target}");
        }
        assert_eq!(ask("http://other.test/a..b/c?d=../e").unwrap().target, "/a..b/c?d=../e");
    }

    #[test]
    fn the_origin_gets_nothing_that_is_about_the_viewers_connection() {
        let request =
            headers("connection: X-Own | x-own: 1 | host: a | range: bytes=0- | cookie: a");
        let ask = Ask::new(&Uri::from_static("/"), &request).unwrap();
        assert_eq!(
            ask.headers,
            headers("cookie: a | accept-encoding: identity | via: 1.1 epg-cache")
        );
        assert!(ask.is_personal);
    }
}
