//! A file of bearer tokens, as both the daemon and its clients read it.

/// No token is shorter, so none can be guessed.
const MIN_BYTES: usize = 16;
const MAX_BYTES: usize = 4096;

/// It never repeats the text, which may be a token.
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

/// One or more tokens, each on a line. Blank lines, and those that start with `#`, are skipped.
pub fn parse(text: &str) -> Result<Vec<&str>, TokenError> {
    let mut tokens = Vec::new();
    for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if !(MIN_BYTES..=MAX_BYTES).contains(&line.len())
            || !line.bytes().all(|it| it.is_ascii_graphic())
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
