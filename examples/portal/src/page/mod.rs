//! Renders the site's web pages: `grid` is the guide, and `error_page` has the errors.
//!
//! Text from a guide never becomes markup: Maud escapes all of it, and `page.js` only assigns it to
//! `textContent`.

mod error_page;
mod grid;

use std::sync::LazyLock;

use axum::{
    http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue},
    response::{Html, IntoResponse, Response},
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

pub use self::{error_page::ErrorPage, grid::Grid};

pub const SCRIPT: &str = include_str!("page.js");
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; img-src data:";

static SCRIPT_URL: LazyLock<String> =
    LazyLock::new(|| format!("page.js?{:08x}", crc32fast::hash(SCRIPT.as_bytes())));

/// Adds the HTTP headers. A web page depends on the clock and the guide, so a browser must request
/// it again each time.
pub fn response(page: String) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
        (CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ];
    (headers, Html(page)).into_response()
}

fn document(title: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            (body)
        }
    };
    page.into_string()
}
