//! The JSON in the folder's `head` and `counts` files. A field may be added if it has a default.
//! Any other change, here or in the types that these records contain, needs a new format version.

use std::collections::HashSet;

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::{
    file::{File, FileId, MAX_FILE_BYTES},
    formats::{Container, Segment},
    http::Head,
    policy::{TitleId, Viewings},
};

#[derive(Serialize, Deserialize)]
pub struct HeadRecord {
    origin: String,
    target: String,
    length: u64,
    /// Each byte of a header's value is stored as one character, as in Latin-1.
    headers: Vec<(String, String)>,
    born_unix_ms: u64,
    variant: [u8; 32],
    segment: Option<Segment>,
    container: Container,
}

impl HeadRecord {
    pub fn of(file: &File, origin: &str) -> Self {
        let head = file.head();
        let pair = |(name, value): (&HeaderName, &HeaderValue)| {
            (name.to_string(), value.as_bytes().iter().copied().map(char::from).collect())
        };
        Self {
            origin: origin.into(),
            target: file.target.clone(),
            length: file.length,
            headers: head.headers.iter().map(pair).collect(),
            born_unix_ms: head.born_unix_ms,
            variant: file.variant,
            segment: file.segment.clone(),
            container: file.container.lock().clone(),
        }
    }

    /// Returns `None` if the record is invalid or belongs to another origin.
    pub fn into_file(self, id: FileId, origin: &str) -> Option<File> {
        let pair = |(name, value): (String, String)| {
            let bytes = Vec::from_iter(value.chars().map(|character| character as u8));
            Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(bytes).ok()?))
        };
        let head = Head::new(
            &self.headers.into_iter().map(pair).collect::<Option<_>>()?,
            self.born_unix_ms,
        );
        let file = File::new(id, self.target, self.length, (head, self.variant), self.segment);
        *file.container.lock() = self.container;
        (self.origin == origin && (1..=MAX_FILE_BYTES).contains(&file.length)).then_some(file)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct CountsRecord {
    pub period_began_unix_ms: u64,
    /// The origin's measured bandwidth, in bytes per second.
    pub bandwidth: Option<f64>,
    pub viewings: Viewings,
    /// The titles that have a quota for a whole copy.
    pub wholes: HashSet<TitleId>,
}
