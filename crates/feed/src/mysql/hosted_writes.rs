//! Recognises the writes that hosted services log as SQL text, such as Amazon RDS's heartbeat.
//!
//! Any other write that is logged as text invalidates all tables. But these writes go to tables in
//! the `mysql` database, where the server allows no triggers. So such a write changes nothing else,
//! provided that it names only one table and calls no stored function. Text whose meaning could
//! depend on `sql_mode` or on the character set is not recognised.

/// Built-in functions, and keywords that come before a parenthesis.
const HARMLESS_CALLS: [&str; 8] = [
    "values",
    "in",
    "name_const",
    "now",
    "current_timestamp",
    "utc_timestamp",
    "unix_timestamp",
    "concat",
];
/// Keywords with which a statement reads or writes another table. That table may be a view that
/// calls a function.
const OTHER_TABLE_KEYWORDS: [&str; 6] = ["select", "table", "with", "using", "join", "for"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    Word(&'a str),
    /// A word that is directly followed by a parenthesis. With a space between the two, even the
    /// name of a built-in function could refer to a stored function.
    Call(&'a str),
    /// A name in backticks, or in double quotes, which mean the same under `ANSI_QUOTES`.
    Quoted(&'a str),
    StringLiteral,
    Symbol(char),
}

/// Whether this is one of Amazon RDS's tables, or the heartbeat table of Google Cloud SQL or
/// Alibaba Cloud.
pub fn is_hosted_table(schema: &str, table: &str) -> bool {
    schema == "mysql"
        && (table.starts_with("rds_") || ["heartbeat", "ha_health_check"].contains(&table))
}

/// Whether this statement changes only a hosted service's table. The caller must have removed any
/// leading comments.
pub fn is_hosted_write(default_schema: &str, text: &str) -> bool {
    tokens(text).is_some_and(|tokens| check_tokens(default_schema, &tokens).is_some())
}

/// Returns `Some` if the tokens are a write to one hosted service's table, with no side effects.
fn check_tokens(default_schema: &str, tokens: &[Token<'_>]) -> Option<()> {
    let (verb, rest) =
        ["insert into", "insert ignore into", "replace into", "update", "delete from"]
            .iter()
            .find_map(|verb| Some((*verb, after_words(tokens, verb)?)))?;
    let (schema, table, rest) = match rest {
        [schema, Token::Symbol('.'), table, rest @ ..] => (schema.name()?, table.name()?, rest),
        [table, rest @ ..] => (default_schema, table.name()?, rest),
        [] => return None,
    };
    let has_one_table = match verb {
        "update" => after_words(rest, "set").is_some(),
        "delete from" => rest.is_empty() || after_words(rest, "where").is_some(),
        _ => true,
    };
    let is_harmless = |(index, token): (usize, &Token<'_>)| {
        let is_before_parenthesis = rest.get(index + 1) == Some(&Token::Symbol('('));
        match *token {
            Token::Word(word) | Token::Call(word) if is_one_of(word, &OTHER_TABLE_KEYWORDS) => {
                false
            }
            Token::Call(word) => is_one_of(word, &HARMLESS_CALLS),
            Token::Word(word) => !is_before_parenthesis || is_one_of(word, &["values", "in"]),
            Token::Quoted(_) => !is_before_parenthesis,
            Token::StringLiteral => true,
            Token::Symbol(symbol) => symbol != '.',
        }
    };
    (is_hosted_table(schema, table) && has_one_table && rest.iter().enumerate().all(is_harmless))
        .then_some(())
}

impl<'a> Token<'a> {
    fn name(self) -> Option<&'a str> {
        match self {
            Self::Word(name) | Self::Call(name) | Self::Quoted(name) => Some(name),
            Self::StringLiteral | Self::Symbol(_) => None,
        }
    }
}

fn is_one_of(word: &str, words: &[&str]) -> bool {
    words.iter().any(|known| word.eq_ignore_ascii_case(known))
}

/// The tokens that follow `words`, or `None` if the tokens do not start with those words.
fn after_words<'a, 'b>(tokens: &'a [Token<'b>], words: &str) -> Option<&'a [Token<'b>]> {
    words.split(' ').try_fold(tokens, |tokens, expected| match tokens {
        [Token::Word(word), rest @ ..] if word.eq_ignore_ascii_case(expected) => Some(rest),
        _ => None,
    })
}

/// Splits the text into tokens. Returns `None` if it has a comment, an escape, a second statement
/// or anything else that is unusual.
fn tokens(text: &str) -> Option<Vec<Token<'_>>> {
    const MAX_BYTES: usize = 4096;
    if text.len() > MAX_BYTES || !text.is_ascii() || text.contains('\\') {
        return None;
    }
    let is_in_word =
        |character: char| character.is_ascii_alphanumeric() || "_$".contains(character);
    let (mut tokens, mut rest) = (Vec::new(), text.trim_ascii());
    while let Some(first) = rest.chars().next() {
        let (token, after) = match first {
            '\'' | '"' | '`' => {
                let (inside, after) = rest[1..].split_once(first)?;
                match first {
                    '\'' => (Token::StringLiteral, after),
                    // A doubled quote is an escape, after which the name would continue.
                    _ if after.starts_with(first) => return None,
                    _ => (Token::Quoted(inside), after),
                }
            }
            _ if is_in_word(first) => {
                let (word, after) =
                    rest.split_at(rest.find(|next| !is_in_word(next)).unwrap_or(rest.len()));
                (if after.starts_with('(') { Token::Call(word) } else { Token::Word(word) }, after)
            }
            _ if "(),.=<>+-*@".contains(first) && !rest.starts_with("--") => {
                (Token::Symbol(first), &rest[1..])
            }
            _ => return None,
        };
        tokens.push(token);
        rest = after.trim_ascii_start();
    }
    Some(tokens)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_writes_of_hosted_services_are_recognised() {
        for text in [
            "INSERT INTO mysql.rds_heartbeat2(id, value) values (1,1700000000000) ON DUPLICATE KEY UPDATE value = 1700000000000",
            "DELETE FROM mysql.rds_sysinfo where name = 'innodb_txn_key'",
            "INSERT INTO mysql.rds_sysinfo(name, value) values ('innodb_txn_key','Thu Dec 24 18:00:00 UTC 2026')",
            "insert into `mysql`.`rds_history` (action) VALUES ( NAME_CONST('v',_latin1'it''s; f(1)' COLLATE 'latin1_bin'))",
            "DELETE FROM mysql.rds_monitor",
            "UPDATE mysql.heartbeat SET master_time = UTC_TIMESTAMP(6) WHERE id = 1",
            "REPLACE INTO mysql.ha_health_check VALUES (1, 'm')",
        ] {
            assert!(is_hosted_write("tv", text), "{text}");
        }
        assert!(is_hosted_write("mysql", "DELETE FROM rds_monitor"));
    }

    #[test]
    fn a_write_that_may_change_other_tables_is_not_recognised() {
        for text in [
            "DELETE FROM rds_monitor",
            "DELETE FROM MYSQL.rds_monitor",
            "DELETE FROM mysql.a_view",
            "DELETE FROM mysql.rds_a, programme USING mysql.rds_a, programme",
            "UPDATE mysql.rds_a, programme SET title = 1",
            "UPDATE mysql.rds_a SET a = f()",
            "UPDATE mysql.rds_a SET a = now ()",
            "UPDATE mysql.rds_a SET a = tv.now()",
            "UPDATE mysql.rds_a SET a = `now`()",
            "UPDATE mysql.rds_a SET a = f/**/()",
            "UPDATE mysql.rds_a SET a = '\\'' + f() + '\\''",
            "UPDATE mysql.rds_a SET a = 1; DELETE FROM programme",
            "INSERT INTO mysql.rds_a SELECT * FROM a_view",
            "INSERT INTO mysql.rds_a TABLE a_view",
            "INSERT INTO mysql.rds_a VALUES (1 /*! + f() */)",
        ] {
            assert!(!is_hosted_write("tv", text), "{text}");
        }
    }
}
