//! Reads an XMLTV guide. Whatever is skipped or repaired is counted in the guide's report.
//!
//! Each file goes through `text` (bytes to text), `tokens` (text to tags), `document` (tags to
//! channels and programmes) and `builder` (those to a guide). These stages use:
//!
//! - `envelope`, to find the `<tv>` element among other text;
//! - `content`, to extract the text of elements and attributes;
//! - `time` and `clock_changes`, to parse times and resolve ambiguous ones;
//! - `zone_inference`, to choose the guide's time zone.
//!
//! Small syntax errors are repaired. But damage which suggests that part of the file is missing is
//! an error, so that half a guide never replaces a whole one.

mod builder;
mod clock_changes;
mod content;
mod document;
mod envelope;
mod text;
mod time;
mod tokens;
mod zone_inference;

use std::collections::HashSet;

use anyhow::{Context, Result, bail};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;

use self::builder::Builder;
use crate::{
    guide::Guide,
    report::{Report, excerpt},
    unpack::{self, File},
    zone,
};

#[derive(clap::Args)]
pub struct Options {
    /// The file's encoding, if it declares none or a wrong one
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// The zone of the page, and of times that name none, such as Europe/Paris
    /// [default: the guide's own for the page, and UTC for such times]
    #[arg(long, value_name = "ZONE", value_parser = zone::parse, allow_hyphen_values = true)]
    pub timezone: Option<TimeZone>,
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label(label.as_bytes()).ok_or("no such encoding")
}

/// Unpacks and parses a download. If it is an archive with several guides, they are joined into
/// one.
pub fn read(bytes: Vec<u8>, options: &Options) -> Result<Guide> {
    let mut report = Report::default();
    let mut files = unpack::unpack(bytes, &mut report)?;
    if !matches!(files[..], [File { name: None, .. }]) {
        files = guides_among(files, options, &mut report)?;
    }
    let mut builder = Builder::new(options.timezone.as_ref(), report);
    for File { name, bytes } in files {
        let text = text::decode(&bytes, options.encoding, &mut builder.report);
        drop(bytes);
        let result = text.and_then(|text| document::read(&text, &mut builder));
        match name {
            Some(name) => result.with_context(|| format!("in {}", excerpt(&name)))?,
            None => result?,
        }
    }
    builder.finish()
}

fn guides_among(members: Vec<File>, options: &Options, report: &mut Report) -> Result<Vec<File>> {
    let (mut seen, mut is_kept) = (HashSet::new(), Vec::new());
    for File { name, bytes } in &members {
        let example = || excerpt(name.as_deref().unwrap_or_default());
        let is_guide = text::is_guide(bytes, options.encoding);
        let is_new = is_guide && seen.insert(bytes);
        match (is_guide, is_new) {
            (false, _) => report.note("skipped files of the archive that are no guide", example),
            (true, false) => report.note("skipped copies of a guide in the archive", example),
            (true, true) if seen.len() > 1 => report.note("joined further guides", example),
            (true, true) => {}
        }
        is_kept.push(is_new);
    }
    if seen.is_empty() {
        bail!("{}", format!("the archive holds no XMLTV guide\n{report}").trim_end());
    }
    Ok(members.into_iter().zip(is_kept).filter_map(|(file, keep)| keep.then_some(file)).collect())
}
