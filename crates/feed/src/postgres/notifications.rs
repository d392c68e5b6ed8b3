//! Invalidates what the hook's notifications report.
//!
//! Any client may send one, which is safe because it can only drop entries. One that names no table
//! of our catalog is ignored: if the catalog is out of date, the next reload invalidates that
//! table.
//!
//! A table with row triggers reports each statement twice: its rows, and then its bare name. The
//! name is skipped if it comes straight after the rows, from the same session. That is safe only
//! while all of the table's row triggers are in place, because PostgreSQL sends a repeated
//! notification just once in a transaction. For the same reason, a client that reports a table by
//! hand should send a message with no rows on the channel for rows.

use serde::Deserialize;
use serde_json::Value;
use tokio_postgres::Notification;

use super::row_sql;
use crate::{
    changes::{ChangeSink, TableSet},
    names::{Dialect, TableName},
    rows::{Cell, ChangedRows, HookColumns, RowRule},
};

/// See [`row_sql`].
#[derive(Deserialize)]
struct RowsMessage {
    table: String,
    #[serde(flatten)]
    columns: Option<HookColumns>,
    rows: Option<Vec<Vec<Value>>>,
}

impl RowsMessage {
    fn changed_rows(&self, rule: &RowRule) -> Option<ChangedRows> {
        let cell = |value: &Value| match value {
            Value::Null => Cell::Null,
            Value::String(text) => Cell::Text(text.clone()),
            Value::Number(number) => Cell::Text(number.to_string()),
            _ => Cell::Unknown,
        };
        let mut changed = ChangedRows::default();
        for row in self.rows.as_ref()? {
            rule.add_reported_row(
                &mut changed,
                self.columns.as_ref()?,
                &Vec::from_iter(row.iter().map(cell)),
            );
        }
        Some(changed)
    }
}

pub struct NotificationReader {
    sink: ChangeSink,
    /// The sender and the table of the previous notification, if that one reported rows.
    just_reported: Option<(i32, TableName)>,
}

impl NotificationReader {
    pub fn new(sink: ChangeSink) -> Self {
        Self { sink, just_reported: None }
    }

    pub fn read(&mut self, notification: &Notification) {
        let (sender, just_reported) = (notification.process_id(), self.just_reported.take());
        let Some(catalog) = self.sink.catalog() else { return };
        if notification.channel() == row_sql::CHANNEL {
            let Ok(message) = serde_json::from_str::<RowsMessage>(notification.payload()) else {
                // This may be a later version's hook.
                return self.sink.invalidate(&TableSet::All);
            };
            let Some(table) = parse_table(&message.table) else { return };
            self.sink
                .invalidate(&catalog.changed_by_rows(&table, |rule| message.changed_rows(rule)));
            self.just_reported = Some((sender, table));
        } else if let Some(table) = parse_table(notification.payload()) {
            let is_repeat = catalog.with_row_triggers.contains(&table)
                && just_reported == Some((sender, table.clone()));
            if !is_repeat {
                self.sink.invalidate(&catalog.changed_by(&table).collect());
            }
        }
    }
}

fn parse_table(text: &str) -> Option<TableName> {
    let (schema, name) = Dialect::Postgres.parse(text)?;
    Some(TableName { schema: schema?, name })
}
