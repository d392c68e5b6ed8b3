//! A minimal codec for the protocols of memcached and Redis. The caller does the I/O. A request
//! takes one write, and an answer is parsed in place, without copying.

use std::{io::Write, ops::Range};

use anyhow::{Context, Result, bail, ensure};

/// Larger than any answer that the benchmarks ask for.
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Memcached,
    Redis,
}

pub struct Codec {
    pub protocol: Protocol,
    request: Vec<u8>,
    buffer: Vec<u8>,
    received: usize,
    expected: Expected,
    /// The range in `buffer` of each requested key's value, or `None` for a miss.
    values: Vec<Option<Range<usize>>>,
}

enum Expected {
    /// The confirmations of this many sets.
    Stored(usize),
    /// The answer to a get. Each range is where a key lies in the request.
    Values(Vec<Range<usize>>),
}

impl Codec {
    pub fn new(protocol: Protocol) -> Self {
        let (request, buffer, expected) = (Vec::new(), vec![0; BUFFER_BYTES], Expected::Stored(0));
        Self { protocol, request, buffer, received: 0, expected, values: Vec::new() }
    }

    /// Returns the request to send.
    pub fn get(&mut self, keys: &[&str]) -> Result<&[u8]> {
        let (out, is_redis) = (&mut self.request, self.protocol == Protocol::Redis);
        out.clear();
        match self.protocol {
            Protocol::Memcached => out.extend(b"get"),
            Protocol::Redis => write!(out, "*{}\r\n$4\r\nMGET", keys.len() + 1)?,
        }
        let mut ranges = Vec::with_capacity(keys.len());
        for key in keys {
            if is_redis {
                write!(out, "\r\n${}\r\n", key.len())?
            } else {
                out.push(b' ')
            }
            ranges.push(out.len()..out.len() + key.len());
            out.extend(key.as_bytes());
        }
        out.extend(b"\r\n");
        (self.received, self.expected) = (0, Expected::Values(ranges));
        Ok(out)
    }

    /// Returns the requests to send.
    pub fn set(&mut self, entries: &[(&str, &[u8])]) -> Result<&[u8]> {
        let out = &mut self.request;
        out.clear();
        for (key, value) in entries {
            let (key_bytes, bytes) = (key.len(), value.len());
            match self.protocol {
                Protocol::Memcached => write!(out, "set {key} 0 0 {bytes}\r\n")?,
                Protocol::Redis => {
                    write!(out, "*3\r\n$3\r\nSET\r\n${key_bytes}\r\n{key}\r\n${bytes}\r\n")?
                }
            }
            out.extend(*value);
            out.extend(b"\r\n");
        }
        (self.received, self.expected) = (0, Expected::Stored(entries.len()));
        Ok(out)
    }

    /// The part of the buffer into which the caller should read next.
    pub fn unfilled_buffer(&mut self) -> &mut [u8] {
        &mut self.buffer[self.received..]
    }

    /// Records that `read` more bytes were read into [`Self::unfilled_buffer`], and returns whether
    /// the answer is complete.
    pub fn has_answer(&mut self, read: usize) -> Result<bool> {
        ensure!(read > 0, "{:?} closed the connection, or answered at great length", self.protocol);
        self.received += read;
        let mut answer = Cursor { bytes: &self.buffer[..self.received], at: 0 };
        self.values.clear();
        match (&self.expected, self.protocol) {
            (Expected::Stored(count), _) => answer.stored(*count),
            (Expected::Values(keys), Protocol::Memcached) => {
                answer.memcached_values(&self.request, keys, &mut self.values)
            }
            (Expected::Values(keys), Protocol::Redis) => {
                answer.redis_values(keys.len(), &mut self.values)
            }
        }
    }

    /// The value for each key of the last get, or `None` for a miss.
    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.values.iter().map(|range| Some(&self.buffer[range.clone()?]))
    }
}

/// A position in a partly received answer. `line` and `value` give `None` if their bytes have not
/// all arrived.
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

/// Each of these parsers returns whether the answer is complete.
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
            // memcached leaves missing keys out of its answer, so the keys that it skipped are
            // misses.
            let is_this_key = |range: &Range<usize>| request[range.clone()] == *key.as_bytes();
            let misses = keys[values.len()..].iter().position(is_this_key);
            values.extend((0..misses.context("an unknown key came back")?).map(|_| None));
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
