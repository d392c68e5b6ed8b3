//! Parses one command line. The accepted syntax and the error messages are those of memcached 1.6,
//! except that a number too large for its field is refused instead of being truncated.
//!
//! The fuzzer compiles this file on its own, so it must import nothing from the rest of the daemon.

use std::str::FromStr;

pub const MAX_KEY_BYTES: usize = 250;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command<'a> {
    /// `get`, `gets`, `gat` and `gats`.
    Retrieve {
        keys: Words<'a>,
        with_cas_id: bool,
        exptime: Option<i64>,
    },
    Store(Storage<'a>),
    Delete {
        key: &'a [u8],
    },
    IncrDecr {
        key: &'a [u8],
        amount: u64,
        is_increment: bool,
    },
    Touch {
        key: &'a [u8],
        exptime: i64,
    },
    FlushAll {
        exptime: i64,
    },
    Stats {
        topic: Option<&'a [u8]>,
    },
    Version,
    Verbosity,
    Quit,
}

/// A command that is followed by a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Storage<'a> {
    pub verb: Verb,
    pub key: &'a [u8],
    pub flags: u32,
    pub exptime: i64,
    pub bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BadLine {
    /// An unknown or malformed command. The client gets this reply, and the connection stays open.
    Invalid(&'static str),
    MetaProtocol,
    /// An HTTP request. It ends the connection, because a web page can make a browser send one with
    /// memcached commands in its body.
    Http,
}

pub const UNKNOWN_COMMAND: &str = "ERROR";
const BAD_FORMAT: BadLine = BadLine::Invalid("CLIENT_ERROR bad command line format");
const BAD_EXPTIME: BadLine = BadLine::Invalid("CLIENT_ERROR invalid exptime argument");
const BAD_AMOUNT: BadLine = BadLine::Invalid("CLIENT_ERROR invalid numeric delta argument");
const DELETE_USAGE: BadLine =
    BadLine::Invalid("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request<'a> {
    pub command: Result<Command<'a>, BadLine>,
    /// Whether the command has `noreply`. That suppresses errors too, because the client would
    /// mistake one for the reply to its next command.
    pub is_noreply: bool,
}

/// An iterator over the space-separated words of a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        Some(word)
    }
}

/// Whether a line with this start may exceed the usual length limit. Only the commands that list
/// keys may.
pub fn may_be_long(start: &[u8]) -> bool {
    matches!(Words(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

/// Parses a line, which must not include its `\n`.
pub fn parse(line: &[u8]) -> Request<'_> {
    let mut words = Words(line.strip_suffix(b"\r").unwrap_or(line));
    let with_reply = |command| Request { command, is_noreply: false };
    let name = words.next().unwrap_or_default();
    let allowed_counts = match name {
        b"get" | b"gets" | b"gat" | b"gats" if { words }.next().is_some() => {
            return with_reply(parse_retrieval(name, words));
        }
        b"stats" => return with_reply(Ok(Command::Stats { topic: words.next() })),
        b"version" => return with_reply(Ok(Command::Version)),
        b"quit" => return with_reply(Ok(Command::Quit)),
        b"mg" | b"ms" | b"md" | b"ma" | b"mn" | b"me" => {
            return with_reply(Err(BadLine::MetaProtocol));
        }
        b"set" | b"add" | b"replace" | b"append" | b"prepend" => 4..=5,
        b"cas" => 5..=6,
        b"delete" => 1..=3,
        b"incr" | b"decr" | b"touch" => 2..=3,
        b"flush_all" => 0..=2,
        b"verbosity" => 1..=2,
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            return with_reply(Err(BadLine::Http));
        }
        _ => return with_reply(Err(BadLine::Invalid(UNKNOWN_COMMAND))),
    };
    let mut arguments = [&b""[..]; 7];
    let mut count = 0;
    for (slot, word) in arguments.iter_mut().zip(words) {
        (*slot, count) = (word, count + 1);
    }
    if !allowed_counts.contains(&count) {
        return with_reply(Err(BadLine::Invalid(UNKNOWN_COMMAND)));
    }
    // In `delete noreply`, "noreply" is the key.
    let is_noreply = arguments[..count].ends_with(&[b"noreply"]) && (name, count) != (b"delete", 1);
    Request {
        command: parse_update(name, &arguments[..count - usize::from(is_noreply)]),
        is_noreply,
    }
}

fn parse_retrieval<'a>(name: &[u8], mut keys: Words<'a>) -> Result<Command<'a>, BadLine> {
    let exptime =
        name.starts_with(b"gat").then(|| number(keys.next()).ok_or(BAD_EXPTIME)).transpose()?;
    for word in keys {
        key(Some(word))?;
    }
    Ok(Command::Retrieve { keys, with_cas_id: name.ends_with(b"s"), exptime })
}

fn parse_update<'a>(name: &[u8], arguments: &[&'a [u8]]) -> Result<Command<'a>, BadLine> {
    let word = |index: usize| arguments.get(index).copied();
    let verb = match name {
        b"delete" => {
            // Old PHP clients send a delay of zero.
            return match arguments {
                [_] | [_, b"0"] => Ok(Command::Delete { key: key(word(0))? }),
                _ => Err(DELETE_USAGE),
            };
        }
        b"incr" | b"decr" => {
            let (key, amount) = (key(word(0))?, number(word(1)).ok_or(BAD_AMOUNT)?);
            return Ok(Command::IncrDecr { key, amount, is_increment: name == b"incr" });
        }
        b"touch" => {
            return Ok(Command::Touch {
                key: key(word(0))?,
                exptime: number(word(1)).ok_or(BAD_EXPTIME)?,
            });
        }
        b"flush_all" => {
            return Ok(Command::FlushAll {
                exptime: number(word(0).or(Some(b"0"))).ok_or(BAD_EXPTIME)?,
            });
        }
        b"verbosity" => {
            return number::<u32>(word(0)).map(|_| Command::Verbosity).ok_or(BAD_FORMAT);
        }
        b"add" => Verb::Add,
        b"replace" => Verb::Replace,
        b"append" => Verb::Append,
        b"prepend" => Verb::Prepend,
        b"cas" => Verb::Cas(number(word(4)).ok_or(BAD_FORMAT)?),
        _ => Verb::Set,
    };
    Ok(Command::Store(Storage {
        verb,
        key: key(word(0))?,
        flags: number(word(1)).ok_or(BAD_FORMAT)?,
        exptime: number(word(2)).ok_or(BAD_FORMAT)?,
        bytes: number::<i32>(word(3)).and_then(|bytes| bytes.try_into().ok()).ok_or(BAD_FORMAT)?,
    }))
}

fn key(word: Option<&[u8]>) -> Result<&[u8], BadLine> {
    word.filter(|key| key.len() <= MAX_KEY_BYTES).ok_or(BAD_FORMAT)
}

pub fn number<N: FromStr>(word: Option<&[u8]>) -> Option<N> {
    str::from_utf8(word?).ok()?.parse().ok()
}
