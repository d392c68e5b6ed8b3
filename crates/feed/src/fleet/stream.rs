//! The log, as a Redis stream.
//!
//! An entry's id is `EPOCH-NUMBER`. The epoch is the time at which the stream was made, in
//! microseconds, and the numbers have no gaps. So a reader can tell from an id alone whether it has
//! missed anything, to a trim, a delete or a flush.

use std::{fmt, str::FromStr, time::Duration};

use bytes::Bytes;
use redis::{Cmd, RedisResult, cmd, streams::StreamReadReply};

use super::{
    connection::Link,
    record::{Author, Record},
};
use crate::FeedError;

/// Redis trims whole nodes of the stream, so it keeps up to a hundred more.
pub const MAX_ENTRIES: usize = 10_000;
/// In one read, and in one append.
pub const BATCH_ENTRIES: usize = 128;

/// Sets `head` to the last id that was given out. A missing stream is made, empty.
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
/// Takes the length to keep, the author's id and name, and what each entry drops.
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
    pub fn follows(self, last: Self) -> bool {
        self.epoch == last.epoch && self.number.checked_sub(1) == Some(last.number)
    }
}

impl FromStr for Id {
    type Err = FeedError;

    fn from_str(text: &str) -> Result<Self, FeedError> {
        let parts = text.split_once('-');
        let id = parts
            .and_then(|it| Some(Self { epoch: it.0.parse().ok()?, number: it.1.parse().ok()? }));
        id.ok_or_else(|| FeedError::Transient(format!("{text:?} is no id of a stream's entry")))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.number)
    }
}

pub struct Head {
    pub id: Id,
    /// When it was read, by Redis's clock.
    pub unix_ms: u64,
}

#[derive(Clone)]
pub struct Stream {
    pub link: Link,
    pub key: String,
}

impl Stream {
    pub async fn head(&self) -> Result<Head, FeedError> {
        let (id, unix_ms): (String, _) = self.link.ask(&self.script(RETURN_HEAD)).await?;
        Ok(Head { id: id.parse()?, unix_ms })
    }

    pub async fn append(&self, author: &Author, drops: &[Bytes]) -> RedisResult<()> {
        let mut command = self.script(APPEND);
        command.arg(MAX_ENTRIES).arg(&author.id).arg(&author.name);
        drops.iter().for_each(|it| _ = command.arg(&**it));
        self.link.ask(&command).await
    }

    /// Some of the entries after this one. With a `wait`, the link can do nothing else meanwhile.
    pub async fn read(
        &self,
        after: Id,
        wait: Option<Duration>,
    ) -> Result<Vec<(Id, Record)>, FeedError> {
        let mut command = cmd("XREAD");
        command
            .arg("COUNT")
            .arg(BATCH_ENTRIES)
            .arg(wait.map(|it| ("BLOCK", it.as_millis() as u64)));
        command.arg("STREAMS").arg(&self.key).arg(after.to_string());
        let reply: Option<StreamReadReply> = self.link.ask(&command).await?;
        let entries = reply.into_iter().flat_map(|it| it.keys).flat_map(|it| it.ids);
        entries
            .map(|it| {
                Ok((it.id.parse()?, Record::decode(it.get("by"), it.get("name"), it.get("drop"))))
            })
            .collect()
    }

    /// Sent whole each time: it is short, and Redis forgets scripts in a restart or a failover.
    fn script(&self, ending: &str) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg([FIND_HEAD, ending].concat()).arg(1).arg(&self.key);
        command
    }
}
