//! Interprets the events of the binary log: what each one changes, and how to tell when that change
//! is visible.
//!
//! An event that is not understood counts as a change to all tables.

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

/// Whether an event of this kind can be ignored. Row events can, because the table map event that
/// precedes them has already named their table.
fn is_harmless(kind: u8) -> bool {
    matches!(
        kind,
        // Server shutdown; a statement's context; commit; file data for a later LOAD DATA.
        3 | 5 | 13 | 14 | 16 | 9 | 11 | 17
        // Rows, plain or partial; comments.
        | 23..=25 | 30..=32 | 39 | 28 | 29
        // MySQL's bookkeeping of GTIDs, groups and XA.
        | 35..=38
        // MariaDB's comments, checkpoints, GTIDs and encryption; its compressed rows.
        | 160..=164 | 166..=171
    )
}

/// Whether the event is a commit, SQL text (plain or compressed) or an XA prepare.
pub fn ends_transaction(event: &Event) -> bool {
    [16, QUERY, 165, 38].contains(&event.header().event_type_raw())
}

/// The verb of the statement that ends with this event.
pub fn verb(event: &Event, change: Option<&Change>) -> Option<Verb> {
    /// A bit in a row event's flags, which follow its 6-byte table id.
    const ENDS_STATEMENT: u8 = 1;
    match (event.header().event_type_raw(), change) {
        (_, Some(Change::Statement(_, text))) => statement::verb(text),
        (23..=25 | 30..=32 | 39 | 166..=171, _) => {
            event.data().get(6).filter(|flags| *flags & ENDS_STATEMENT != 0).map(|_| Verb::Write)
        }
        _ => None,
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
pub enum Change {
    Rows { schema: String, table: String },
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
}

impl EventReader {
    pub fn new(position: Position) -> Self {
        Self { position, gtid: None, has_format_description: false }
    }

    /// Advances the position past the event. Returns what the event changes, and the marker that
    /// will show when that is visible. An event may have neither.
    pub fn interpret(
        &mut self,
        event: &Event,
    ) -> Result<(Option<Change>, Option<CommitMarker>), FeedError> {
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
                Some(Change::Rows {
                    schema: map.database_name().into(),
                    table: map.table_name().into(),
                })
            }
            QUERY => Some(event.read_event::<QueryEvent<'_>>().map_or(Change::Unknown, |query| {
                let text = query.query();
                Change::Statement(statement::effect(&query.schema(), &text), text.into())
            })),
            _ => (!is_harmless(kind)).then_some(Change::Unknown),
        };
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
