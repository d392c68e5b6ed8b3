//! Unpacks a download, one layer at a time. `compression` reads the formats that hold one file, and
//! `archive` those that hold several.
//!
//! Formats are detected from the content, since file names are often wrong and a pipe has none.
//! Nothing is written to disk. All layers share one set of limits, so nesting does not multiply
//! them.

mod archive;
mod compression;

use std::io::Read;

use anyhow::{Context, Result, ensure};

use self::{archive::Archive, compression::Compression};
use crate::report::{Report, excerpt};

pub const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_LAYERS: usize = 5;
/// The limit on archive members and compressed streams, counted together.
const MAX_PARTS: usize = 100_000;
/// How far into a download its packed data may start.
const MAX_PREFIX_BYTES: usize = 16 << 10;

/// The magic bytes and names of formats that cannot be read. They are detected only to give a
/// helpful error.
const UNSUPPORTED: [(&[u8], &str); 5] = [
    (b"7z\xbc\xaf\x27\x1c", "7z"),
    (b"Rar!\x1a\x07", "RAR"),
    (b"\x04\x22\x4d\x18", "LZ4"),
    (b"LZIP\x01", "lzip"),
    (b"\x1f\x9d", "compress (.Z)"),
];

pub struct File {
    /// The file's path, if it came from an archive.
    pub name: Option<String>,
    pub bytes: Vec<u8>,
}

/// Returns the unpacked files in a download, or the download itself if it is not packed.
pub fn unpack(bytes: Vec<u8>, report: &mut Report) -> Result<Vec<File>> {
    let mut unpacker = Unpacker { budget: Budget::new(MAX_FILE_BYTES), files: Vec::new(), report };
    unpacker.unpack(File { name: None, bytes }, 0)?;
    Ok(unpacker.files)
}

pub fn unsupported_format(bytes: &[u8]) -> Option<&'static str> {
    UNSUPPORTED.iter().find(|(magic, _)| bytes.starts_with(magic)).map(|(_, name)| *name)
}

struct Unpacker<'a> {
    budget: Budget,
    files: Vec<File>,
    report: &'a mut Report,
}

impl Unpacker<'_> {
    fn unpack(&mut self, file: File, layers: usize) -> Result<()> {
        ensure!(layers <= MAX_LAYERS, "it is packed more than {MAX_LAYERS} times over");
        let (prefix, packed) = file.bytes.split_at(packed_data_start(&file.bytes));
        if !prefix.is_empty() {
            let example = || excerpt(&String::from_utf8_lossy(prefix));
            self.report.note("skipped text before packed data", example);
        }
        let inner = if let Some(archive) = Archive::of(packed) {
            archive.members(packed, &mut self.budget)?
        } else if let Some(compression) = Compression::of(packed) {
            let bytes = compression.decompress(packed, &mut self.budget, self.report)?;
            vec![File { name: None, bytes }]
        } else {
            self.files.push(file);
            return Ok(());
        };
        drop(file.bytes);
        for File { name, bytes } in inner {
            let member = name.as_deref().map(excerpt);
            let name = name.or_else(|| file.name.clone());
            let result = self.unpack(File { name, bytes }, layers + 1);
            match member {
                Some(member) => result.with_context(|| format!("in {member}"))?,
                None => result?,
            }
        }
        Ok(())
    }
}

/// Returns the offset at which packed data starts after some plain text, or else 0. A script that
/// serves a packed guide may print a warning or a blank line first.
fn packed_data_start(bytes: &[u8]) -> usize {
    // None of these occurs in ordinary text.
    const MAGICS: [&[u8]; 4] = [b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"PK\x03\x04", b"\x28\xb5\x2f\xfd"];
    let head = &bytes[..bytes.len().min(MAX_PREFIX_BYTES)];
    let start = MAGICS.iter().filter_map(|magic| memchr::memmem::find(head, magic)).min();
    let is_plain_text = |prefix: &str| {
        let is_binary = |letter: char| letter.is_control() && !letter.is_whitespace();
        !prefix.contains(is_binary) && !prefix.to_ascii_lowercase().contains("<tv")
    };
    start.filter(|&start| str::from_utf8(&head[..start]).is_ok_and(is_plain_text)).unwrap_or(0)
}

