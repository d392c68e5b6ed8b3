//! What SQL text in the log might touch. It is not parsed: any doubt drops more.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    /// DDL on tables, which fires no trigger.
    AltersNamedTables,
    /// Triggers, views and functions hide what a write changes, and our user may not see those.
    WritesAnything,
    Unknown,
}

pub fn effect(text: &str) -> Effect {
    let mut text = text.trim_start();
    // A comment that starts with `!` or `M!` is code, and leaves no word to match below.
    while let Some(comment) = text.strip_prefix("/*").filter(|it| !it.starts_with(['!', 'M'])) {
        text = comment.split_once("*/").map_or("", |(_, rest)| rest.trim_start());
    }
    let words: Vec<_> =
        text.split_ascii_whitespace().take(4).map(str::to_ascii_uppercase).collect();
    let words: Vec<_> = words
        .iter()
        .map(String::as_str)
        .filter(|it| !["OR", "REPLACE", "TEMPORARY", "UNIQUE"].contains(it))
        .collect();
    let has = |word: &str| mentions(&text.to_ascii_lowercase(), word);
    match words[..] {
        _ if text.get(..7).is_some_and(|it| it.eq_ignore_ascii_case("REPLACE")) => {
            Effect::WritesAnything
        }
        ["XA", "START" | "END", ..] => Effect::Nothing,
        ["BEGIN" | "COMMIT" | "ROLLBACK"]
        | ["SAVEPOINT" | "FLUSH", ..]
        | ["ANALYZE", "TABLE" | "TABLES", ..]
        | ["ROLLBACK", "TO", ..] => Effect::Nothing,
        // The rows of an XA transaction were logged when it was prepared, long before they show.
        ["INSERT" | "UPDATE" | "DELETE" | "SELECT" | "XA", ..] => Effect::WritesAnything,
        // A query inside may call a function that writes.
        _ if has("select") || has("values") && !has("partition") => Effect::Unknown,
        ["TRUNCATE", ..]
        | ["CREATE" | "ALTER" | "DROP" | "RENAME" | "OPTIMIZE", "TABLE" | "TABLES" | "INDEX", ..] => {
            Effect::AltersNamedTables
        }
        _ => Effect::Unknown,
    }
}

/// Whether text in lower case may name a table. A name that a statement could spell in other bytes,
/// through quoting or its character set, always counts.
pub fn mentions(text: &str, name: &str) -> bool {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || it == '_';
    let name = name.to_ascii_lowercase();
    // Digits may come before it, as the version of a comment that is code.
    let is_whole = |word: &str| {
        word.strip_suffix(&name).is_some_and(|it| it.bytes().all(|it| it.is_ascii_digit()))
    };
    !name.chars().all(is_plain) || text.split(|it| !is_plain(it)).any(is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_certain_is_narrowed() {
        for (text, expected) in [
            ("BEGIN", Effect::Nothing),
            ("ROLLBACK TO `a`", Effect::Nothing),
            ("BEGIN NOT ATOMIC DELETE FROM a; END", Effect::Unknown),
            ("/* app */ truncate a", Effect::AltersNamedTables),
            ("CREATE OR REPLACE TABLE a (id INT)", Effect::AltersNamedTables),
            ("RENAME TABLE a TO b, c TO a", Effect::AltersNamedTables),
            ("CREATE TABLE a AS SELECT f()", Effect::Unknown),
            ("DROP DATABASE tv", Effect::Unknown),
            ("/*!40000 ALTER TABLE a DISABLE KEYS */", Effect::Unknown),
            ("update a set b = 1", Effect::WritesAnything),
            ("REPLACE truncate VALUE (1)", Effect::WritesAnything),
            ("XA COMMIT X'61',X'',1", Effect::WritesAnything),
            ("ANALYZE UPDATE a SET b = 1", Effect::Unknown),
            ("", Effect::Unknown),
        ] {
            assert_eq!(effect(text), expected, "{text}");
        }
    }

    #[test]
    fn a_name_is_found_as_a_whole_word() {
        assert!(
            mentions("drop table tv.`show`", "Show")
                && mentions("drop table /*!50000show*/", "show")
        );
        assert!(!mentions("drop table show_new, slideshow", "show"));
        assert!(mentions("drop table \u{fffd}", "节目"));
    }
}
