//! Reads the formats that compress a single file, such as gzip and xz.

use std::io::Read;

use anyhow::{Context, Result};
use bzip2::bufread::BzDecoder;
use flate2::bufread::{GzDecoder, ZlibDecoder};
use lzma_rust2::{LzmaReader, XzReader};

use super::{Budget, damaged};
use crate::report::{Report, excerpt};

/// The limit on a decoder's memory, as a power of two. It comes to 256 MiB, four times what `xz -9`
/// needs.
const MAX_WINDOW_LOG: u32 = 28;
const MAX_WINDOW_KIB: u32 = 1 << (MAX_WINDOW_LOG - 10);

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    Gzip,
    Zlib,
    Bzip2,
    Xz,
    Lzma,
    Zstd,
}

impl Compression {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        Some(match bytes {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] => Self::Zlib,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x5d, 0, 0, ..] => Self::Lzma,
            // The second pattern is a skippable frame, with which the output of `pzstd` starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ => return None,
        })
    }

    /// Decompresses and concatenates all streams of the file. Zero bytes between and after them are
    /// skipped as padding.
    pub fn decompress(
        self,
        mut rest: &[u8],
        budget: &mut Budget,
        report: &mut Report,
    ) -> Result<Vec<u8>> {
        let (mut bytes, name) = (Vec::new(), self.name());
        while Self::of(rest) == Some(self) {
            budget.count_part()?;
            let decoder = self.decoder(&mut rest).with_context(|| damaged(name))?;
            budget.read(name, decoder, &mut bytes)?;
            rest = &rest[rest.iter().take_while(|&&byte| byte == 0).count()..];
        }
        if !rest.is_empty() {
            report.note("skipped bytes after packed data", || {
                excerpt(&String::from_utf8_lossy(&rest[..rest.len().min(256)]))
            });
        }
        Ok(bytes)
    }

    /// Reads one stream, and leaves what follows it in `source`.
    pub fn decoder<'a>(self, source: &'a mut &[u8]) -> Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(GzDecoder::new(source)),
            Self::Zlib => Box::new(ZlibDecoder::new(source)),
            Self::Bzip2 => Box::new(BzDecoder::new(source)),
            Self::Xz => Box::new(XzReader::new_mem_limit(source, false, MAX_WINDOW_KIB)),
            Self::Lzma => Box::new(LzmaReader::new_mem_limit(source, MAX_WINDOW_KIB, None)?),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(source)?.single_frame();
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zlib => "zlib",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
            Self::Lzma => "lzma",
            Self::Zstd => "zstd",
        }
    }
}
