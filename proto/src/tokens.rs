//! Parses a file of bearer tokens, for both the daemon and its clients.

/// Shorter tokens are rejected, because they could be guessed.
const MIN_BYTES: usize = 16;
const MAX_BYTES: usize = 4096;

/// Why a token file was rejected. The message never quotes the file, which may hold a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("it holds no token; make one with `openssl rand -hex 32`")]
    None,
    #[error(
        "line {0} is no token, which has {MIN_BYTES} to {MAX_BYTES} printable ASCII characters and \
         no space; make one with `openssl rand -hex 32`"
    )]
    Malformed(usize),
}

/// Returns the tokens in `text`, one per line. There must be at least one. Blank lines, and lines
/// that start with `#`, are skipped.
pub fn parse(text: &str) -> Result<Vec<&str>, TokenError> {
    let mut tokens = Vec::new();
    for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if !(MIN_BYTES..=MAX_BYTES).contains(&line.len())
            || !line.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(TokenError::Malformed(number));
        }
        tokens.push(line);
    }
    if tokens.is_empty() { Err(TokenError::None) } else { Ok(tokens) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved_and_a_bad_line_is_named() {
        let text = "\u{feff}# 门户\r\n\r\n 0123456789abcdef\t\r\nAb+/0123456789ab==";
        assert_eq!(parse(text), Ok(vec!["0123456789abcdef", "Ab+/0123456789ab=="]));
        assert_eq!(parse("# none yet\n"), Err(TokenError::None));
        for line in ["short", "Bearer 0123456789abcdef", "0123456789abcdeé"] {
            assert_eq!(parse(&format!("\n{line}")), Err(TokenError::Malformed(2)));
        }
    }
}
