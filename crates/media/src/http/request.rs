//! A viewer's request, checked and reduced to what the proxy needs in order to ask the origin on
//! the viewer's behalf.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, Uri, header};
use percent_encoding::percent_decode_str;

use super::{CONDITIONS, directive, list_items, parse_seconds_as_ms, strip_hop_by_hop};

const MAX_TARGET_BYTES: usize = 4096;
pub const VIA: &str = "1.1 epg-cache";
/// Proxies may be chained, but a request that has passed through this many of ours is in a loop.
const MAX_HOPS: usize = 8;

pub fn without_query(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// Percent-decodes a target, so that all encodings of it compare equal.
pub fn decoded(target: &str) -> Cow<'_, str> {
    percent_decode_str(target).decode_utf8_lossy()
}

#[derive(Clone)]
pub struct ViewerRequest {
    /// The path and the query.
    pub target: String,
    /// The headers that are sent to the origin with each request for a chunk.
    pub headers: HeaderMap,
    /// Whether the request has `Authorization` or `Cookie`, so that its response may be for this
    /// viewer alone.
    pub has_credentials: bool,
    /// A cached copy of this age or older must be revalidated with the origin.
    pub max_age_ms: u64,
}

impl ViewerRequest {
    /// A host in the request's own URL is ignored. An error says what is wrong with the request.
    pub fn new(uri: &Uri, headers: &HeaderMap) -> Result<Self, &'static str> {
        let target = uri.path_and_query().map_or("", |target| target.as_str());
        if !target.starts_with('/') || target.len() > MAX_TARGET_BYTES {
            return Err("the path must start with a slash, and have at most 4096 bytes");
        }
        // The origin may be a folder of its host. Some servers read `\` as `/`, or stop at `;`.
        if decoded(uri.path()).split(['/', '\\', ';']).any(|part| part == "..") {
            return Err("the path must not contain `..`");
        }
        if list_items(headers, header::VIA).iter().filter(|hop| *hop == VIA).count() >= MAX_HOPS {
            return Err("the request goes in a circle; --origin must not lead back to this proxy");
        }
        let has_credentials =
            [header::AUTHORIZATION, header::COOKIE].iter().any(|name| headers.contains_key(name));
        let directives = list_items(headers, header::CACHE_CONTROL);
        let max_age_ms = match directive(&directives, "no-cache") {
            Some(_) => 0,
            None => directive(&directives, "max-age").map_or(u64::MAX, parse_seconds_as_ms),
        };
        let mut headers = headers.clone();
        strip_hop_by_hop(&mut headers);
        let not_forwarded = [header::HOST, header::CONTENT_LENGTH, header::EXPECT];
        not_forwarded.iter().chain(&CONDITIONS).for_each(|name| _ = headers.remove(name));
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.append(header::VIA, HeaderValue::from_static(VIA));
        Ok(Self { target: target.into(), headers, has_credentials, max_age_ms })
    }

    /// The headers for a request that is passed through. They include the viewer's own range and
    /// preconditions.
    pub fn with_conditions_of(&self, viewer_headers: &HeaderMap) -> HeaderMap {
        let mut headers = self.headers.clone();
        for name in CONDITIONS {
            viewer_headers
                .get_all(&name)
                .iter()
                .for_each(|value| _ = headers.append(&name, value.clone()));
        }
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::{super::headers, *};

    #[test]
    fn no_spelling_of_a_path_leaves_the_origins_folder() {
        let request =
            |target: &str| ViewerRequest::new(&target.parse().unwrap(), &HeaderMap::new());
        for target in ["/../a", "/a/%2e%2E/b", "/a%2f..%2fb", "/..%5cb", "/..;/b", "/a/..", "*"] {
            assert!(request(target).is_err(), "{target}");
        }
        assert_eq!(request("http://other.test/a..b/c?d=../e").unwrap().target, "/a..b/c?d=../e");
    }

    #[test]
    fn the_origin_gets_nothing_that_is_about_the_viewers_connection() {
        let viewer_headers =
            headers("connection: X-Own | x-own: 1 | host: a | range: bytes=0- | cookie: a");
        let request = ViewerRequest::new(&Uri::from_static("/"), &viewer_headers).unwrap();
        assert_eq!(
            request.headers,
            headers("cookie: a | accept-encoding: identity | via: 1.1 epg-cache")
        );
        assert!(request.has_credentials);
    }
}
