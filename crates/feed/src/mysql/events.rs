//! Interprets the events of the binary log: what each one changes, and how to tell when that change
//! is visible.
//!
//! An event that is not understood counts as a change to all tables.

use std::{collections::HashMap, sync::Arc};

use mysql_async::binlog::events::{Event, GtidEvent, QueryEvent, RotateEvent, TableMapEvent};

use super::statement::{self, Effect, Verb};
use crate::FeedError;

const QUERY: u8 = 2;
const ROTATE: u8 = 4;
const FORMAT_DESCRIPTION: u8 = 15;
const TABLE_MAP: u8 = 19;
const HEARTBEATS: [u8; 2] = [27, 41];
const ANONYMOUS_GTID: u8 = 34;
const MYSQL_GTIDS: [u8; 2] = [33, 42];
const INSERTED_ROWS: [u8; 4] = [23, 30, 166, 169];
const TABLE_ID_BYTES: usize = 6;
/// Only this much of a transaction's rows is read. The rest counts as a change to whole tables, so
/// that a huge import cannot hold up the log.
const MAX_TRANSACTION_BYTES: usize = 64 << 20;

/// Whether an event of this kind can be ignored.
fn is_harmless(kind: u8) -> bool {
    matches!(
        kind,
        // Server shutdown; a statement's context; commit; file data for a later LOAD DATA.
        3 | 5 | 13 | 14 | 16 | 9 | 11 | 17
        // Comments; MySQL's bookkeeping of GTIDs, groups and XA.
        | 28 | 29 | 35..=38
        // MariaDB's comments, checkpoints, GTIDs and encryption.
        | 160..=164
    )
}

fn has_plain_rows(kind: u8) -> bool {
    matches!(kind, 23..=25 | 30..=32)
}

/// This includes MySQL's partial updates of JSON, and MariaDB's compressed rows.
fn has_rows(kind: u8) -> bool {
    has_plain_rows(kind) || matches!(kind, 39 | 166..=171)
}

/// Whether this is the last row event of its statement.
fn ends_rows(event: &Event) -> bool {
    /// A bit in a row event's flags, which follow its table id.
    const ENDS_STATEMENT: u8 = 1;
    has_rows(event.header().event_type_raw())
        && event.data().get(TABLE_ID_BYTES).is_some_and(|flags| flags & ENDS_STATEMENT != 0)
}

/// Whether the event is a commit, SQL text (plain or compressed) or an XA prepare.
pub fn ends_transaction(event: &Event) -> bool {
    [16, QUERY, 165, 38].contains(&event.header().event_type_raw())
}

/// The verb of the statement that ends with this event.
pub fn verb(event: &Event, change: Option<&Change<'_>>) -> Option<Verb> {
    match change {
        Some(Change::Statement(_, text)) => statement::verb(text),
        _ => ends_rows(event).then_some(Verb::Write),
    }
}

/// A position in the binary log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    file_number: u64,
    pub offset: u64,
}

impl Position {
    pub fn new(file: &str, offset: u64) -> Result<Self, FeedError> {
        let number = file.rsplit('.').next().and_then(|digits| digits.parse().ok());
        let file_number = number
            .ok_or_else(|| FeedError::Transient(format!("the log file {file:?} has no number")))?;
        Ok(Self { file_number, offset })
    }
}

/// The condition that shows that a transaction, and every transaction before it, is visible.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CommitMarker {
    /// MariaDB: the server's snapshot position has reached this position.
    Position(Position),
    /// MySQL: this GTID is in `gtid_executed`.
    Gtid(String),
    /// MySQL: none of these entries is still in `gtid_owned`.
    OwnedGtids(Vec<String>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Rows {
        table: Arc<TableMapEvent<'static>>,
        /// `None` if the rows' values are not to be read.
        event: Option<&'a Event>,
        /// False for inserted rows.
        may_cascade: bool,
    },
    Statement(Effect, String),
    Unknown,
}

pub struct EventReader {
    pub position: Position,
    /// The GTID of the transaction that is being read. Only MySQL sends these events.
    gtid: Option<String>,
    /// Whether a format description event has been read. The stream's first rotate event comes
    /// before that, so it cannot be parsed yet. It only repeats the position that we asked for.
    has_format_description: bool,
    /// The tables of the statement that is being read, by their ids.
    tables: HashMap<u64, Arc<TableMapEvent<'static>>>,
    transaction_bytes: usize,
}

impl EventReader {
    pub fn new(position: Position) -> Self {
        Self {
            position,
            gtid: None,
            has_format_description: false,
            tables: HashMap::new(),
            transaction_bytes: 0,
        }
    }

