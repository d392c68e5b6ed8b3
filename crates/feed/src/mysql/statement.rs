//! Classifies the SQL text in the log by what it might change.
//!
//! The text is not fully parsed: its first words decide, along with a search for a few keywords.
//! Whenever there is doubt, the result is the one that invalidates more.

use super::hosted_writes;

/// What a statement may have changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    /// A write to one of a hosted service's own tables, and to nothing else.
    HostedWrite,
    /// DDL on tables, which fires no trigger.
    AltersNamedTables,
    /// A write that may have changed any table. Triggers, views and functions hide what a write
    /// changes, and our user may not be allowed to see their definitions.
    WritesAnything,
    /// A statement that may have changed any table, and the schema too.
    Unknown,
}

/// The kinds of statement that are counted, to find those that are missing from the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Create,
    Drop,
    Truncate,
    Rename,
    Alter,
    Write,
    /// Counted only on the server. The log also has implicit commits, so the two counts could not
    /// be compared.
    Commit,
    /// Any change to accounts and their privileges.
    Grant,
}

/// Classifies a statement that ran with `default_schema` as its current database.
pub fn effect(default_schema: &str, text: &str) -> Effect {
    let text = after_comments(text);
    let words = first_words(text);
    let words = Vec::from_iter(words.iter().map(String::as_str));
    let has = |word: &str| mentions(&text.to_ascii_lowercase(), word);
    match (verb(text), &words[..]) {
        (Some(Verb::Write), _) if hosted_writes::is_hosted_write(default_schema, text) => Effect::HostedWrite,
        (Some(Verb::Write), _) => Effect::WritesAnything,
        (Some(Verb::Grant), _)
        | (
            _,
            ["XA", "START" | "END", ..]
            | ["BEGIN" | "COMMIT" | "ROLLBACK"]
            | ["SAVEPOINT" | "FLUSH", ..]
            | ["ANALYZE", "TABLE" | "TABLES", ..]
            | ["ROLLBACK", "TO", ..]
            // `CREATE OR REPLACE DATABASE` is not listed, since it drops a database first.
            | ["CREATE", "DATABASE" | "SCHEMA", ..],
        ) => Effect::Nothing,
        // The rows of an XA transaction were logged when it was prepared, which can be long before
        // its commit makes them visible.
        (_, ["SELECT" | "XA", ..]) => Effect::WritesAnything,
        // A query inside the statement may call a function that writes.
        _ if has("select") || has("values") && !has("partition") => Effect::Unknown,
        _ => match without_modifiers(&words)[..] {
            ["TRUNCATE", ..]
            | ["CREATE" | "ALTER" | "DROP" | "RENAME" | "OPTIMIZE", "TABLE" | "TABLES" | "INDEX", ..] => {
                Effect::AltersNamedTables
            }
            _ => Effect::Unknown,
        },
    }
}

pub fn verb(text: &str) -> Option<Verb> {
    let words = first_words(after_comments(text));
    let words = Vec::from_iter(words.iter().map(String::as_str));
    if words.first()?.starts_with("REPLACE") {
        return Some(Verb::Write);
    }
    Some(match without_modifiers(&words)[..] {
        ["INSERT" | "UPDATE" | "DELETE", ..] => Verb::Write,
        ["CREATE", "TABLE", ..] => Verb::Create,
        ["DROP", "TABLE" | "TABLES" | "DATABASE" | "SCHEMA", ..] => Verb::Drop,
        ["TRUNCATE", ..] => Verb::Truncate,
        ["RENAME", "TABLE" | "TABLES", ..] => Verb::Rename,
        ["ALTER", "TABLE", ..] => Verb::Alter,
        ["GRANT" | "REVOKE", ..]
        | ["CREATE" | "ALTER" | "DROP" | "RENAME", "USER" | "ROLE", ..]
        | ["SET", "PASSWORD", "FOR", ..]
        | ["SET", "DEFAULT", "ROLE", ..] => Verb::Grant,
        _ => return None,
    })
}

/// Skips leading comments. A comment that starts with `!` or `M!` is executable, so it is kept, and
/// the text then matches no known statement.
fn after_comments(text: &str) -> &str {
    let mut text = text.trim_start();
    let is_code = |comment: &&str| comment.starts_with('!') || comment.starts_with("M!");
    while let Some(comment) = text.strip_prefix("/*").filter(|comment| !is_code(comment)) {
        text = comment.split_once("*/").map_or("", |(_, rest)| rest.trim_start());
    }
    text
}

fn first_words(text: &str) -> Vec<String> {
    text.split_ascii_whitespace().take(5).map(str::to_ascii_uppercase).collect()
}

/// Removes `OR REPLACE`, `TEMPORARY` and `UNIQUE` from between the first word and the kind of
/// object.
fn without_modifiers<'a>(words: &[&'a str]) -> Vec<&'a str> {
    let (first, rest) = match words {
        [first @ "CREATE", "OR", "REPLACE", rest @ ..] | [first, rest @ ..] => (first, rest),
        [] => return Vec::new(),
    };
    match rest {
        ["TEMPORARY", "TABLE" | "TABLES", ..] | ["UNIQUE", "INDEX", ..] => {
            [&[*first], &rest[1..]].concat()
        }
        _ => [&[*first], rest].concat(),
    }
}

/// Whether `text`, which must be in lower case, may name this table. Always true for a name that a
/// statement could spell with different bytes, through quoting or its character set.
pub fn mentions(text: &str, name: &str) -> bool {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let name = name.to_ascii_lowercase();
    // Digits may directly precede the name: they can be an executable comment's version number.
    let is_whole = |word: &str| {
        word.strip_suffix(&name)
            .is_some_and(|prefix| prefix.bytes().all(|byte| byte.is_ascii_digit()))
    };
    !name.chars().all(is_plain) || text.split(|character| !is_plain(character)).any(is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_gets_a_narrow_effect_only_if_that_is_certain() {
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
            ("/* mark */ DELETE FROM mysql.rds_monitor", Effect::HostedWrite),
            ("GRANT SELECT ON tv.* TO 'a'@'%'", Effect::Nothing),
            ("CREATE OR REPLACE USER a", Effect::Nothing),
            ("CREATE DATABASE other", Effect::Nothing),
            ("CREATE OR REPLACE DATABASE tv", Effect::Unknown),
            ("SET STATEMENT a = 1 FOR DELETE FROM a", Effect::Unknown),
            ("", Effect::Unknown),
        ] {
            assert_eq!(effect("tv", text), expected, "{text}");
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
