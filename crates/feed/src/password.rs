//! Reads a password from a file, and spots likely mistakes in a password.
//!
//! Any character may be part of a password, so its line is never trimmed or unquoted. Instead, if
//! the login is refused, the error points out what looks like a mistake, such as a trailing space.

/// Returns the password in a file's text. That is the only non-blank line, or else the only one
/// that is neither blank nor a `#` comment. If there is no such single line, it is the whole text
/// without its trailing newlines.
pub fn in_file(text: &str) -> &str {
    let non_blank = || text.lines().filter(|line| !line.chars().all(is_blank));
    let not_comments = non_blank().filter(|line| !line.trim_start().starts_with('#'));
    only(non_blank()).or(only(not_comments)).unwrap_or(text.trim_end_matches('\n'))
}

/// Describes a likely mistake, in words that complete "the password ...". The result contains no
/// part of the password.
pub fn likely_mistake(password: &str) -> Option<String> {
    let blank_name = |blank: char| match blank {
        ' ' => "a space",
        '\t' => "a tab",
        '\n' | '\r' => "a line break",
        '\u{a0}' => "a no-break space",
        _ => "an invisible character",
    };
    let (first, last) = (password.chars().next(), password.chars().next_back());
    let mistake = match (first, last) {
        (None, _) => "is empty",
        _ if password.trim().contains('\n') => "has several lines",
        (_, Some(last)) if is_blank(last) => return Some(format!("ends in {}", blank_name(last))),
        (Some(first), _) if is_blank(first) => {
            return Some(format!("starts with {}", blank_name(first)));
        }
        (Some('"' | '\''), _) if first == last => "is in quotes, which count as part of it",
        _ if password.contains(" #") => "is followed by a comment, which counts as part of it",
        _ if password.contains(char::REPLACEMENT_CHARACTER) => "is not in UTF-8",
        _ => return None,
    };
    Some(mistake.into())
}

/// Zero-width spaces count as blank, because text that is copied from a web page can contain them.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}')
}

/// Returns the item if there is exactly one.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_lines_and_comments_are_skipped_and_the_password_is_not_trimmed() {
        for (text, password) in [
            ("s3cret", "s3cret"),
            ("\n s3cret \n \t\n\n", " s3cret "),
            ("# The guide's database\ns3cret\n  # Changed in May\n", "s3cret"),
            ("#s3cret\n \n", "#s3cret"),
            ("s3\ncret\n", "s3\ncret"),
            (" \n", " "),
        ] {
            assert_eq!(in_file(text), password);
        }
    }

    #[test]
    fn a_mistake_is_described_without_showing_the_password() {
        for (password, expected) in [
            ("s3cret ", "ends in a space"),
            ("s3cret\n", "ends in a line break"),
            ("\ts3cret", "starts with a tab"),
            ("s3cret\u{200b}", "invisible"),
            ("tv\ns3cret", "several lines"),
            ("'s3cret'", "quotes"),
            ("s3cret # new", "comment"),
            ("s3cr\u{fffd}t", "UTF-8"),
            ("", "empty"),
        ] {
            let mistake = likely_mistake(password).unwrap();
            assert!(mistake.contains(expected) && !mistake.contains("s3"), "{mistake}");
        }
        assert_eq!(likely_mistake("s3 cret#"), None);
    }
}
