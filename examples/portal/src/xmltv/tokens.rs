//! Splits XML into tags and text.
//!
//! A strict XML parser must fail at a `<` that starts no markup, but guides that were written
//! without escaping have many of those. This tokeniser treats such a `<` as text. It takes time
//! linear in the length of the file.

use memchr::{memchr, memchr3};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Start,
    End,
    /// `<name/>`
    Empty,
    /// Text whose entities are not yet resolved. It may start with a stray `<`.
    Text,
    CData,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    /// The token's byte offset in the file.
    pub offset: usize,
    /// The token as the file has it, except that a CDATA section lacks its delimiters.
    pub raw: &'a str,
    /// A tag's name, without its namespace prefix.
    pub name: &'a str,
    pub attributes: &'a str,
}

impl Token<'_> {
    pub fn is(&self, kind: Kind, name: &str) -> bool {
        self.kind == kind && self.name.eq_ignore_ascii_case(name)
    }
}

/// An iterator over a file's tokens, which skips comments and processing instructions.
pub struct Tokens<'a> {
    text: &'a str,
    pub offset: usize,
    /// Terminators that are known not to occur in the rest of the file. Searching for one again and
    /// again would take quadratic time.
    missing_terminators: Vec<&'static str>,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, offset: 0, missing_terminators: Vec::new() }
    }

    /// If the remaining text starts with `open` and has a `close`, consumes that section and
    /// returns its contents.
    fn section(&mut self, open: &str, close: &'static str) -> Option<&'a str> {
        let inside = self.text[self.offset..].strip_prefix(open)?;
        if self.missing_terminators.contains(&close) {
            return None;
        }
        let Some(length) = inside.find(close) else {
            self.missing_terminators.push(close);
            return None;
        };
        self.offset += open.len() + length + close.len();
        Some(&inside[..length])
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let (offset, rest) = (self.offset, &self.text[self.offset..]);
            let text = |kind, raw| Token { kind, offset, raw, name: "", attributes: "" };
            if let Some(raw) = self.section("<![CDATA[", "]]>") {
                return Some(text(Kind::CData, raw));
            }
            if self.section("<!--", "-->").is_some() {
                continue;
            }
            if let Some(tag) = tag(rest, offset) {
                self.offset += tag.raw.len();
                return Some(tag);
            }
            let after_first = rest.as_bytes().get(1..)?;
            let raw = &rest[..memchr(b'<', after_first).map_or(rest.len(), |next| next + 1)];
            let instruction =
                raw.strip_prefix("<?").filter(|inside| inside.starts_with(starts_name));
            if let Some(length) = instruction.and_then(|inside| inside.find("?>")) {
                self.offset += length + 4;
                continue;
            }
            self.offset += raw.len();
            return Some(text(Kind::Text, raw));
        }
    }
}

fn starts_name(letter: char) -> bool {
    letter.is_alphabetic() || letter == '_'
}

fn tag(text: &str, offset: usize) -> Option<Token<'_>> {
    let inside = text.strip_prefix('<')?;
    let (is_end, inside) = inside.strip_prefix('/').map_or((false, inside), |rest| (true, rest));
    let ends_name = |letter: char| !letter.is_alphanumeric() && !"_-.:".contains(letter);
    let (name, rest) = inside.split_at(inside.find(ends_name)?);
    let is_name_whole = rest.starts_with(['>', ' ', '\t', '\r', '\n']) || rest.starts_with("/>");
    if !name.starts_with(starts_name) || !is_name_whole {
        return None;
    }
    let name = name.rsplit(':').next()?;
    // Only these tags may have a `<` inside a quoted attribute. If all could, a stray tag with an
    // unclosed quote in a title would swallow the title's end tag.
    let may_quote_brackets =
        ["tv", "channel", "programme"].iter().any(|known| name.eq_ignore_ascii_case(known));
    let attributes = &rest[..attributes_length(rest.as_bytes(), may_quote_brackets)?];
    let raw = &text[..text.len() - rest.len() + attributes.len() + 1];
    let (kind, attributes) = match (is_end, attributes.strip_suffix('/')) {
        (true, _) => (Kind::End, attributes),
        (false, Some(attributes)) => (Kind::Empty, attributes),
        (false, None) => (Kind::Start, attributes),
    };
    Some(Token { kind, offset, raw, name, attributes: attributes.trim() })
}

/// The distance to the `>` that ends a tag.
fn attributes_length(bytes: &[u8], may_quote_brackets: bool) -> Option<usize> {
    const MAX_QUOTED_BRACKETS: usize = 8;
    let mut brackets_left = if may_quote_brackets { MAX_QUOTED_BRACKETS } else { 0 };
    let mut at = 0;
    loop {
        at += memchr3(b'<', b'>', b'=', &bytes[at..])?;
        match bytes[at] {
            b'>' => return Some(at),
            b'<' => return None,
            _ => at = bytes.len() - bytes[at + 1..].trim_ascii_start().len(),
        }
        if let Some(&quote @ (b'"' | b'\'')) = bytes.get(at) {
            loop {
                at += 1 + memchr::memchr2(quote, b'<', &bytes[at + 1..])?;
                if bytes[at] == quote {
                    break;
                }
                brackets_left = brackets_left.checked_sub(1)?;
            }
        }
    }
}
