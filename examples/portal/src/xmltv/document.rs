//! Finds the channels and the programmes among a file's tags. Names may be in upper or lower case.

use anyhow::{Context, Result, bail, ensure};
use quick_xml::events::attributes::Attributes;

use super::{
    builder::Builder,
    content, envelope,
    tokens::{Kind, Token, Tokens},
};
use crate::report::{Report, excerpt};

const MAX_GUIDES: usize = 10_000;
/// The limit on tokens within one channel or programme.
const MAX_TOKENS: usize = 100_000;
const MAX_UNCLOSED_TAGS: usize = 100;

/// Adds a file's channels and programmes to `builder`. The file may hold several guides, one after
/// another.
pub fn read(text: &str, builder: &mut Builder<'_>) -> Result<()> {
    let mut reader = Reader { tokens: Tokens::new(text), error_offset: 0, builder };
    reader.read_roots(text).with_context(|| {
        format!(
            "line {}",
            1 + memchr::memchr_iter(b'\n', &text.as_bytes()[..reader.error_offset]).count()
        )
    })
}

struct Reader<'a, 'b, 'c> {
    tokens: Tokens<'a>,
    /// The byte offset whose line number is reported if reading fails.
    error_offset: usize,
    builder: &'b mut Builder<'c>,
}

impl<'a> Reader<'a, '_, '_> {
    fn read_roots(&mut self, text: &str) -> Result<()> {
        for _ in 0..=MAX_GUIDES {
            let (start, rest) = (self.tokens.offset, &text[self.tokens.offset..]);
            let outside = envelope::scan(rest.as_bytes());
            if let Some(programme) = outside.programme {
                self.error_offset = start + programme;
                bail!("a <programme> stands outside <tv>");
            }
            if let Some(junk) = outside.junk {
                let junk = &rest[junk..outside.root.unwrap_or(rest.len())];
                self.builder.report.note("skipped text before or after <tv>", || excerpt(junk));
            }
            let Some(root) = outside.root else {
                self.error_offset = text.len();
                let is_whole = start > 0 && outside.declaration.is_none();
                ensure!(is_whole, "the file ends before a guide's <tv>; was it cut short?");
                return Ok(());
            };
            (self.tokens.offset, self.error_offset) = (start + root, start + root);
            match self.tokens.next() {
                Some(tag) if tag.is(Kind::Start, "tv") => {
                    note_upper_case(tag.name, &mut self.builder.report);
                    self.read_root()?;
                }
                Some(tag) if tag.is(Kind::Empty, "tv") => {}
                _ => bail!("the tag <tv> is malformed; was the file cut short?"),
            }
        }
        bail!("the file has over {MAX_GUIDES} guides")
    }

    fn read_root(&mut self) -> Result<()> {
        // The name of the unknown element that is being skipped. Its contents are not reported
        // separately.
        let mut unknown = None;
        while let Some(token) = self.tokens.next() {
            self.error_offset = token.offset;
            let is_named = |name: &str| token.name.eq_ignore_ascii_case(name);
            let report = &mut self.builder.report;
            match token.kind {
                Kind::End if is_named("tv") => return Ok(()),
                Kind::Start | Kind::Empty if is_named("programme") || is_named("channel") => {
                    unknown = None;
                    self.read_element(token)?;
                }
                Kind::Start if is_named("tv") => {
                    bail!("a guide starts before the last one's </tv>")
                }
                Kind::End if is_named("programme") || is_named("channel") => {
                    bail!("</{}> has no start tag, or a malformed one", token.name)
                }
                Kind::End if unknown.is_some_and(is_named) => unknown = None,
                _ if unknown.is_some() || token.raw.trim().is_empty() => {}
                Kind::Start | Kind::Empty => {
                    report.note("skipped unknown elements", || excerpt(token.name));
                    unknown = (token.kind == Kind::Start).then_some(token.name);
                }
                _ => report.note("skipped text between elements", || excerpt(token.raw)),
            }
        }
        bail!("the file ends before </tv>; was it cut short?")
    }

    fn read_element(&mut self, tag: Token<'a>) -> Result<()> {
        let inside = if tag.kind == Kind::Start { self.tokens_within(&tag)? } else { Vec::new() };
        let report = &mut self.builder.report;
        note_upper_case(tag.name, report);
        if tag.name.eq_ignore_ascii_case("channel") {
            let [id] = attributes(&tag, ["id"], report)?;
            let [name] = children(&inside, ["display-name"], report)?;
            self.builder.declare(&id, name);
        } else {
            let [channel, start, stop] = attributes(&tag, ["channel", "start", "stop"], report)?;
            let [title, description] = children(&inside, ["title", "desc"], report)?;
            self.builder.add(&channel, [&start, &stop], title, description);
        }
        Ok(())
    }

    fn tokens_within(&mut self, tag: &Token<'_>) -> Result<Vec<Token<'a>>> {
        let mut inside = Vec::new();
        for token in self.tokens.by_ref() {
            if token.is(Kind::End, tag.name) {
                return Ok(inside);
            }
            // Another such start tag means that this element was never closed. But a tag with no
            // attribute may just be part of a title, such as "The <Programme>".
            let is_sibling = token.is(Kind::Start, "programme") || token.is(Kind::Start, tag.name);
            ensure!(!is_sibling || !token.attributes.contains('='), "<{}> is not closed", tag.name);
            ensure!(inside.len() < MAX_TOKENS, "<{}> has over {MAX_TOKENS} parts", tag.name);
            inside.push(token);
        }
        bail!("<{}> is not closed; was the file cut short?", tag.name)
    }
}

/// The values of the attributes with these names. A missing one is empty.
fn attributes<const N: usize>(
    tag: &Token<'_>,
    names: [&str; N],
    report: &mut Report,
) -> Result<[String; N]> {
    let mut values = [const { String::new() }; N];
    for attribute in Attributes::new(tag.attributes, 0).with_checks(false) {
        let attribute = attribute.with_context(|| format!("in the tag {}", excerpt(tag.raw)))?;
        let key = attribute.key.as_ref();
        if let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(key)) {
            note_upper_case(key, report);
            values[index] = content::of_attribute(&attribute.value, report);
        }
    }
    Ok(values)
}

/// For each name, the first non-empty text among the child elements with that name, or else an
/// empty string.
fn children<const N: usize>(
    mut rest: &[Token<'_>],
    names: [&str; N],
    report: &mut Report,
) -> Result<[String; N]> {
    let (mut texts, mut unclosed) = ([const { String::new() }; N], 0);
    while let Some(tag) = rest.split_off_first() {
        if tag.kind != Kind::Start {
            continue;
        }
        let wanted = names.iter().position(|name| name.eq_ignore_ascii_case(tag.name));
        let Some(length) = rest.iter().position(|token| token.is(Kind::End, tag.name)) else {
            unclosed += 1;
            ensure!(wanted.is_none(), "<{}> is not closed", tag.name);
            ensure!(unclosed <= MAX_UNCLOSED_TAGS, "over {MAX_UNCLOSED_TAGS} tags are not closed");
            report.note("skipped tags that are not closed", || excerpt(tag.raw));
            continue;
        };
        if let Some(index) = wanted.filter(|&index| texts[index].is_empty()) {
            note_upper_case(tag.name, report);
            texts[index] = content::of_element(&rest[..length], report);
        }
        rest = &rest[length + 1..];
    }
    Ok(texts)
}

fn note_upper_case(name: &str, report: &mut Report) {
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        report.note("read names of elements and attributes in lower case", || excerpt(name));
    }
}
