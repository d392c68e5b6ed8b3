//! Reads the columns of a table that has a `[[table]]`. The log gives columns only by their
//! position.

use mysql_async::prelude::Queryable;

use super::server::Server;
use crate::{
    FeedError,
    rows::{Column, Equality},
};

const COLUMNS: &str = "
    SELECT table_name, column_name, data_type, column_type, coalesce(collation_name, '')
    FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = ? ORDER BY ordinal_position";

const NUMBERS: [&str; 6] = ["tinyint", "smallint", "mediumint", "int", "bigint", "decimal"];
const TEXTS: [&str; 6] = ["char", "varchar", "tinytext", "text", "mediumtext", "longtext"];
const TIMES: [&str; 7] = ["int", "bigint", "decimal", "double", "date", "datetime", "timestamp"];
/// The words of the collations that are not tailored to a language. A tailored one may take
/// different letters for the same, as Lithuanian does with i and y.
const UNTAILORED: [&str; 12] = [
    "general", "unicode", "520", "0900", "uca1400", "nopad", "ai", "as", "ci", "cs", "bin",
    "mysql500",
];

/// A column, with what it takes to read its values from the log.
pub struct LoggedColumn {
    pub column: Column,
    pub is_unsigned: bool,
}

/// Returns the table's columns in order. Those that are hidden from our user are left out.
pub async fn read(server: &mut Server, table: &str) -> Result<Vec<LoggedColumn>, FeedError> {
    let rows: Vec<(String, String, String, String, String)> =
        server.connection.exec(COLUMNS, (table,)).await?;
    // The query may also find a table whose name differs only in case.
    let own = rows.into_iter().filter(|(found, ..)| found == table);
    let columns = own.map(|(_, name, data_type, full_type, collation)| LoggedColumn {
        is_unsigned: full_type.contains("unsigned"),
        column: Column {
            name: name.to_lowercase(),
            equality: equality(&data_type, &collation),
            can_hold_time: TIMES.contains(&&*data_type),
            description: if collation.is_empty() {
                full_type
            } else {
                format!("{full_type} with the collation {collation}")
            },
        },
    });
    Ok(columns.collect())
}

fn equality(data_type: &str, collation: &str) -> Option<Equality> {
    if NUMBERS.contains(&data_type) {
        return Some(Equality::MySqlNumber);
    } else if data_type == "varbinary" {
        return Some(Equality::Exact);
    }
    let (charset, rules) = collation.split_once('_').filter(|_| TEXTS.contains(&data_type))?;
    let is_untailored = rules.split('_').all(|word| UNTAILORED.contains(&word));
    match charset {
        "utf8" | "utf8mb3" | "utf8mb4" if is_untailored => {
            Some(if rules.ends_with("bin") { Equality::Exact } else { Equality::Caseless })
        }
        // Only ASCII is the same in the log as in a client's UTF-8.
        "ascii" | "latin1" if is_untailored || rules.starts_with("swedish") => {
            Some(Equality::AsciiCaseless)
        }
        _ => None,
    }
}
