//! Detects a file's character encoding, and decodes the file.

use std::borrow::Cow;

use anyhow::{Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::{Reader, events::Event};

use super::envelope;
use crate::{
    report::{Report, excerpt},
    unpack,
};

/// Tells a guide from the other files of an archive, such as a README or a logo.
pub fn is_guide(bytes: &[u8], forced: Option<&'static Encoding>) -> bool {
    let bytes = match detect_utf16(bytes, forced) {
        Some(encoding) => Cow::Owned(encoding.decode(bytes).0.into_owned().into_bytes()),
        None => Cow::Borrowed(bytes),
    };
    let outside = envelope::scan(&bytes);
    let has = |root, name| envelope::has_start_tag(&bytes[root..], name);
    let has_entries = |root| has(root, "programme") || has(root, "channel");
    outside.root.is_some_and(|root| outside.junk.is_none() || has_entries(root))
}

pub fn decode(
    bytes: &[u8],
    forced: Option<&'static Encoding>,
    report: &mut Report,
) -> Result<String> {
    if let Some(encoding) = detect_utf16(bytes, forced) {
        let text = decode_as(encoding, bytes, forced.is_some(), report)?;
        ensure!(envelope::scan(text.as_bytes()).root.is_some(), not_xmltv(bytes, &text));
        return Ok(text.into_owned());
    }
    let outside = envelope::scan(bytes);
    let Some(start) = outside.root else {
        bail!(not_xmltv(bytes, &String::from_utf8_lossy(&bytes[..bytes.len().min(1024)])));
    };
    // Junk around the guide may be in another encoding, so detection looks only at the guide.
    let end = envelope::last_root_end(&bytes[start..]).map_or(bytes.len(), |end| start + end);
    let guide = &bytes[start..end];
    let encoding = match (Encoding::for_bom(bytes), forced) {
        (Some((encoding, _)), _) | (None, Some(encoding)) => encoding,
        // Valid UTF-8 overrides the declaration. Editors convert files to UTF-8 without updating
        // it, and text in another encoding is hardly ever valid UTF-8 by chance.
        _ if str::from_utf8(guide).is_ok() => UTF_8,
        _ => outside.declaration.and_then(declared_encoding).unwrap_or(UTF_8),
    };
    let guide = decode_as(encoding, guide, forced.is_some(), report)?;
    let [before, after] = [&bytes[..start], &bytes[end..]].map(String::from_utf8_lossy);
    Ok([before, guide, after].concat())
}

/// Returns the encoding if it is UTF-16. A byte-order mark overrides `forced`.
fn detect_utf16(bytes: &[u8], forced: Option<&'static Encoding>) -> Option<&'static Encoding> {
    let guess = match bytes {
        [0, 1..=255, ..] => Some(UTF_16BE),
        [1..=255, 0, ..] => Some(UTF_16LE),
        _ => None,
    };
    let encoding = Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or(forced).or(guess);
    encoding.filter(|encoding| [UTF_16BE, UTF_16LE].contains(encoding))
}

fn decode_as<'a>(
    encoding: &'static Encoding,
    bytes: &'a [u8],
    is_forced: bool,
    report: &mut Report,
) -> Result<Cow<'a, str>> {
    let (text, has_errors) = encoding.decode_with_bom_removal(bytes);
    if has_errors {
        let damaged = text.matches(char::REPLACEMENT_CHARACTER).count();
        let intact = text.chars().filter(|letter| !letter.is_ascii()).count() - damaged;
        // The wrong encoding damages most non-ASCII characters, whereas a stray byte damages few.
        ensure!(
            is_forced || 2 * damaged < intact,
            "the text is not {}; name its encoding, as in --encoding windows-1252",
            encoding.name()
        );
        for _ in 0..damaged {
            report.note("replaced damaged characters with \u{fffd}", || {
                format!("not {}", encoding.name())
            });
        }
    }
    Ok(text)
}

/// The encoding that an XML declaration names. As on the web, ISO-8859-1 is read as Windows-1252.
fn declared_encoding(declaration: &[u8]) -> Option<&'static Encoding> {
    let declaration = String::from_utf8_lossy(declaration).to_ascii_lowercase();
    let Event::Decl(declaration) = Reader::from_str(&declaration).read_event().ok()? else {
        return None;
    };
    // A declaration that was readable as ASCII cannot really be UTF-16, so `output_encoding` turns
    // that into UTF-8.
    Some(Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())?.output_encoding())
}

/// The error message for a file with no `<tv>`, which says what the file seems to be instead.
fn not_xmltv(bytes: &[u8], start: &str) -> String {
    let start = start.trim_start_matches('\u{feff}');
    if let Some(format) = unpack::unsupported_format(bytes) {
        format!("it is packed with {format}, which is not read; unpack it first")
    } else if bytes.len() < 1024 && start.trim().is_empty() {
        "this is not XMLTV: it is empty".into()
    } else if envelope::has_start_tag(start.as_bytes(), "html") {
        let lower = start.to_ascii_lowercase();
        let title = lower.find("<title>").and_then(|at| start[at + 7..].split('<').next());
        format!("this is not XMLTV but an HTML page: {}", excerpt(title.unwrap_or(start)))
    } else {
        format!("this is not XMLTV: it has no <tv>, and starts with {}", excerpt(start))
    }
}
