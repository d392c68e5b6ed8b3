//! From the bytes of a file to text.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;
use quick_xml::{Reader, escape, events::Event};

use crate::guide::Report;

const MAX_BYTES: u64 = 1 << 30;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const LONGEST_ENTITY: usize = 34;

pub fn load(path: &Path, forced: Option<&'static Encoding>, report: &mut Report) -> Result<String> {
    let mut bytes = read_all(File::open(path)?)?;
    if bytes.starts_with(&GZIP_MAGIC) {
        bytes = read_all(MultiGzDecoder::new(&bytes[..])).context("the gzip file is damaged")?;
    }
    let guess = match bytes[..] {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        // Editors change the encoding and leave the declaration. Other text is hardly ever valid
        // UTF-8 by chance.
        _ if str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => declared(&bytes).unwrap_or(UTF_8),
    };
    // A byte-order mark overrides both.
    let (text, used, has_errors) = forced.unwrap_or(guess).decode(&bytes);
    if has_errors {
        let damaged = text.matches(char::REPLACEMENT_CHARACTER).count();
        let whole = text.chars().filter(|it| !it.is_ascii()).count() - damaged;
        // Another encoding yields mostly damage, and a stray byte yields little.
        ensure!(
            forced.is_some() || 2 * damaged < whole,
            "the text is not {}; name its encoding, as in --encoding windows-1252",
            used.name()
        );
        for _ in 0..damaged {
            report.note("replaced damaged characters with \u{fffd}", || {
                format!("not {}", used.name())
            });
        }
    }
    Ok(text.into_owned())
}

fn read_all(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let length = source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(length as u64 <= MAX_BYTES, "it holds over 1 GiB");
    Ok(bytes)
}

/// As on the web, ISO-8859-1 stands for Windows-1252.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]);
    let Event::Decl(declaration) = Reader::from_str(head.trim_start()).read_event().ok()? else {
        return None;
    };
    // A declaration that could be read as ASCII is wrong if it says UTF-16.
    Some(Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())?.output_encoding())
}

/// Resolves the entities of XML and HTML. An `&` that starts none stays as it is.
pub fn unescape(raw: &str) -> String {
    let mut pieces = raw.split('&');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let resolved = piece
            .split_once(';')
            .filter(|(name, _)| name.len() <= LONGEST_ENTITY)
            .and_then(|(name, rest)| {
                Some(escape::unescape(&format!("&{name};")).ok()?.into_owned() + rest)
            });
        text += &resolved.unwrap_or_else(|| format!("&{piece}"));
    }
    text
}

/// Without the white space around it, with one kind of line end, and with no NUL, which PostgreSQL
/// cannot store.
pub fn tidy(text: &str) -> String {
    text.trim().replace("\r\n", "\n").replace('\r', "\n").replace('\0', "")
}
