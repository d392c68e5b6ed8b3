//! The parameters of the grid page, read from a URL and written into links.

use std::{fmt, ops::RangeInclusive};

/// The years 1900 to 2999.
pub const TIMES: RangeInclusive<i64> = -2_208_988_800..=32_503_679_999;
const PAGES: RangeInclusive<i64> = 1..=u32::MAX as i64;
const VIEWERS: RangeInclusive<i64> = 0..=u32::MAX as i64;

/// The parameters that the viewer gave, and no others. Values that the portal works out itself stay
/// out of links, or a link would still carry them after the guide has changed.
#[derive(Clone, Copy)]
pub struct Request {
    pub page: i64,
    /// A time in the window's first hour, in Unix seconds.
    pub at: Option<i64>,
    /// Overrides the current time, in Unix seconds.
    pub now: Option<i64>,
    pub viewer: u32,
}

impl Default for Request {
    fn default() -> Self {
        Self { page: 1, at: None, now: None, viewer: 0 }
    }
}

impl Request {
    /// Returns the valid parameters, and an error message for the first invalid one.
    pub fn parse(parameters: &[(String, String)]) -> (Self, Option<String>) {
        let mut message = None;
        let mut number = |name: &str, range: RangeInclusive<i64>, meaning: &str| {
            let mut values = parameters.iter().filter(|(key, _)| key == name);
            let (_, text) = values.next()?;
            let number = text.parse().ok().filter(|number| range.contains(number));
            if values.next().is_some() {
                message.get_or_insert(format!("“{name}” is in the address more than once."));
            } else if number.is_none() {
                let text: String = text.chars().take(40).collect();
                message.get_or_insert(format!("“{name}” must be {meaning}, and not “{text}”."));
            }
            number
        };
        let time = "a time in Unix seconds, from the years 1900 to 2999";
        let page = number("page", PAGES, "a whole number from 1").unwrap_or(1);
        let (at, now) = (number("at", TIMES, time), number("now", TIMES, time));
        let viewer = number("viewer", VIEWERS, "a whole number from 0").unwrap_or(0) as u32;
        (Self { page, at, now, viewer }, message)
    }
}

/// Formats the request as the query string of a link.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "?page={}", self.page)?;
        self.at.iter().try_for_each(|at| write!(f, "&at={at}"))?;
        write!(f, "&viewer={}", self.viewer)?;
        self.now.iter().try_for_each(|now| write!(f, "&now={now}"))
    }
}
