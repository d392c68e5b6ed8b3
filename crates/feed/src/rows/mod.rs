//! Matches the rows that entries were read from with the rows that commits change.
//!
//! Both sides are brought into one form, in which the engine can compare them byte by byte.
//! Whatever cannot be read with certainty stands for any value, or for any time.
//!
//! | module | job |
//! |---|---|
//! | `config` | the `[[table]]` sections of the config file |
//! | `rule` | one of those, checked against the table's real columns |
//! | `equality` | gives values that the database calls equal the same spelling |
//! | `time` | reads the value of a time column |
//! | `changed` | collects the changed rows of a table, in bounded memory |

mod changed;
mod config;
mod equality;
mod rule;
mod time;

pub use self::{
    changed::{Cell, ChangedRows},
    config::{HookColumns, MAX_SCOPE_COLUMNS, TableConfig, TableConfigs},
    equality::Equality,
    rule::{Column, RowRule},
};
