//! Scans the text around the `<tv>` element: a declaration, comments, and junk such as a PHP
//! script's warnings.
//!
//! This works on bytes, in any ASCII-compatible encoding, because the declaration that names the
//! encoding may itself come after junk.

use memchr::{memchr, memchr2, memmem, memrchr_iter};

/// What [`scan`] found before a root element, or after the last one. Positions are byte offsets.
#[derive(Default)]
pub struct Outside<'a> {
    /// Where the next `<tv` starts.
    pub root: Option<usize>,
    /// The last `<?xml ...?>`.
    pub declaration: Option<&'a [u8]>,
    /// Where the first text starts that XML does not allow outside the root element.
    pub junk: Option<usize>,
    /// Where the first `<programme` starts.
    pub programme: Option<usize>,
}

/// Reads up to the next root element.
pub fn scan(bytes: &[u8]) -> Outside<'_> {
    let (mut outside, mut at) = (Outside::default(), 0);
    let mut has_comment_end = true;
    while at < bytes.len() {
        let rest = &bytes[at..];
        let length = if rest[0].is_ascii_whitespace() {
            Some(1)
        } else if rest.starts_with("\u{feff}".as_bytes()) {
            Some(3)
        } else if rest.starts_with(b"<!--") && has_comment_end {
            let end = memmem::find(&rest[4..], b"-->");
            has_comment_end = end.is_some();
            end.map(|end| end + 7)
        } else if rest.starts_with(b"<?") || rest.starts_with(b"<!") {
            if rest.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"<?xml"))
                && rest.get(5).is_none_or(u8::is_ascii_whitespace)
            {
                outside.declaration = Some(&rest[..rest.len().min(1024)]);
            }
            // Stop at a `<` too, so that the declarations inside a DOCTYPE are skipped one by one.
            memchr2(b'<', b'>', &rest[1..]).map(|end| end + 1 + usize::from(rest[end + 1] == b'>'))
        } else if rest.starts_with(b"]>") {
            Some(2)
        } else if rest.strip_prefix(b"<").is_some_and(|name| starts_with_name(name, "tv"))
            && !(outside.junk.is_some() && is_followed_by_another_guide(&rest[1..]))
        {
            outside.root = Some(at);
            break;
        } else {
            None
        };
        at += length.unwrap_or_else(|| {
            outside.junk.get_or_insert(at);
            if rest.strip_prefix(b"<").is_some_and(|name| starts_with_name(name, "programme")) {
                outside.programme.get_or_insert(at);
            }
            memchr(b'<', &rest[1..]).map_or(rest.len(), |next| next + 1)
        });
    }
    outside
}

/// Tells whether a `<tv>` is only a mention within junk. In that case another `<tv>` follows before
/// any channel or programme does.
fn is_followed_by_another_guide(bytes: &[u8]) -> bool {
    let mut names = memchr::memchr_iter(b'<', bytes).map(|at| &bytes[at + 1..]);
    let is_known = |name: &&[u8]| {
        ["tv", "channel", "programme"].iter().any(|known| starts_with_name(name, known))
    };
    names.find(is_known).is_some_and(|name| starts_with_name(name, "tv"))
}

/// Where the last `</tv>` ends.
pub fn last_root_end(bytes: &[u8]) -> Option<usize> {
    let is_root_end = |&at: &usize| {
        bytes[at..].strip_prefix(b"</").is_some_and(|name| starts_with_name(name, "tv"))
    };
    let start = memrchr_iter(b'<', bytes).find(is_root_end)?;
    Some(start + memchr(b'>', &bytes[start..])? + 1)
}

pub fn has_start_tag(bytes: &[u8], name: &str) -> bool {
    memchr::memchr_iter(b'<', bytes).any(|at| starts_with_name(&bytes[at + 1..], name))
}

/// Whether `bytes` starts with this element name, ignoring case and any namespace prefix.
fn starts_with_name(bytes: &[u8], name: &str) -> bool {
    let ends_name = |byte: &u8| byte.is_ascii_whitespace() || b"<>/".contains(byte);
    let whole = bytes.split(ends_name).next().unwrap_or_default();
    let local = whole.rsplit(|&byte| byte == b':').next().unwrap_or_default();
    local.eq_ignore_ascii_case(name.as_bytes())
}
