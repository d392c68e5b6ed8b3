//! Fuzzes the classification of SQL text from MySQL's binary log. It checks that:
//!
//! - text gets a narrow effect only if a simpler, independent reading of it agrees;
//! - letter case does not change the verb, and a leading comment does not change the effect;
//! - a table's name is found wherever it appears.

#![no_main]

#[path = "../crates/feed/src/mysql/hosted_writes.rs"]
mod hosted_writes;
#[path = "../crates/feed/src/mysql/statement.rs"]
#[expect(dead_code, reason = "no text is counted as a commit")]
mod statement;

use statement::{Effect, Verb, effect, mentions, verb};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The driver decodes the text of an event in the same way.
    check(&String::from_utf8_lossy(bytes));
});

fn check(text: &str) {
    let (actual, lower) = (effect("tv", text), text.to_ascii_lowercase());
    assert_eq!(effect("tv", &format!(" /* a */\n{text}")), actual);
    assert!(verb(&lower) == verb(text) || text.contains("/*M!"));
    assert_eq!(effect("tv", &format!("/*!40000 {text} */")), Effect::Unknown);
    let is_write = matches!(actual, Effect::HostedWrite | Effect::WritesAnything);
    assert!(is_write || verb(text) != Some(Verb::Write));

    let (before, after) = lower.split_at(lower.floor_char_boundary(lower.len() / 2));
    for spelling in ["`programme`", " tv.programme,", "/*!50000programme*/"] {
        assert!(mentions(&format!("{before}{spelling}{after}"), "Programme"));
    }
    assert!(mentions(&lower, "节目") && (lower.contains("show") || !mentions(&lower, "show")));

    let mut code = lower.trim_start();
    while actual != Effect::Unknown && code.starts_with("/*") {
        assert!(!code.starts_with("/*!"));
        code = code[2..].split_once("*/").unwrap().1.trim_start();
    }
    let words = Vec::from_iter(code.split_ascii_whitespace());
    match actual {
        Effect::Nothing => assert!(changes_no_rows(&words), "{text:?}"),
        Effect::AltersNamedTables => {
            assert!(
                ["create", "alter", "drop", "rename", "optimize", "truncate"].contains(&words[0])
            );
            assert!(!words.contains(&"select"));
        }
        Effect::HostedWrite => check_hosted_write(code),
        Effect::WritesAnything | Effect::Unknown => {}
    }
}

fn changes_no_rows(words: &[&str]) -> bool {
    match words {
        ["begin" | "commit" | "rollback"]
        | ["savepoint" | "flush" | "grant" | "revoke", ..]
        | ["rollback", "to", ..]
        | ["xa", "start" | "end", ..]
        | ["analyze", "table" | "tables", ..]
        | ["create", "database" | "schema", ..]
        | ["set", "password", "for", ..]
        | ["set", "default", "role", ..] => true,
        ["create", "or", "replace", object, ..]
        | ["create" | "alter" | "drop" | "rename", object, ..] => ["user", "role"].contains(object),
        _ => false,
    }
}

/// Asserts that the text names one table of the `mysql` database, and that outside quotes it has no
/// comment, subquery or unknown function.
fn check_hosted_write(text: &str) {
    let (mut code, mut quote) = (String::new(), None);
    for character in text.chars() {
        match (quote, character) {
            (None, '\'' | '"' | '`') => quote = Some(character),
            (Some(open), _) if open == character => {
                code += if open == '\'' { " ? " } else { " quoted " };
                quote = None;
            }
            (Some(_), _) => {}
            (None, _) => code.push(character),
        }
    }
    assert!(quote.is_none() && text.is_ascii() && !text.contains('\\') && text.contains("mysql"));
    assert!([";", "#", "--", "/*"].iter().all(|delimiter| !code.contains(delimiter)), "{text:?}");
    let (_, from_table) = code.split_once('.').unwrap();
    assert!(!from_table.contains('.'));
    let is_in_name =
        |character: char| character.is_ascii_alphanumeric() || "_$".contains(character);
    let after_table = from_table.trim_start().trim_start_matches(is_in_name);
    assert!(after_table.split(|character| !is_in_name(character)).all(|word| word != "select"));
    for (offset, _) in after_table.match_indices('(') {
        let name = after_table[..offset]
            .trim_end()
            .rsplit(|character| !is_in_name(character))
            .next()
            .unwrap();
        let is_built_in = ["", "values", "in", "name_const", "now", "concat"].contains(&name)
            || ["current_timestamp", "utc_timestamp", "unix_timestamp"].contains(&name);
        assert!(is_built_in, "{text:?}");
    }
}
