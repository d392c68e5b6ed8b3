//! What each event of the binary log means for the cache. One that is not understood drops all.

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

/// Events that change nothing by themselves. Rows are among them, since a table map comes first.
fn is_harmless(kind: u8) -> bool {
    matches!(
        kind,
        // Stop; the context of a statement; commit; the data of a LOAD DATA that is still to come.
        3 | 5 | 13 | 14 | 16 | 9 | 11 | 17
        // Rows, plain or partial; comments.
        | 23..=25 | 30..=32 | 39 | 28 | 29
        // MySQL's bookkeeping of GTIDs, groups and XA.
        | 35..=38
        // MariaDB's comments, checkpoints, GTIDs and encryption; its compressed rows.
        | 160..=164 | 166..=171
    )
}

/// A commit, SQL text (plain or compressed) or an XA prepare.
pub fn ends_transaction(event: &Event) -> bool {
    [16, QUERY, 165, 38].contains(&event.header().event_type_raw())
}

/// The verb of the statement that ends with this event.
pub fn verb(event: &Event, change: Option<&Change>) -> Option<Verb> {
    /// In the flags of rows, which follow their table's id.
    const ENDS_STATEMENT: u8 = 1;
    match (event.header().event_type_raw(), change) {
        (_, Some(Change::Statement(_, text))) => statement::verb(text),
        (23..=25 | 30..=32 | 39 | 166..=171, _) => {
            event.data().get(6).filter(|flags| *flags & ENDS_STATEMENT != 0).map(|_| Verb::Write)
        }
        _ => None,
    }
}

/// A place in the log.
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

/// How the server can show that a transaction, and all before it, is visible.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Mark {
    /// MariaDB: its snapshot has reached this place.
    Position(Position),
    /// MySQL: it has executed this GTID.
    Gtid(String),
    /// MySQL: none of these entries of `gtid_owned` is left.
    Owned(Vec<String>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Rows { schema: String, table: String },
    Statement(Effect, String),
    Unknown,
}

pub struct Reader {
    pub position: Position,
    /// Of the transaction being read. Only MySQL sends these.
    gtid: Option<String>,
    /// The first rotation only repeats where we asked to start, and comes before the event that
    /// says how to read it.
    has_format: bool,
}

impl Reader {
    pub fn new(position: Position) -> Self {
        Self { position, gtid: None, has_format: false }
    }

    pub fn interpret(
        &mut self,
        event: &Event,
    ) -> Result<(Option<Change>, Option<Mark>), FeedError> {
        let (kind, end) = (event.header().event_type_raw(), u64::from(event.header().log_pos()));
        let damaged = |error: std::io::Error| {
            FeedError::Transient(format!("an event cannot be read: {error}"))
        };
        let change = match kind {
            ROTATE if self.has_format => {
                let rotation: RotateEvent<'_> = event.read_event().map_err(damaged)?;
                self.position =
                    self.position.max(Position::new(&rotation.name(), rotation.position())?);
                return Ok((None, None));
            }
            _ if kind == ROTATE || HEARTBEATS.contains(&kind) => return Ok((None, None)),
            FORMAT_DESCRIPTION => {
                self.has_format = true;
                self.position.offset = self.position.offset.max(end);
                return Ok((None, None));
            }
            _ if MYSQL_GTIDS.contains(&kind) => {
                self.gtid = Some(gtid_text(&event.read_event().map_err(damaged)?));
                None
            }
            ANONYMOUS_GTID => {
                return Err(FeedError::Transient("a transaction came without a GTID".into()));
            }
            TABLE_MAP => {
                let map: TableMapEvent<'_> = event.read_event().map_err(damaged)?;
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
        let by_position = (end != 0).then_some(Mark::Position(self.position));
        Ok((change, self.gtid.clone().map(Mark::Gtid).or(by_position)))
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

    /// With a version 4 header, and no checksum.
    fn event(kind: u8, end: u32, body: &[u8]) -> Event {
        let size = 19 + body.len() as u32;
        let bytes =
            [&[0; 4][..], &[kind], &[0; 4], &size.to_le_bytes(), &end.to_le_bytes(), &[0; 2], body]
                .concat();
        Event::read(&FormatDescriptionEvent::new(BinlogVersion::Version4), &bytes[..]).unwrap()
    }

    fn at(offset: u64) -> Position {
        Position::new("log.000007", offset).unwrap()
    }

    #[test]
    fn a_mysql_transaction_is_marked_by_its_gtid() {
        let (mut reader, sid) = (Reader::new(at(4)), 0x3e11fa47_71ca_11e1_9e33_c80aa9429562_u128);
        let body = [&[1][..], &sid.to_be_bytes(), &23u64.to_le_bytes()].concat();
        reader.interpret(&event(33, 100, &body)).unwrap();
        let mark = Mark::Gtid("3e11fa47-71ca-11e1-9e33-c80aa9429562:23".into());
        // A compressed transaction, whose unpacking the driver may skip without a word.
        assert_eq!(reader.interpret(&event(40, 200, &[])), Ok((Some(Change::Unknown), Some(mark))));
    }

    #[test]
    fn an_event_without_a_position_has_no_mark_and_a_step_back_ends_the_session() {
        let mut reader = Reader::new(at(500));
        assert_eq!(reader.interpret(&event(200, 0, &[])), Ok((Some(Change::Unknown), None)));
        assert_eq!(
            reader.interpret(&event(16, 600, &[0; 8])),
            Ok((None, Some(Mark::Position(at(600)))))
        );
        assert!(reader.interpret(&event(16, 9, &[0; 8])).is_err());
    }
}
