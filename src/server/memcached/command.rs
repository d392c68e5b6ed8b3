//! Reads one command line. What it accepts, and the words in which it refuses, are memcached 1.6's,
//! except that a number too large for its field is refused and not cut short.
//!
//! The fuzzer compiles this file alone, so it uses nothing of the daemon.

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
    Count {
        key: &'a [u8],
        amount: u64,
        is_upward: bool,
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
    /// The answer, after which the connection goes on.
    Mistake(&'static str),
    MetaProtocol,
    /// A web page can make a browser send one, with commands in its body.
    Http,
}

pub const UNKNOWN: &str = "ERROR";
const FORMAT: BadLine = BadLine::Mistake("CLIENT_ERROR bad command line format");
const EXPTIME: BadLine = BadLine::Mistake("CLIENT_ERROR invalid exptime argument");
const AMOUNT: BadLine = BadLine::Mistake("CLIENT_ERROR invalid numeric delta argument");
const DELETE_USAGE: BadLine =
    BadLine::Mistake("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request<'a> {
    pub command: Result<Command<'a>, BadLine>,
    /// `noreply`, which silences errors too: the client would take one for its next answer.
    pub is_quiet: bool,
}

/// The parts of a line between its spaces.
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

/// Only a line that lists keys has reason to be long.
pub fn may_be_long(start: &[u8]) -> bool {
    matches!(Words(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

/// `line` is without its `\n`.
pub fn parse(line: &[u8]) -> Request<'_> {
    let mut words = Words(line.strip_suffix(b"\r").unwrap_or(line));
    let loud = |command| Request { command, is_quiet: false };
    let name = words.next().unwrap_or_default();
    let counts = match name {
        b"get" | b"gets" | b"gat" | b"gats" if { words }.next().is_some() => {
            return loud(retrieval(name, words));
        }
        b"stats" => return loud(Ok(Command::Stats { topic: words.next() })),
        b"version" => return loud(Ok(Command::Version)),
        b"quit" => return loud(Ok(Command::Quit)),
        b"mg" | b"ms" | b"md" | b"ma" | b"mn" | b"me" => return loud(Err(BadLine::MetaProtocol)),
        b"set" | b"add" | b"replace" | b"append" | b"prepend" => 4..=5,
        b"cas" => 5..=6,
        b"delete" => 1..=3,
        b"incr" | b"decr" | b"touch" => 2..=3,
        b"flush_all" => 0..=2,
        b"verbosity" => 1..=2,
        _ if words.last().is_some_and(|it| it.starts_with(b"HTTP/")) => {
            return loud(Err(BadLine::Http));
        }
        _ => return loud(Err(BadLine::Mistake(UNKNOWN))),
    };
    let (mut arguments, mut count) = ([&b""[..]; 7], 0);
    for (place, word) in arguments.iter_mut().zip(words) {
        (*place, count) = (word, count + 1);
    }
    if !counts.contains(&count) {
        return loud(Err(BadLine::Mistake(UNKNOWN)));
    }
    // A key may be called that.
    let is_quiet = arguments[..count].ends_with(&[b"noreply"]) && (name, count) != (b"delete", 1);
    Request { command: update(name, &arguments[..count - usize::from(is_quiet)]), is_quiet }
}

fn retrieval<'a>(name: &[u8], mut keys: Words<'a>) -> Result<Command<'a>, BadLine> {
    let exptime =
        name.starts_with(b"gat").then(|| number(keys.next()).ok_or(EXPTIME)).transpose()?;
    for word in keys {
        key(Some(word))?;
    }
    Ok(Command::Retrieve { keys, with_cas_id: name.ends_with(b"s"), exptime })
}

fn update<'a>(name: &[u8], arguments: &[&'a [u8]]) -> Result<Command<'a>, BadLine> {
    let word = |place: usize| arguments.get(place).copied();
    let verb = match name {
        b"delete" => {
            // Old PHP clients send a delay of zero.
            return match arguments {
                [_] | [_, b"0"] => Ok(Command::Delete { key: key(word(0))? }),
                _ => Err(DELETE_USAGE),
            };
        }
        b"incr" | b"decr" => {
            let (key, amount) = (key(word(0))?, number(word(1)).ok_or(AMOUNT)?);
            return Ok(Command::Count { key, amount, is_upward: name == b"incr" });
        }
        b"touch" => {
            return Ok(Command::Touch {
                key: key(word(0))?,
                exptime: number(word(1)).ok_or(EXPTIME)?,
            });
        }
        b"flush_all" => {
            return Ok(Command::FlushAll {
                exptime: number(word(0).or(Some(b"0"))).ok_or(EXPTIME)?,
            });
        }
        b"verbosity" => return number::<u32>(word(0)).map(|_| Command::Verbosity).ok_or(FORMAT),
        b"add" => Verb::Add,
        b"replace" => Verb::Replace,
        b"append" => Verb::Append,
        b"prepend" => Verb::Prepend,
        b"cas" => Verb::Cas(number(word(4)).ok_or(FORMAT)?),
        _ => Verb::Set,
    };
    Ok(Command::Store(Storage {
        verb,
        key: key(word(0))?,
        flags: number(word(1)).ok_or(FORMAT)?,
        exptime: number(word(2)).ok_or(FORMAT)?,
        bytes: number::<i32>(word(3)).and_then(|it| it.try_into().ok()).ok_or(FORMAT)?,
    }))
}

fn key(word: Option<&[u8]>) -> Result<&[u8], BadLine> {
    word.filter(|it| it.len() <= MAX_KEY_BYTES).ok_or(FORMAT)
}

pub fn number<N: FromStr>(word: Option<&[u8]>) -> Option<N> {
    str::from_utf8(word?).ok()?.parse().ok()
}
