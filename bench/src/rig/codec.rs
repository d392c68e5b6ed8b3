//! The leanest client that memcached or Redis could have, without its socket: a request takes one
//! write, and an answer is read where it lies.

use std::{io::Write, ops::Range};

use anyhow::{Context, Result, bail, ensure};

/// More than any answer that the benchmarks ask for.
const INBOX_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Memcached,
    Redis,
}

pub struct Wire {
    dialect: Dialect,
    request: Vec<u8>,
    inbox: Vec<u8>,
    received: usize,
    awaited: Awaited,
    /// Where the inbox has the value of each key that was asked for.
    values: Vec<Option<Range<usize>>>,
}

enum Awaited {
    Stored(usize),
    /// Where the request names each key.
    Values(Vec<Range<usize>>),
}

impl Wire {
    pub fn new(dialect: Dialect) -> Self {
        let (request, inbox, awaited) = (Vec::new(), vec![0; INBOX_BYTES], Awaited::Stored(0));
        Self { dialect, request, inbox, received: 0, awaited, values: Vec::new() }
    }

    /// Returns the request to send.
    pub fn get(&mut self, keys: &[&str]) -> Result<&[u8]> {
        let (out, is_redis) = (&mut self.request, self.dialect == Dialect::Redis);
        out.clear();
        match self.dialect {
            Dialect::Memcached => out.extend(b"get"),
            Dialect::Redis => write!(out, "*{}\r\n$4\r\nMGET", keys.len() + 1)?,
        }
        let mut places = Vec::with_capacity(keys.len());
        for key in keys {
            if is_redis {
                write!(out, "\r\n${}\r\n", key.len())?
            } else {
                out.push(b' ')
            }
            places.push(out.len()..out.len() + key.len());
            out.extend(key.as_bytes());
        }
        out.extend(b"\r\n");
        (self.received, self.awaited) = (0, Awaited::Values(places));
        Ok(out)
    }

    /// Returns the requests to send.
    pub fn set(&mut self, entries: &[(&str, &[u8])]) -> Result<&[u8]> {
        let out = &mut self.request;
        out.clear();
        for (key, value) in entries {
            let (key_bytes, bytes) = (key.len(), value.len());
            match self.dialect {
                Dialect::Memcached => write!(out, "set {key} 0 0 {bytes}\r\n")?,
                Dialect::Redis => {
                    write!(out, "*3\r\n$3\r\nSET\r\n${key_bytes}\r\n{key}\r\n${bytes}\r\n")?
                }
            }
            out.extend(*value);
            out.extend(b"\r\n");
        }
        (self.received, self.awaited) = (0, Awaited::Stored(entries.len()));
        Ok(out)
    }

    /// Where to read the answer to.
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.inbox[self.received..]
    }

    /// Takes note of bytes read into [`Self::room`], and returns whether the answer is whole.
    pub fn has_answer(&mut self, read: usize) -> Result<bool> {
        ensure!(read > 0, "{:?} closed the connection, or answered at great length", self.dialect);
        self.received += read;
        let mut answer = Cursor { bytes: &self.inbox[..self.received], at: 0 };
        self.values.clear();
        match (&self.awaited, self.dialect) {
            (Awaited::Stored(count), _) => answer.stored(*count),
            (Awaited::Values(keys), Dialect::Memcached) => {
                answer.memcached_values(&self.request, keys, &mut self.values)
            }
            (Awaited::Values(keys), Dialect::Redis) => {
                answer.redis_values(keys.len(), &mut self.values)
            }
        }
    }

    /// One for each key of the last get.
    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.values.iter().map(|place| Some(&self.inbox[place.clone()?]))
    }
}

/// Each call gives `None` if its bytes have not all come.
struct Cursor<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    fn line(&mut self) -> Result<Option<&'a str>> {
        let rest = &self.bytes[self.at..];
        let Some(length) = rest.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        self.at += length + 1;
        Ok(Some(str::from_utf8(&rest[..length])?.trim_end()))
    }

    fn value(&mut self, length: usize) -> Option<Range<usize>> {
        let start = self.at;
        self.at += length + b"\r\n".len();
        (self.at <= self.bytes.len()).then_some(start..start + length)
    }
}

/// Where each value lies in the answer.
type Values = Vec<Option<Range<usize>>>;

/// Each of these returns whether the answer is whole.
impl Cursor<'_> {
    fn stored(&mut self, count: usize) -> Result<bool> {
        for _ in 0..count {
            let Some(line) = self.line()? else { return Ok(false) };
            ensure!(matches!(line, "STORED" | "+OK"), "a set was answered with {line:?}");
        }
        Ok(true)
    }

    fn memcached_values(
        &mut self,
        request: &[u8],
        keys: &[Range<usize>],
        values: &mut Values,
    ) -> Result<bool> {
        while let Some(line) = self.line()? {
            let mut words = line.split(' ');
            let (key, length) = match [(); 4].map(|()| words.next()) {
                [Some("VALUE"), Some(key), _, Some(length)] => (key, length.parse()?),
                [Some("END"), ..] => {
                    values.resize(keys.len(), None);
                    return Ok(true);
                }
                _ => bail!("a get was answered with {line:?}"),
            };
            // It says nothing of the keys that it lacks.
            let is_it = |place: &Range<usize>| request[place.clone()] == *key.as_bytes();
            let lacked = keys[values.len()..].iter().position(is_it);
            values.extend((0..lacked.context("an unknown key came back")?).map(|_| None));
            let Some(value) = self.value(length) else { break };
            values.push(Some(value));
        }
        Ok(false)
    }

    fn redis_values(&mut self, count: usize, values: &mut Values) -> Result<bool> {
        while values.len() < count {
            let Some(line) = self.line()? else { return Ok(false) };
            match line.split_at_checked(1) {
                Some(("*", _)) => {}
                Some(("$", "-1")) => values.push(None),
                Some(("$", length)) => match self.value(length.parse()?) {
                    None => return Ok(false),
                    value => values.push(value),
                },
                _ => bail!("a get was answered with {line:?}"),
            }
        }
        Ok(true)
    }
}