    /// Advances the position past the event. Returns what the event changes, and the marker that
    /// will show when that is visible. An event may have neither.
    pub fn interpret<'a>(
        &mut self,
        event: &'a Event,
    ) -> Result<(Option<Change<'a>>, Option<CommitMarker>), FeedError> {
        let (kind, end) = (event.header().event_type_raw(), u64::from(event.header().log_pos()));
        let unreadable = |error: std::io::Error| {
            FeedError::Transient(format!("an event cannot be read: {error}"))
        };
        let change = match kind {
            ROTATE if self.has_format_description => {
                let rotation: RotateEvent<'_> = event.read_event().map_err(unreadable)?;
                self.position =
                    self.position.max(Position::new(&rotation.name(), rotation.position())?);
                return Ok((None, None));
            }
            _ if kind == ROTATE || HEARTBEATS.contains(&kind) => return Ok((None, None)),
            FORMAT_DESCRIPTION => {
                self.has_format_description = true;
                self.position.offset = self.position.offset.max(end);
                return Ok((None, None));
            }
            _ if MYSQL_GTIDS.contains(&kind) => {
                self.gtid = Some(gtid_text(&event.read_event().map_err(unreadable)?));
                None
            }
            ANONYMOUS_GTID => {
                return Err(FeedError::Transient("a transaction came without a GTID".into()));
            }
            TABLE_MAP => {
                let map: TableMapEvent<'_> = event.read_event().map_err(unreadable)?;
                self.tables.insert(map.table_id(), Arc::new(map.into_owned()));
                None
            }
            _ if has_rows(kind) => Some(self.rows(event)),
            QUERY => Some(event.read_event::<QueryEvent<'_>>().map_or(Change::Unknown, |query| {
                let text = query.query();
                Change::Statement(statement::effect(&query.schema(), &text), text.into())
            })),
            _ => (!is_harmless(kind)).then_some(Change::Unknown),
        };
        let is_about_savepoint = matches!(&change, Some(Change::Statement(_, text))
            if ["SAVEPOINT", "ROLLBACK TO"].iter().any(|words| text.starts_with(words)));
        if ends_transaction(event) && !is_about_savepoint {
            self.transaction_bytes = 0;
        }
        // Newer servers leave the position out of the events inside a transaction.
        if end != 0 {
            if end < self.position.offset {
                return Err(FeedError::Transient(
                    "the binary log went backwards, or has a file of over 4 GiB".into(),
                ));
            }
            self.position.offset = end;
        }
        let by_position = (end != 0).then_some(CommitMarker::Position(self.position));
        Ok((change, self.gtid.clone().map(CommitMarker::Gtid).or(by_position)))
    }

    fn rows<'a>(&mut self, event: &'a Event) -> Change<'a> {
        let id_bytes = event.data().iter().take(TABLE_ID_BYTES);
        let table =
            self.tables.get(&id_bytes.rfold(0, |id, &byte| id << 8 | u64::from(byte))).cloned();
        self.transaction_bytes += event.data().len();
        let is_readable = has_plain_rows(event.header().event_type_raw())
            && self.transaction_bytes <= MAX_TRANSACTION_BYTES;
        if ends_rows(event) {
            self.tables.clear();
        }
        let may_cascade = !INSERTED_ROWS.contains(&event.header().event_type_raw());
        table.map_or(Change::Unknown, |table| Change::Rows {
            table,
            event: is_readable.then_some(event),
            may_cascade,
        })
    }
}

fn gtid_text(event: &GtidEvent) -> String {
    let id = format!("{:032x}", u128::from_be_bytes(event.sid()));
    let tag = event.tag().map(|tag| format!("{tag}:")).unwrap_or_default();
    format!(
        "{}-{}-{}-{}-{}:{tag}{}",
        &id[..8],
        &id[8..12],
        &id[12..16],
        &id[16..20],
        &id[20..],
        event.gno()
    )
}

#[cfg(test)]
mod tests {
    use mysql_async::binlog::{BinlogVersion, events::FormatDescriptionEvent};

    use super::*;

    /// Builds an event with a version 4 header and no checksum.
    fn event(kind: u8, end: u32, body: &[u8]) -> Event {
        let size = 19 + body.len() as u32;
        let bytes =
            [&[0; 4][..], &[kind], &[0; 4], &size.to_le_bytes(), &end.to_le_bytes(), &[0; 2], body]
                .concat();
        Event::read(&FormatDescriptionEvent::new(BinlogVersion::Version4), &bytes[..]).unwrap()
    }

    fn position_at(offset: u64) -> Position {
        Position::new("log.000007", offset).unwrap()
    }

    #[test]
    fn a_mysql_transaction_is_marked_by_its_gtid() {
        let (mut reader, sid) =
            (EventReader::new(position_at(4)), 0x3e11fa47_71ca_11e1_9e33_c80aa9429562_u128);
        let body = [&[1][..], &sid.to_be_bytes(), &23u64.to_le_bytes()].concat();
        reader.interpret(&event(33, 100, &body)).unwrap();
        let marker = CommitMarker::Gtid("3e11fa47-71ca-11e1-9e33-c80aa9429562:23".into());
        // Kind 40 is a compressed transaction. It counts as unknown, because the driver may
        // silently fail to unpack it.
        assert_eq!(
            reader.interpret(&event(40, 200, &[])),
            Ok((Some(Change::Unknown), Some(marker)))
        );
    }

    #[test]
    fn an_event_without_a_position_has_no_marker_and_a_step_back_ends_the_session() {
        let mut reader = EventReader::new(position_at(500));
        assert_eq!(reader.interpret(&event(200, 0, &[])), Ok((Some(Change::Unknown), None)));
        assert_eq!(
            reader.interpret(&event(16, 600, &[0; 8])),
            Ok((None, Some(CommitMarker::Position(position_at(600)))))
        );
        assert!(reader.interpret(&event(16, 9, &[0; 8])).is_err());
    }
}
