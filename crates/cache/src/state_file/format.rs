//! The format of the state file. Users keep such a file across an upgrade, so every later version
//! must be able to read format 1.
//!
//! ```text
//! | magic: 8 | format: 4 | length: 4 | Header | CRC32 so far: 4 |
//! | length: 4 | Record | the value |                              for each entry, the most valuable first
//! | 0: 4 | CRC32 so far: 4 | magic: 8 |
//! ```
//!
//! Numbers are little-endian, and `Header` and `Record` are protobuf messages.

use std::{
    io::{self, BufRead, Read, Seek, SeekFrom, Write},
    time::Duration,
};

use epg_cache_arena::{CasId, ItemMeta};
use epg_cache_engine::{Lifetime, Rank, SavedEntry};
use epg_cache_proto::limits::{MAX_PARAMS_BYTES, MAX_VALUE_BYTES};
use prost::Message;

const MAGIC: [u8; 8] = *b"EPGSTATE";
const FORMAT: u32 = 1;
const MAX_MESSAGE_BYTES: u32 = 16 << 20;
const FOOTER_BYTES: u64 = 4 + MAGIC.len() as u64;

#[derive(Clone, PartialEq, Message)]
pub struct Header {
    #[prost(uint64, tag = "1")]
    pub saved_unix_ms: u64,
    /// The key of the hash behind the fingerprints and checksums.
    #[prost(bytes, tag = "2")]
    pub hash_key: Vec<u8>,
    /// These three are those of [`super::Origin`].
    #[prost(string, tag = "3")]
    pub database: String,
    #[prost(string, tag = "4")]
    pub fleet: String,
    #[prost(string, tag = "5")]
    pub key_rules: String,
    /// The place in the fleet's log up to which the entries are known to be current.
    #[prost(string, optional, tag = "6")]
    pub fleet_position: Option<String>,
}

/// The fields mean what those of [`SavedEntry`] do.
#[derive(Clone, PartialEq, Message)]
struct Record {
    #[prost(uint32, tag = "1")]
    page_id: u32,
    #[prost(uint32, tag = "2")]
    func_id: u32,
    #[prost(bytes, tag = "3")]
    params: Vec<u8>,
    #[prost(uint64, tag = "4")]
    value_bytes: u64,
    #[prost(uint64, tag = "5")]
    cas_id: u64,
    #[prost(uint32, tag = "6")]
    flags: u32,
    #[prost(uint64, optional, tag = "7")]
    expires_unix_ms: Option<u64>,
    /// Whether the expiry was given as a duration, and so does not follow the wall clock.
    #[prost(bool, tag = "8")]
    has_ttl: bool,
    #[prost(uint32, tag = "9")]
    grace_ms: u32,
    #[prost(fixed64, optional, tag = "10")]
    checksum: Option<u64>,
    #[prost(message, repeated, tag = "11")]
    tables: Vec<Table>,
    #[prost(fixed64, repeated, tag = "12")]
    fingerprints: Vec<u64>,
    #[prost(uint32, optional, tag = "13")]
    rank: Option<u32>,
}

#[derive(Clone, PartialEq, Message)]
struct Table {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bool, tag = "2")]
    is_narrowed: bool,
}

pub struct Writer<W> {
    output: W,
    crc: crc32fast::Hasher,
    buffer: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn start(output: W, header: &Header) -> io::Result<Self> {
        let mut writer = Self { output, crc: crc32fast::Hasher::new(), buffer: Vec::new() };
        writer.write(&[&MAGIC[..], &FORMAT.to_le_bytes()].concat())?;
        writer.write_message(header)?;
        writer.write_crc()?;
        Ok(writer)
    }

