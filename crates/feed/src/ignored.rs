//! The patterns of `--ignore-table`.
//!
//! A pattern is a table's name as in SQL, with or without its schema. In either part, `*` stands for
//! any text and `?` for one character. A pattern without a schema matches in every schema.

use wildmatch::WildMatch;

use crate::{
    FeedError,
    names::{Dialect, TableName},
};

/// Each table is compared with every pattern whenever the catalog is read.
const MAX_PATTERNS: usize = 256;
const MAX_PATTERN_BYTES: usize = 255;

/// The patterns as they were written. Case and quotes depend on the database, and for MySQL on the
/// server, so they are parsed only for a given [`Dialect`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct IgnoredTables(Vec<String>);

impl IgnoredTables {
    /// Fails if a pattern is not a table's name in this dialect.
    pub fn new(patterns: &[String], dialect: Dialect) -> Result<Self, FeedError> {
        let invalid = |problem| Err(FeedError::Config(format!("--ignore-table: {problem}")));
        if patterns.len() > MAX_PATTERNS {
            let count = patterns.len();
            return invalid(format!("there are {count} patterns, and the limit is {MAX_PATTERNS}"));
        }
        for pattern in patterns {
            if pattern.len() > MAX_PATTERN_BYTES {
                return invalid(format!("a pattern is over {MAX_PATTERN_BYTES} bytes"));
            } else if dialect.parse(pattern).is_none() {
                return invalid(format!(
                    "{pattern:?} is not a table's name; write access_log, django_* or audit.*, say"
                ));
            }
        }
        Ok(Self(patterns.to_vec()))
    }

    pub fn patterns(&self) -> &[String] {
        &self.0
    }

    pub fn matcher(&self, dialect: Dialect) -> Matcher {
        Matcher::new(&self.0, dialect)
    }
}

/// Parsed patterns.
#[derive(Debug, Clone, Default)]
pub struct Matcher(Vec<Pattern>);

#[derive(Debug, Clone)]
struct Pattern {
    text: String,
    schema: Option<WildMatch>,
    name: WildMatch,
}

impl Pattern {
    fn matches(&self, table: &TableName) -> bool {
        self.name.matches(&table.name)
            && self.schema.as_ref().is_none_or(|schema| schema.matches(&table.schema))
    }
}

impl Matcher {
    /// Leaves out a pattern that is not a table's name, and so ignores too little, never too much.
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a String>, dialect: Dialect) -> Self {
        let parse = |text: &String| {
            let (schema, name) = dialect.parse(text)?;
            let schema = schema.as_deref().map(WildMatch::new);
            Some(Pattern { text: text.clone(), schema, name: WildMatch::new(&name) })
        };
        Self(patterns.into_iter().filter_map(parse).collect())
    }

    pub fn matches(&self, table: &TableName) -> bool {
        self.0.iter().any(|pattern| pattern.matches(table))
    }

    /// Returns a warning about the patterns that match none of these tables, which may be misspelt.
    pub fn warn_of_unmatched<'a>(
        &self,
        tables: impl Iterator<Item = &'a TableName> + Clone,
    ) -> Option<String> {
        let unmatched =
            self.0.iter().filter(|pattern| !tables.clone().any(|table| pattern.matches(table)));
        let texts = Vec::from_iter(unmatched.map(|pattern| format!("{:?}", pattern.text)));
        (!texts.is_empty())
            .then(|| format!("--ignore-table: no table matches {} at present", texts.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_follows_its_databases_rules_for_case_and_quotes() {
        let exact = Dialect::MySql { ignores_case: false };
        for (dialect, pattern, schema, name, is_match) in [
            (Dialect::Postgres, "Django_*", "tenant", "django_session", true),
            (Dialect::Postgres, "django_*", "public", "my_django_session", false),
            (Dialect::Postgres, "log", "public", "Log", false),
            (Dialect::Postgres, r#""Log_??""#, "public", "Log_日志", true),
            (Dialect::Postgres, "audit.*", "audit", "programme", true),
            (Dialect::Postgres, "audit.*", "public", "programme", false),
            (exact, "`Log`", "tv", "Log", true),
            (exact, "log", "tv", "Log", false),
            (Dialect::Sqlite, "[ACCESS log]", "main", "Access Log", true),
        ] {
            let matcher = IgnoredTables::new(&[pattern.into()], dialect).unwrap().matcher(dialect);
            assert_eq!(matcher.matches(&dialect.table(schema, name)), is_match, "{pattern} {name}");
        }
    }
}
