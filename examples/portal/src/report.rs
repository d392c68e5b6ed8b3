//! Records what an import skipped or repaired. For each kind of problem it keeps a count and the
//! first example.

use std::{collections::BTreeMap, fmt};

const MAX_EXAMPLE_CHARS: usize = 200;

#[derive(Default)]
pub struct Report(BTreeMap<&'static str, (usize, String)>);

impl Report {
    /// Counts one problem. `example` is called only for the first of its kind.
    pub fn note(&mut self, kind: &'static str, example: impl FnOnce() -> String) {
        self.0.entry(kind).or_insert_with(|| (0, shorten(&example(), MAX_EXAMPLE_CHARS))).0 += 1;
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(kind, (count, example))| {
            writeln!(f, "  {kind}: {count} (first: {example})")
        })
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
