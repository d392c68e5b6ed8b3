//! Gives values that the database calls equal the same spelling.
//!
//! An entry names a value as text, and depends on the rows for which `column = 'text'` is true.
//! Both that text and a changed row's value are *folded*. Values that are equal always fold to the
//! same text, or one of them cannot be folded and stands for any value. Some values that differ
//! fold to the same text too, which only drops too much.

use unicode_normalization::UnicodeNormalization;

/// How a column's type and collation compare values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Equality {
    /// Byte by byte, perhaps apart from trailing spaces.
    Exact,
    /// A collation that follows Unicode's default order, and may ignore case and accents.
    Caseless,
    /// A collation that may ignore case, of which only the rules for ASCII are known.
    AsciiCaseless,
    Uuid,
    /// Its literals may have underscores, and be hexadecimal, octal or binary.
    PostgresNumber,
    /// It takes as much of a literal as is a number, and otherwise zero.
    MySqlNumber,
    /// SQLite, with any affinity and any of its own collations.
    Dynamic,
    /// The same, in a column that is meant for whole numbers.
    DynamicInteger,
}

impl Equality {
    /// Whether the text is a value of the column's type at all.
    pub fn is_valid(self, value: &str) -> bool {
        match self {
            Self::Exact | Self::Caseless | Self::AsciiCaseless | Self::Dynamic => true,
            Self::Uuid => self.fold(value).is_some_and(|digits| {
                digits.len() == 32 && u128::from_str_radix(&digits, 16).is_ok()
            }),
            Self::PostgresNumber | Self::MySqlNumber | Self::DynamicInteger => {
                value.trim().parse::<f64>().is_ok()
            }
        }
    }

    /// Returns `None` if it is not known which other values are equal to this one.
    pub fn fold(self, value: &str) -> Option<String> {
        let unpadded = value.trim_end_matches(' ');
        match self {
            Self::Exact => Some(unpadded.into()),
            Self::Caseless => caseless(unpadded),
            Self::AsciiCaseless => caseless(Some(unpadded).filter(|text| text.is_ascii())?),
            Self::Uuid => Some(value.replace(['{', '-', '}'], "").trim().to_ascii_lowercase()),
            // PostgreSQL refuses any other literal, so no row matches it.
            Self::PostgresNumber => {
                postgres_number(value).map(spell).or_else(|| Some(value.into()))
            }
            // MariaDB rounds a fraction when it looks it up in an index of whole numbers.
            Self::MySqlNumber => {
                leading_number(value).filter(|number| number.fract() == 0.0).map(spell)
            }
            // SQLite's comparisons stop at a zero byte in some cases.
            Self::Dynamic | Self::DynamicInteger if value.contains('\0') => None,
            Self::Dynamic | Self::DynamicInteger => {
                Some(value.trim().parse().map_or_else(|_| unpadded.to_ascii_lowercase(), spell))
            }
        }
    }
}

/// Numbers are compared as floating point, since databases sometimes do. Adding zero removes its
/// sign.
fn spell(number: f64) -> String {
    format!("{:e}", number + 0.0)
}

fn postgres_number(text: &str) -> Option<f64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let with_radix = |(prefix, radix)| {
        let digits = text.contains(prefix).then(|| text.replacen(prefix, "", 1))?;
        Some(i128::from_str_radix(&digits, radix).ok()? as f64)
    };
    text.parse()
        .ok()
        .or_else(|| [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find_map(with_radix))
}

fn leading_number(text: &str) -> Option<f64> {
    let text = text.trim_start_matches(' ');
    // MySQL skips some other kinds of white space, but not the same ones for every type.
    if text.starts_with(|first: char| !first.is_ascii_graphic()) {
        return None;
    }
    let length = text.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
    Some((1..=length).rev().find_map(|end| text[..end].parse().ok()).unwrap_or(0.0))
}

/// Removes case and accents. Collations disagree about letters such as ß, æ and ø, and ignore some
/// other characters, so text that has any character outside these ranges is not folded.
fn caseless(text: &str) -> Option<String> {
    // Older collations take all characters beyond the first plane for the same.
    if text.chars().any(|character| character.len_utf16() > 1) {
        return None;
    }
    let mut folded = String::new();
    for character in text.nfd().flat_map(char::to_lowercase) {
        match character {
            // The usual accents.
            '\u{300}'..='\u{32e}' => {}
            'ς' => folded.push('σ'),
            // ASCII, Greek, Cyrillic, Chinese, and the letters of Korean syllables.
            ' '..='~' | 'α'..='ω' | 'а'..='я' | 'є' | 'і' | '\u{4e00}'..='\u{9fa5}' => {
                folded.push(character)
            }
            '\u{1100}'..='\u{1112}' | '\u{1161}'..='\u{1175}' | '\u{11a8}'..='\u{11c2}' => {
                folded.push(character)
            }
            _ => return None,
        }
    }
    Some(folded.trim_end_matches(' ').into())
}

#[cfg(test)]
mod tests {
    use super::Equality::*;

    #[test]
    fn equal_values_fold_alike_and_others_do_not() {
        let uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
        for (equality, equal, different) in [
            (Exact, &["bbc", "bbc  "][..], "BBC"),
            (Caseless, &["Télé Один", "TELE ОДИН ", "te\u{301}le один"], "Télé Два"),
            (Caseless, &["湖南卫视"], "湖北卫视"),
            (AsciiCaseless, &["bbc", "BBC "], "bbc1"),
            (Uuid, &[uuid, "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}"], &uuid.replace('9', "8")),
            (PostgresNumber, &["17", " +017 ", "17.0", "1_7", "0x11", "0o21", "0b10001"], "-17"),
            (MySqlNumber, &["7", "007", " 7.0", "7:monday", "0.7e1", "7e"], "70"),
            (MySqlNumber, &["0", "-0", "", "bbc"], "1"),
            (Dynamic, &["7", "007", "7.0", " 7 "], "7a"),
            (Dynamic, &["bbc", "BBC  "], "bbc1"),
        ] {
            let folded = equality.fold(equal[0]);
            assert!(
                folded.is_some()
                    && equality.fold(different).is_some_and(|other| Some(other) != folded)
            );
            for value in equal {
                assert_eq!(equality.fold(value), folded, "{equality:?} {value}");
            }
        }
    }

    #[test]
    fn a_value_whose_equals_are_unknown_is_not_folded() {
        for (equality, value) in [
            (Caseless, "straße"),
            (Caseless, "a\u{ad}b"),
            (Caseless, "📺"),
            (AsciiCaseless, "ü"),
            (MySqlNumber, "\n7"),
            (MySqlNumber, "7.4"),
            (Caseless, "\u{2f800}"),
            (Dynamic, "a\0b"),
        ] {
            assert_eq!(equality.fold(value), None, "{value}");
        }
    }
}
