//! Passwords as people save them.
//!
//! Any character may belong to a password, so none is taken off its line. If the login is refused,
//! the error says what looks like a slip.

/// The one line that is neither blank nor a comment. Any other file is taken whole.
pub fn in_file(text: &str) -> &str {
    let filled = || text.lines().filter(|line| !line.chars().all(is_blank));
    let not_comments = filled().filter(|line| !line.trim_start().starts_with('#'));
    only(filled()).or(only(not_comments)).unwrap_or(text.trim_end_matches('\n'))
}

/// The end of a sentence about the password, which shows none of its text.
pub fn likely_slip(password: &str) -> Option<String> {
    let blank_name = |blank: char| match blank {
        ' ' => "a space",
        '\t' => "a tab",
        '\n' | '\r' => "a line break",
        '\u{a0}' => "a no-break space",
        _ => "an invisible character",
    };
    let (first, last) = (password.chars().next(), password.chars().next_back());
    let slip = match (first, last) {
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
    Some(slip.into())
}

/// Text that is copied from a web page can have spaces of no width.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}')
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_lines_and_comments_go_and_the_line_stays_whole() {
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
    fn a_slip_is_named_without_the_password() {
        for (password, named) in [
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
            let slip = likely_slip(password).unwrap();
            assert!(slip.contains(named) && !slip.contains("s3"), "{slip}");
        }
        assert_eq!(likely_slip("s3 cret#"), None);
    }
}