    pub fn add(&mut self, entry: &SavedEntry, now_unix_ms: u64) -> io::Result<()> {
        let table = |(name, is_narrowed): &(String, _)| Table {
            name: name.clone(),
            is_narrowed: *is_narrowed,
        };
        self.write_message(&Record {
            page_id: entry.page_id,
            func_id: entry.func_id,
            params: entry.params.clone(),
            value_bytes: entry.value.len() as u64,
            cas_id: entry.item_meta.cas_id.0,
            flags: entry.item_meta.flags,
            expires_unix_ms: entry.lifetime.map(|lifetime| match lifetime {
                Lifetime::For(ttl) => now_unix_ms.saturating_add(ttl.as_millis() as u64),
                Lifetime::UntilUnixMs(ms) => ms,
            }),
            has_ttl: matches!(entry.lifetime, Some(Lifetime::For(_))),
            grace_ms: entry.grace.as_millis() as u32,
            checksum: entry.checksum,
            tables: entry.tables.iter().map(table).collect(),
            fingerprints: entry.fingerprints.clone(),
            rank: entry.rank.0,
        })?;
        self.write(&entry.value)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.write(&0_u32.to_le_bytes())?;
        self.write_crc()?;
        self.write(&MAGIC)?;
        self.output.flush().map(|()| self.output)
    }

    fn write_message(&mut self, message: &impl Message) -> io::Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        buffer.extend((message.encoded_len() as u32).to_le_bytes());
        message.encode(&mut buffer)?;
        self.write(&buffer)?;
        self.buffer = buffer;
        Ok(())
    }

    fn write_crc(&mut self) -> io::Result<()> {
        self.write(&self.crc.clone().finalize().to_le_bytes())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.crc.update(bytes);
        self.output.write_all(bytes)
    }
}

/// Whether a file is a state file, however damaged, and so may be removed or replaced. One end of it
/// must still say so, unless it is too short for that.
pub fn is_state_file(input: &mut (impl Read + Seek)) -> io::Result<bool> {
    let mut start = Vec::new();
    input.rewind()?;
    input.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    if MAGIC.starts_with(&start) || start.len() < MAGIC.len() {
        return Ok(MAGIC.starts_with(&start));
    }
    input.seek(SeekFrom::End(-(MAGIC.len() as i64)))?;
    Ok(read_array(input)? == MAGIC)
}

pub struct Reader<R> {
    input: R,
    saved_unix_ms: u64,
    buffer: Vec<u8>,
}

impl<R: BufRead + Seek> Reader<R> {
    /// Reads and checks the header.
    pub fn start(mut input: R) -> io::Result<(Self, Header)> {
        input.rewind()?;
        let start: [u8; 12] = read_array(&mut input)?;
        let (magic, format) = start.split_at(MAGIC.len());
        if magic != MAGIC {
            return Err(damaged());
        } else if format != FORMAT.to_le_bytes() {
            return Err(io::Error::other("it is in a format that this version cannot read"));
        }
        let mut reader = Self { input, saved_unix_ms: 0, buffer: Vec::new() };
        let header: Header = reader.read_message()?.ok_or_else(damaged)?;
        let length = (reader.buffer.len() as u32).to_le_bytes();
        let crc = crc32fast::hash(&[&start[..], &length, &reader.buffer].concat());
        if read_array(&mut reader.input)? != crc.to_le_bytes() {
            return Err(damaged());
        }
        reader.saved_unix_ms = header.saved_unix_ms;
        Ok((reader, header))
    }