/// How many more bytes and parts unpacking may produce. This guards against decompression bombs.
struct Budget {
    max_file_bytes: u64,
    bytes_left: u64,
    parts_left: usize,
}

impl Budget {
    /// The total is twice the limit for one file, because a `.tar.gz` is counted once as the tar
    /// file and once as its members.
    fn new(max_file_bytes: u64) -> Self {
        Self { max_file_bytes, bytes_left: 2 * max_file_bytes, parts_left: MAX_PARTS }
    }

    fn count_part(&mut self) -> Result<()> {
        ensure!(self.parts_left > 0, "it has over {MAX_PARTS} members");
        self.parts_left -= 1;
        Ok(())
    }

    /// Adds all of `source` to `file`. Sizes that a header claims are not trusted.
    fn read(&mut self, format: &str, source: impl Read, file: &mut Vec<u8>) -> Result<()> {
        let allowed_bytes = self.bytes_left.min(self.max_file_bytes - file.len() as u64);
        let length =
            source.take(allowed_bytes + 1).read_to_end(file).with_context(|| damaged(format))?;
        ensure!(
            length as u64 <= allowed_bytes,
            "it unpacks to more than the limit of {} MiB",
            self.max_file_bytes >> 20
        );
        self.bytes_left -= length as u64;
        Ok(())
    }
}

fn damaged(format: &str) -> String {
    format!("the {format} file is damaged or cut short")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1 << 20;

    fn unpack_within_limit(bytes: Vec<u8>) -> Result<Vec<File>> {
        let (budget, report) = (Budget::new(LIMIT as u64), &mut Report::default());
        let mut unpacker = Unpacker { budget, files: Vec::new(), report };
        unpacker.unpack(File { name: None, bytes }, 0)?;
        Ok(unpacker.files)
    }

    fn error_message(bytes: Vec<u8>) -> String {
        format!("{:#}", unpack_within_limit(bytes).err().expect("a refusal"))
    }

    fn zstd(bytes: &[u8]) -> Vec<u8> {
        zstd::encode_all(bytes, 1).unwrap()
    }

    fn tar(members: &[&[u8]]) -> Vec<u8> {
        let mut builder = tar::Builder::new(Vec::new());
        for (number, member) in members.iter().enumerate() {
            let mut header = tar::Header::new_ustar();
            header.set_size(member.len() as u64);
            builder.append_data(&mut header, number.to_string(), *member).unwrap();
        }
        builder.into_inner().unwrap()
    }

    #[test]
    fn a_file_may_reach_the_limit_but_not_pass_it_in_one_stream_or_several() {
        let full = zstd(&vec![b' '; LIMIT]);
        assert_eq!(unpack_within_limit(full.clone()).unwrap()[0].bytes.len(), LIMIT);
        assert!(error_message(zstd(&vec![b' '; LIMIT + 1])).contains("limit of 1 MiB"));
        assert!(error_message([full, zstd(b" ")].concat()).contains("limit of 1 MiB"));
    }

    #[test]
    fn the_members_of_an_archive_share_the_limit() {
        let member = zstd(&vec![b' '; LIMIT / 2]);
        assert_eq!(unpack_within_limit(tar(&[&member[..]; 3])).unwrap().len(), 3);
        assert!(error_message(tar(&[&member[..]; 5])).contains("limit of 1 MiB"));
    }

    #[test]
    fn layers_and_members_are_limited() {
        let nested = |layers| (0..layers).fold(b"x".to_vec(), |bytes, _| zstd(&bytes));
        assert_eq!(unpack_within_limit(nested(MAX_LAYERS)).unwrap()[0].bytes, b"x");
        assert!(error_message(nested(MAX_LAYERS + 1)).contains("more than 5 times"));
        assert!(error_message(zstd(b"").repeat(MAX_PARTS + 1)).contains("over 100000 members"));
    }
}
