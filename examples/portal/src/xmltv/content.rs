//! Extracts the text of a title, a description, a name or an attribute, and resolves its entities.

use std::{borrow::Cow, collections::HashMap};

use encoding_rs::WINDOWS_1252;
use quick_xml::escape;

use super::tokens::{Kind, Token};
use crate::report::{Report, excerpt};

const MAX_ENTITY_BYTES: usize = 34;
/// Each program that a text passes through may escape it once more.
const MAX_EXTRA_ESCAPES: usize = 4;

/// Returns the text within an element. Tags that come in pairs or close themselves are markup and
/// are dropped, and `<br>` becomes a line break. Any other `<` is kept as text.
pub fn of_element(tokens: &[Token<'_>], report: &mut Report) -> String {
    let example = || excerpt(&tokens.iter().map(|token| token.raw).collect::<String>());
    let mut text = String::new();
    for (token, is_paired) in tokens.iter().zip(paired_tags(tokens)) {
        match token.kind {
            Kind::CData => text += token.raw,
            Kind::Start | Kind::Empty if token.name.eq_ignore_ascii_case("br") => text.push('\n'),
            Kind::Empty => {}
            Kind::Start | Kind::End if is_paired => {}
            Kind::Start | Kind::End | Kind::Text => {
                if token.raw.starts_with('<') {
                    report.note("kept a stray < as text", example);
                }
                text += &resolve_entities(token.raw, |kind| report.note(kind, example));
            }
        }
    }
    finish(text, report)
}

pub fn of_attribute(raw: &str, report: &mut Report) -> String {
    if raw.contains('<') {
        report.note("kept a stray < as text", || excerpt(raw));
    }
    let text = resolve_entities(raw, |kind| report.note(kind, || excerpt(raw)));
    finish(text.into_owned(), report)
}

fn paired_tags(tokens: &[Token<'_>]) -> Vec<bool> {
    let mut is_paired = vec![false; tokens.len()];
    let mut open: HashMap<String, Vec<usize>> = HashMap::new();
    for (index, token) in tokens.iter().enumerate() {
        if token.kind == Kind::Start {
            open.entry(token.name.to_lowercase()).or_default().push(index);
        } else if token.kind == Kind::End
            && let Some(start) = open.get_mut(&token.name.to_lowercase()).and_then(Vec::pop)
        {
            (is_paired[start], is_paired[index]) = (true, true);
        }
    }
    is_paired
}

/// Resolves entities that were escaped more than once. Then trims white space, turns all line ends
/// into `\n`, and removes NUL, which PostgreSQL cannot store.
fn finish(mut text: String, report: &mut Report) -> String {
    for round in 0..MAX_EXTRA_ESCAPES {
        let resolved = resolve_entities(&text, |_| ());
        if resolved == text {
            break;
        }
        if round == 0 {
            report.note("resolved entities that were escaped twice", || {
                excerpt(&text[text.find('&').unwrap_or(0)..])
            });
        }
        text = resolved.into_owned();
    }
    text.trim().replace("\r\n", "\n").replace('\r', "\n").replace('\0', "")
}

/// Resolves the entities of XML and HTML. An `&` that does not start an entity is kept.
fn resolve_entities(raw: &str, mut note: impl FnMut(&'static str)) -> Cow<'_, str> {
    let Some((first, others)) = raw.split_once('&') else { return raw.into() };
    let mut text = first.to_owned();
    for piece in others.split('&') {
        let entity = piece.split_once(';').filter(|(name, _)| name.len() <= MAX_ENTITY_BYTES);
        match entity.and_then(|(name, rest)| Some((name, resolve(name)?, rest))) {
            Some((name, value, rest)) => {
                if !name.starts_with('#') && escape::resolve_xml_entity(name).is_none() {
                    note("resolved entities of HTML");
                }
                text.extend([&value, rest]);
            }
            None => {
                note("kept a bare & as text");
                text.extend(["&", piece]);
            }
        }
    }
    text.into()
}

fn resolve(name: &str) -> Option<String> {
    let value = escape::unescape(&format!("&{};", name.replace("#X", "#x"))).ok()?.into_owned();
    // As in HTML, a numeric reference to one of these control characters means the Windows-1252
    // character with that number.
    Some(match value.chars().next() {
        Some(control @ '\u{80}'..='\u{9f}') => WINDOWS_1252.decode(&[control as u8]).0.into_owned(),
        _ => value,
    })
}
