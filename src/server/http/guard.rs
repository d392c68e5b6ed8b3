//! Access control for the HTTP port. Only admins may read data about the cache, and security
//! headers stop other sites' web pages from reading or embedding a response.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue},
    middleware::Next,
    response::Response,
};
use epg_cache_net::admin_auth::{self, Refused};

use super::Server;
use crate::server::metrics::Refusal;

const SECURITY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

pub fn check_admin(server: &Server, headers: &HeaderMap) -> Result<(), Refused> {
    admin_auth::check(&server.shared.access, headers, &server.allowed_hosts)
}

pub async fn require_admin(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, Refused> {
    check_admin(&server, request.headers())
        .inspect_err(|_| server.shared.metrics.count_refusal(Refusal::Denied))?;
    Ok(next.run(request).await)
}

pub async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
