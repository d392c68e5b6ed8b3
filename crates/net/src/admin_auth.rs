//! Checks that an HTTP request comes from an admin.
//!
//! If tokens are configured, the request needs an admin's token. If not, anyone who can reach the
//! port is an admin, and a web page from any site can make an admin's browser send a request there.
//! The same-origin policy hides the response from that web page, unless the site points its own
//! name at this host (DNS rebinding). The `Host` header reveals that, so unknown host names are
//! refused.

use std::net::IpAddr;

use axum::response::{IntoResponse, Response};
use http::{
    HeaderMap, HeaderValue, StatusCode,
    header::{HOST, WWW_AUTHENTICATE},
    uri::Authority,
};

use super::{Access, Denied, Role};

pub enum Refused {
    Token(Denied),
    Host,
}

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        match self {
            Self::Token(denied @ Denied::WrongRole(_)) => {
                (StatusCode::FORBIDDEN, format!("{denied}\n")).into_response()
            }
            Self::Token(denied) => {
                let challenge = [(WWW_AUTHENTICATE, "Bearer")];
                (StatusCode::UNAUTHORIZED, challenge, format!("{denied}\n")).into_response()
            }
            Self::Host => {
                let remedy = "use the IP address, or a token; `serve` can be given this name with --http-host\n";
                (StatusCode::MISDIRECTED_REQUEST, remedy).into_response()
            }
        }
    }
}

/// `hosts` lists the names that are accepted in `Host`, in addition to IP addresses and
/// `localhost`.
pub fn check(access: &Access, headers: &HeaderMap, hosts: &[String]) -> Result<(), Refused> {
    let token = access.check(headers, Role::Admin).map_err(Refused::Token)?;
    // A request with no `Host` header is allowed, because browsers always send one.
    let is_own_host = |host: &HeaderValue| is_own_host(host.as_bytes(), hosts);
    if token.is_some() || headers.get(HOST).is_none_or(is_own_host) {
        Ok(())
    } else {
        Err(Refused::Host)
    }
}

fn is_own_host(host: &[u8], names: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(host) else { return false };
    let host = authority.host().trim_end_matches('.');
    let mut names = names.iter().map(|name| name.trim_end_matches('.')).chain(["localhost"]);
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || names.any(|name| name.eq_ignore_ascii_case(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_ours_only_if_no_stranger_can_point_it_here() {
        let names = ["Cache.example".to_owned()];
        for host in ["127.0.0.1:7412", "[::1]:80", "10.0.0.1", "LOCALHOST.:1", "cache.example:7412"]
        {
            assert!(is_own_host(host.as_bytes(), &names), "{host}");
        }
        for host in
            ["", "other.example", "localhost.example", "127.0.0.1.example", "a.cache.example"]
        {
            assert!(!is_own_host(host.as_bytes(), &names), "{host}");
        }
    }
}
