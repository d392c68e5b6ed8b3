//! Parses table names by the rules that each database applies in a query.
//!
//! Quotes are removed and case is folded, so two spellings of one table give the same
//! [`TableName`].

use std::fmt;

/// PostgreSQL truncates a longer name to this length.
const POSTGRES_NAME_BYTES: usize = 63;

/// A table's name, normalised so that two names are equal if the database treats them as equal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableName {
    pub schema: String,
    pub name: String,
}

impl TableName {
    /// Returns a wildcard that stands for the watched tables with this name in every schema.
    pub fn in_any_schema(name: &str) -> Self {
        Self { schema: "*".into(), name: name.into() }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}

/// Lists the first few tables for a message, and counts the others.
pub fn list_some(tables: &[&TableName]) -> String {
    const MAX_LISTED: usize = 5;
    let listed = Vec::from_iter(tables.iter().take(MAX_LISTED).map(ToString::to_string)).join(", ");
    match tables.len().saturating_sub(MAX_LISTED) {
        0 => listed,
        count => format!("{listed} and {count} more"),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    MySql { ignores_case: bool },
    Sqlite,
}

impl Dialect {
    /// Normalises a name that the database itself reported. Such a name is treated as if quoted.
    pub fn table(self, schema: &str, name: &str) -> TableName {
        TableName { schema: self.fold(schema, true), name: self.fold(name, true) }
    }

    /// Parses `table` or `schema.table`, where either part may be quoted. Returns the schema, if
    /// there is one, and the table.
    pub fn parse(self, text: &str) -> Option<(Option<String>, String)> {
        let (first, rest) = self.identifier(text)?;
        let Some(rest) = rest.strip_prefix('.') else {
            return rest.is_empty().then_some((None, first));
        };
        let (second, rest) = self.identifier(rest)?;
        rest.is_empty().then_some((Some(first), second))
    }

    /// Parses the name of a column, which may be quoted.
    pub fn column(self, text: &str) -> Option<String> {
        // MySQL ignores the case of columns on every server.
        let dialect =
            if let Self::MySql { .. } = self { Self::MySql { ignores_case: true } } else { self };
        dialect.identifier(text).filter(|(_, rest)| rest.is_empty()).map(|(name, _)| name)
    }

    /// Writes a name as a query would, with quotes only where they are needed.
    pub fn quote(self, name: &str) -> String {
        let is_plain =
            name.chars().all(|character| character.is_alphanumeric() || character == '_');
        if is_plain && self.fold(name, false) == name {
            name.into()
        } else {
            format!("\"{}\"", name.replace('"', "\"\""))
        }
    }

    /// Parses one identifier, and returns it with the rest of the text.
    fn identifier(self, text: &str) -> Option<(String, &str)> {
        let text = text.trim_start();
        let closing_quote = match (self, text.chars().next()?) {
            (_, '"') => '"',
            (Self::MySql { .. } | Self::Sqlite, '`') => '`',
            (Self::Sqlite, '[') => ']',
            _ => {
                let end = text
                    .find(|character: char| character == '.' || character.is_whitespace())
                    .unwrap_or(text.len());
                return (end > 0)
                    .then(|| (self.fold(&text[..end], false), text[end..].trim_start()));
            }
        };
        let (mut name, mut rest) = (String::new(), &text[1..]);
        loop {
            let (part, after) = rest.split_once(closing_quote)?;
            name += part;
            // A doubled quote stands for one.
            let Some(more) = after.strip_prefix(closing_quote) else {
                return Some((self.fold(&name, true), after.trim_start()));
            };
            name.push(closing_quote);
            rest = more;
        }
    }

    /// Applies the database's rules for the case and length of an identifier.
    fn fold(self, name: &str, is_quoted: bool) -> String {
        match self {
            Self::Postgres => {
                let name = &name[..name.floor_char_boundary(POSTGRES_NAME_BYTES)];
                if is_quoted { name.into() } else { name.to_ascii_lowercase() }
            }
            Self::MySql { ignores_case: true } => name.to_lowercase(),
            Self::MySql { ignores_case: false } => name.into(),
            Self::Sqlite => name.to_ascii_lowercase(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_database_has_its_own_quotes_and_case() {
        let [exact, folded] = [false, true].map(|ignores_case| Dialect::MySql { ignores_case });
        for (dialect, text, schema, name) in [
            (Dialect::Postgres, "Public . ÉPG", Some("public"), "Épg"),
            (Dialect::Postgres, r#""TV"."a.""B""""#, Some("TV"), r#"a."B""#),
            (Dialect::Postgres, &"é".repeat(40), None, &"é".repeat(31)),
            (exact, "`tv`.Programme", Some("tv"), "Programme"),
            (folded, "TV.`É``x`", Some("tv"), "é`x"),
            (Dialect::Sqlite, "MAIN.[My Table]", Some("main"), "my table"),
        ] {
            assert_eq!(dialect.parse(text), Some((schema.map(String::from), name.into())));
            assert_eq!(dialect.parse(&dialect.quote(name)), Some((None, name.into())));
        }
        for text in ["", ".", "a.", ".a", "a b", "a.b.c", "\"a", "\"a\"b"] {
            assert_eq!(Dialect::Postgres.parse(text), None, "{text}");
        }
    }
}
