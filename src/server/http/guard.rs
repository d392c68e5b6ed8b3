//! Keeps what the port tells of the cache from all but admins, and from other sites' pages.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue},
    middleware::Next,
    response::Response,
};
use epg_cache_net::admin_auth::{self, Refused};

use super::Site;
use crate::server::metrics::Refusal;

const CONFINING_HEADERS: [(&str, &str); 5] = [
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

pub fn check(site: &Site, headers: &HeaderMap) -> Result<(), Refused> {
    admin_auth::check(&site.common.access, headers, &site.hosts)
}

pub async fn admins_only(
    State(site): State<Arc<Site>>,
    request: Request,
    next: Next,
) -> Result<Response, Refused> {
    check(&site, request.headers()).inspect_err(|_| site.common.meters.refuse(Refusal::Denied))?;
    Ok(next.run(request).await)
}

pub async fn confine(mut response: Response) -> Response {
    for (name, value) in CONFINING_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
