//! Reads and appends to the log, which is a Redis stream.
//!
//! A log entry's id is `EPOCH-NUMBER`. The epoch is the time at which the stream was created, in
//! microseconds. The numbers are consecutive, because a Lua script assigns them. So a reader can
//! tell from the next id alone whether it has missed anything because the log was trimmed, deleted
//! or flushed.

use std::{fmt, str::FromStr, time::Duration};

use bytes::Bytes;
use redis::{Cmd, RedisResult, cmd, streams::StreamReadReply};

use super::{
    connection::Connection,
    record::{Author, Record},
};
use crate::FeedError;

/// The length to which the log is trimmed. Redis trims only whole nodes of a stream, so it keeps up
/// to a hundred entries more.
pub const MAX_ENTRIES: usize = 10_000;
/// The most log entries in one read, and in one append.
pub const BATCH_ENTRIES: usize = 128;

/// The start of both scripts. It sets `head` to the last id that was assigned, after creating an
/// empty stream if there is none.
const FIND_HEAD: &str = "
local now, head = redis.call('TIME')
if redis.call('EXISTS', KEYS[1]) == 0 then
  redis.call('XADD', KEYS[1], 'MAXLEN', 0, now[1] .. string.format('%06d-0', now[2]), '', '')
end
local info = redis.call('XINFO', 'STREAM', KEYS[1])
for at = 1, #info, 2 do
  if info[at] == 'last-generated-id' then head = info[at + 1] end
end
";
const RETURN_HEAD: &str = "return {head, now[1] * 1000 + math.floor(now[2] / 1000)}";
/// Appends log entries. Its arguments are the length to trim to, the author's id and name, and then
/// one payload for each entry.
const APPEND: &str = "
local epoch, number = string.match(head, '(%d+)-(%d+)')
for at = 4, #ARGV do
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], string.format('%s-%d', epoch, number + at - 3),
    'by', ARGV[2], 'name', ARGV[3], 'drop', ARGV[at])
end
";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    epoch: u64,
    number: u64,
}

impl Id {
    /// Whether this id comes directly after `last`, with no gap.
    pub fn follows(self, last: Self) -> bool {
        self.epoch == last.epoch && self.number.checked_sub(1) == Some(last.number)
    }
}

impl FromStr for Id {
    type Err = FeedError;

    fn from_str(text: &str) -> Result<Self, FeedError> {
        let parts = text.split_once('-');
        let id = parts.and_then(|(epoch, number)| {
            Some(Self { epoch: epoch.parse().ok()?, number: number.parse().ok()? })
        });
        id.ok_or_else(|| FeedError::Transient(format!("{text:?} is no id of a stream's entry")))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.number)
    }
}

/// The end of the log: the last id that was assigned.
pub struct Head {
    pub id: Id,
    /// When the head was read, by Redis's clock.
    pub unix_ms: u64,
}

#[derive(Clone)]
pub struct Stream {
    pub connection: Connection,
    pub key: String,
}

impl Stream {
    pub async fn head(&self) -> Result<Head, FeedError> {
        let (id, unix_ms): (String, _) = self.connection.query(&self.script(RETURN_HEAD)).await?;
        Ok(Head { id: id.parse()?, unix_ms })
    }

    pub async fn append(&self, author: &Author, payloads: &[Bytes]) -> RedisResult<()> {
        let mut command = self.script(APPEND);
        command.arg(MAX_ENTRIES).arg(&author.id).arg(&author.name);
        payloads.iter().for_each(|payload| _ = command.arg(&**payload));
        self.connection.query(&command).await
    }

    /// Reads a batch of the log entries that follow `after`. With `block_for`, waits up to that
    /// long for an entry, and the connection can run no other command meanwhile.
    pub async fn read(
        &self,
        after: Id,
        block_for: Option<Duration>,
    ) -> Result<Vec<(Id, Record)>, FeedError> {
        let mut command = cmd("XREAD");
        command
            .arg("COUNT")
            .arg(BATCH_ENTRIES)
            .arg(block_for.map(|timeout| ("BLOCK", timeout.as_millis() as u64)));
        command.arg("STREAMS").arg(&self.key).arg(after.to_string());
        let reply: Option<StreamReadReply> = self.connection.query(&command).await?;
        let entries = reply.into_iter().flat_map(|reply| reply.keys).flat_map(|stream| stream.ids);
        entries
            .map(|entry| {
                Ok((
                    entry.id.parse()?,
                    Record::decode(entry.get("by"), entry.get("name"), entry.get("drop")),
                ))
            })
            .collect()
    }

    /// Builds the `EVAL` of [`FIND_HEAD`] followed by `ending`. `EVALSHA` is not used, because the
    /// script is short, and Redis forgets scripts in a restart or a failover.
    fn script(&self, ending: &str) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg([FIND_HEAD, ending].concat()).arg(1).arg(&self.key);
        command
    }
}
