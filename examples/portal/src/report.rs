//! What an import skipped or repaired: for each kind, how often, and the first case.

use std::{collections::BTreeMap, fmt};

const MAX_CASE_CHARS: usize = 200;

#[derive(Default)]
pub struct Report(BTreeMap<&'static str, (usize, String)>);

impl Report {
    pub fn note(&mut self, kind: &'static str, case: impl FnOnce() -> String) {
        self.0.entry(kind).or_insert_with(|| (0, shorten(&case(), MAX_CASE_CHARS))).0 += 1;
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(kind, (count, case))| writeln!(f, "  {kind}: {count} (first: {case})"))
    }
}

/// The start of some text from a file, in quotes and safe to print on a terminal.
pub fn excerpt(text: &str) -> String {
    format!("{:?}", shorten(text.trim(), 60))
}

fn shorten(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
