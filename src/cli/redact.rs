//! Keeps passwords out of error messages.

use std::ops::Range;

/// Hides the password of any URL in a message that repeats what a user typed.
pub fn redact(message: &str) -> String {
    let line = |line: &str| {
        let mut line = line.to_owned();
        if let Some(password) = password_in(&line) {
            line.replace_range(password, "***");
        }
        line.find("password=").map_or(line.clone(), |at| format!("{}password=***", &line[..at]))
    };
    message.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

fn password_in(line: &str) -> Option<Range<usize>> {
    let start = line.match_indices("://").find_map(|(at, mark)| {
        let user = at + mark.len();
        // Redis's password may stand alone.
        if ["redis", "rediss", "+sentinel"].iter().any(|it| line[..at].to_lowercase().ends_with(it))
        {
            return Some(user);
        }
        let end = user + line[user..].find([':', '/', ' '])?;
        line[end..].starts_with(':').then_some(end + 1)
    })?;
    Some(start..line.rfind('@')?).filter(|range| !range.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_in_repeated_input_are_hidden() {
        assert_eq!(redact("no 'mysql://tv:a@b@db/x'\nhere"), "no 'mysql://tv:***@db/x'\nhere");
        assert_eq!(redact("no postgres://db/x?password=a"), "no postgres://db/x?password=***");
        assert_eq!(redact("no 'redis://s3cret@r'"), "no 'redis://***@r'");
        for plain in [
            "postgres://tv@db:1/x: down",
            "postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH",
        ] {
            assert_eq!(redact(plain), plain);
        }
    }
}