    /// Checks the whole file. Call it before [`Self::read_entry`]. It stops early if `should_continue` says so.
    pub fn verify(&mut self, should_continue: impl Fn() -> bool) -> io::Result<()> {
        let position = self.input.stream_position()?;
        let length = self.input.seek(SeekFrom::End(0))?;
        self.input.rewind()?;
        let mut body = (&mut self.input).take(length.saturating_sub(FOOTER_BYTES));
        let mut crc = crc32fast::Hasher::new();
        while let chunk @ [_, ..] = body.fill_buf()? {
            let read_bytes = chunk.len();
            crc.update(chunk);
            body.consume(read_bytes);
            if !should_continue() {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        if read_array(&mut self.input)? != crc.finalize().to_le_bytes()
            || read_array(&mut self.input)? != MAGIC
        {
            return Err(damaged());
        }
        self.input.seek(SeekFrom::Start(position)).map(drop)
    }

    /// Reads the next entry into `entry`, and returns false after the last.
    pub fn read_entry(&mut self, entry: &mut SavedEntry, now_unix_ms: u64) -> io::Result<bool> {
        let Some(record) = self.read_message::<Record>()? else { return Ok(false) };
        if record.params.len() > MAX_PARAMS_BYTES || record.value_bytes > MAX_VALUE_BYTES as u64 {
            return Err(damaged());
        }
        let mut value = std::mem::take(&mut entry.value);
        value.resize(record.value_bytes as usize, 0);
        self.input.read_exact(&mut value)?;
        let lifetime = |ms: u64| match record.has_ttl {
            // If the clock was set back, nobody knows how long the daemon was stopped.
            true if now_unix_ms < self.saved_unix_ms => Lifetime::For(Duration::ZERO),
            true => Lifetime::For(Duration::from_millis(ms.saturating_sub(now_unix_ms))),
            false => Lifetime::UntilUnixMs(ms),
        };
        *entry = SavedEntry {
            page_id: record.page_id,
            func_id: record.func_id,
            value,
            item_meta: ItemMeta { cas_id: CasId(record.cas_id), flags: record.flags },
            lifetime: record.expires_unix_ms.map(lifetime),
            grace: Duration::from_millis(record.grace_ms.into()),
            checksum: record.checksum,
            rank: Rank(record.rank),
            params: record.params,
            tables: record
                .tables
                .into_iter()
                .map(|table| (table.name, table.is_narrowed))
                .collect(),
            fingerprints: record.fingerprints,
        };
        Ok(true)
    }

    /// Returns `None` for the length zero, which no record has, since its CAS id is not zero.
    fn read_message<M: Message + Default>(&mut self) -> io::Result<Option<M>> {
        match u32::from_le_bytes(read_array(&mut self.input)?) {
            0 => return Ok(None),
            length @ ..=MAX_MESSAGE_BYTES => self.buffer.resize(length as usize, 0),
            _ => return Err(damaged()),
        }
        self.input.read_exact(&mut self.buffer).map_err(cut_short)?;
        M::decode(&self.buffer[..]).map(Some).map_err(|_| damaged())
    }
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes).map_err(cut_short)
}

fn cut_short(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { damaged() } else { error }
}

pub fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged")
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    fn read_all(bytes: &[u8], now_unix_ms: u64) -> io::Result<(Header, Vec<SavedEntry>)> {
        let (mut reader, header) = Reader::start(Cursor::new(bytes))?;
        reader.verify(|| true)?;
        let (mut entries, mut entry) = (Vec::new(), SavedEntry::default());
        while reader.read_entry(&mut entry, now_unix_ms)? {
            entries.push(entry.clone());
        }
        Ok((header, entries))
    }

    fn sample() -> (Header, SavedEntry, Vec<u8>) {
        let header = Header { saved_unix_ms: 1000, hash_key: vec![7; 16], ..Header::default() };
        let entry = SavedEntry {
            page_id: 1,
            func_id: 2,
            params: b"params".into(),
            value: b"value".into(),
            item_meta: ItemMeta { cas_id: CasId(3), flags: 4 },
            lifetime: Some(Lifetime::For(Duration::from_secs(5))),
            grace: Duration::from_secs(6),
            checksum: Some(0),
            tables: vec![("main.programme".into(), true)],
            fingerprints: vec![u64::MAX],
            rank: Rank(Some(0)),
        };
        let mut writer = Writer::start(Vec::new(), &header).unwrap();
        writer.add(&entry, 1000).unwrap();
        (header, entry, writer.finish().unwrap())
    }

    #[test]
    fn an_entry_comes_back_with_what_is_left_of_its_ttl() {
        let (header, entry, bytes) = sample();
        for (now_unix_ms, seconds_left) in [(1000, 5), (3000, 3), (9000, 0), (999, 0)] {
            let lifetime = Some(Lifetime::For(Duration::from_secs(seconds_left)));
            let expected = (header.clone(), vec![SavedEntry { lifetime, ..entry.clone() }]);
            assert_eq!(read_all(&bytes, now_unix_ms).unwrap(), expected);
        }
    }

    #[test]
    fn any_damage_is_noticed_and_the_file_is_still_known_as_ours() {
        let (.., bytes) = sample();
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 0x10;
            for damaged in [&changed[..], &bytes[..index]] {
                assert!(read_all(damaged, 1000).is_err(), "{index}");
                assert!(is_state_file(&mut Cursor::new(damaged)).unwrap(), "{index}");
            }
        }
        for foreign in ["x", "SQLite format 3"] {
            assert!(!is_state_file(&mut Cursor::new(foreign)).unwrap());
        }
    }
}
