//! Keeps passwords out of error messages.

use std::ops::Range;

/// Hides the password of any URL in a message that repeats what a user typed.
pub fn redact(message: &str) -> String {
    let redact_line = |line: &str| {
        let mut line = line.to_owned();
        if let Some(password) = find_password(&line) {
            line.replace_range(password, "***");
        }
        line.find("password=")
            .map_or(line.clone(), |index| format!("{}password=***", &line[..index]))
    };
    message.split('\n').map(redact_line).collect::<Vec<_>>().join("\n")
}

fn find_password(line: &str) -> Option<Range<usize>> {
    let start = line.match_indices("://").find_map(|(index, separator)| {
        let user_start = index + separator.len();
        // A Redis URL may have a password with no user name or colon, so hide everything before the
        // `@`.
        if ["redis", "rediss", "+sentinel"]
            .iter()
            .any(|scheme| line[..index].to_lowercase().ends_with(scheme))
        {
            return Some(user_start);
        }
        let url = line[user_start..].split(' ').next()?;
        let (authority, path) = url.split_once('/').unwrap_or((url, ""));
        // A password may hold a slash, and then its `@` is in what looks like the path.
        let has_no_password = is_user_host_and_port(authority) && !path.contains('@');
        let colon = authority.find(':').filter(|_| !has_no_password)?;
        Some(user_start + colon + 1)
    })?;
    Some(start..line.rfind('@')?).filter(|range| !range.is_empty())
}

fn is_user_host_and_port(authority: &str) -> bool {
    let Some((user, address)) = authority.rsplit_once('@') else { return false };
    let port = address.trim_end_matches(':').rsplit(':').next();
    !user.contains(':') && port.is_some_and(|port| port.parse::<u16>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_in_repeated_input_are_hidden() {
        assert_eq!(redact("no 'mysql://tv:a@b@db/x'\nhere"), "no 'mysql://tv:***@db/x'\nhere");
        assert_eq!(redact("no postgres://db/x?password=a"), "no postgres://db/x?password=***");
        assert_eq!(redact("no 'redis://s3cret@r'"), "no 'redis://***@r'");
        assert_eq!(redact("no mysql://tv@azure:a/b@db/x"), "no mysql://tv@azure:***@db/x");
        assert_eq!(redact("no mysql://tv@azure:12/b@db/x"), "no mysql://tv@azure:***@db/x");
        for plain in [
            "mysql://tv@db:3306/x: Access denied for user 'tv'@'host'",
            "postgres://tv@azure@[::1]:5432/x: role \"tv@azure\" does not exist",
            "postgres://tv@db:1/x: down",
            "postgres://USER@HOST/NAME, mysql://USER@HOST/NAME or sqlite:PATH",
        ] {
            assert_eq!(redact(plain), plain);
        }
    }
}
