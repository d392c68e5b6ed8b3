//! Error pages. Each says what is wrong, and leads back to the guide.

use axum::{
    http::{HeaderValue, StatusCode, header::RETRY_AFTER},
    response::{IntoResponse, Response},
};
use maud::html;

use crate::request::Request;

pub enum ErrorPage {
    /// `valid` holds the URL's other, valid parameters, for the link back to the guide.
    BadParameter {
        message: String,
        valid: Request,
    },
    PastLastPage {
        request: Request,
        last_page: i64,
    },
    UnknownPath(String),
    WrongMethod,
    NoGuide(Request),
    /// The guide could not be read. The cause is logged and not shown, since it may name hosts and
    /// files.
    Unreadable(Request),
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        const BACK: &str = "Back to the guide";
        let (status, title, explanation, links) = match self {
            Self::BadParameter { message, valid } => (
                StatusCode::BAD_REQUEST,
                "This address has a mistake",
                message,
                vec![(BACK, valid.to_string())],
            ),
            Self::PastLastPage { request, last_page } => (
                StatusCode::NOT_FOUND,
                "There are no channels on this page",
                format!("This is page {}, and the guide ends on page {last_page}.", request.page),
                vec![
                    (BACK, Request { page: 1, ..request }.to_string()),
                    ("The last page", Request { page: last_page, ..request }.to_string()),
                ],
            ),
            Self::UnknownPath(path) => (
                StatusCode::NOT_FOUND,
                "There is no such page",
                format!("Nothing is at “{}”.", path.chars().take(200).collect::<String>()),
                vec![(BACK, "/".into())],
            ),
            Self::WrongMethod => (
                StatusCode::METHOD_NOT_ALLOWED,
                "This page can only be read",
                "It answers GET and HEAD requests.".into(),
                vec![(BACK, "/".into())],
            ),
            Self::NoGuide(request) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "There is no guide yet",
                "The database has no channels. To fill it, run “epg-portal import FILE”.".into(),
                vec![("Try again", request.to_string())],
            ),
            Self::Unreadable(request) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "The guide cannot be read just now",
                "The database does not answer, or holds no guide. The portal's log has the cause."
                    .into(),
                vec![("Try again", request.to_string()), (BACK, "/".into())],
            ),
        };
        let body = html! {
            body.problem {
                h1 { (title) }
                p { (explanation) }
                p { @for (label, target) in links { a.button href=(target) { (label) } } }
            }
        };
        let mut response = super::response(super::document(title, body));
        *response.status_mut() = status;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("5"));
        }
        response
    }
}
