//! Reads the archive formats, which hold several files: zip and tar.

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive, ZipFileHeaderRecord, ZipSliceEntry};

use super::{Budget, Compression, File, damaged};
use crate::report::excerpt;

const TAR_BLOCK_BYTES: usize = 512;
const TAR_MAGIC_OFFSET: usize = 257;

#[derive(Clone, Copy)]
pub enum Archive {
    Zip,
    Tar,
}

impl Archive {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        match (bytes, bytes.get(TAR_MAGIC_OFFSET..).unwrap_or_default()) {
            ([b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] | [b'P', b'K', 7, 8, ..], _) => {
                Some(Self::Zip)
            }
            (_, [b'u', b's', b't', b'a', b'r', 0, ..])
            | (_, [b'u', b's', b't', b'a', b'r', b' ', b' ', 0, ..]) => Some(Self::Tar),
            _ => None,
        }
    }

    /// Extracts the regular files, in the archive's order.
    pub fn members(self, bytes: &[u8], budget: &mut Budget) -> Result<Vec<File>> {
        match self {
            Self::Zip => zip_members(bytes, budget),
            Self::Tar => tar_members(bytes, budget),
        }
    }
}

/// macOS adds a file of attributes for each file that it packs.
fn is_macos_metadata(path: &str) -> bool {
    path.split(['/', '\\']).any(|part| part == "__MACOSX" || part.starts_with("._"))
}

fn zip_members(bytes: &[u8], budget: &mut Budget) -> Result<Vec<File>> {
    let archive = ZipArchive::from_slice(bytes).with_context(|| damaged("zip"))?;
    let (mut records, mut members) = (archive.entries(), Vec::new());
    while let Some(record) = records.next_entry().with_context(|| damaged("zip"))? {
        budget.count_part()?;
        let name = String::from_utf8_lossy(record.file_path().as_ref()).into_owned();
        if record.is_dir() || is_macos_metadata(&name) {
            continue;
        }
        let entry = archive.get_entry(record.wayfinder()).with_context(|| damaged("zip"))?;
        let bytes = zip_member(&record, &entry, budget);
        let bytes = bytes.with_context(|| format!("in {}", excerpt(&name)))?;
        members.push(File { name: Some(name), bytes });
    }
    Ok(members)
}

fn zip_member(
    record: &ZipFileHeaderRecord<'_>,
    entry: &ZipSliceEntry<'_>,
    budget: &mut Budget,
) -> Result<Vec<u8>> {
    ensure!(!record.flags().is_encrypted(), "the zip file needs a password; unpack it first");
    let (mut data, with_lzma_header) = (entry.data(), &mut Vec::new());
    let decoder: Box<dyn Read> = match record.compression_method() {
        CompressionMethod::STORE => Box::new(data),
        CompressionMethod::DEFLATE => Box::new(DeflateDecoder::new(data)),
        CompressionMethod::BZIP2 => Compression::Bzip2.decoder(&mut data)?,
        CompressionMethod::XZ => Compression::Xz.decoder(&mut data)?,
        CompressionMethod::ZSTD => Compression::Zstd.decoder(&mut data)?,
        CompressionMethod::LZMA => {
            // Rebuild the header of a `.lzma` file, which is five bytes of properties and then the
            // size. Zip puts four more bytes before the properties, and leaves out the size.
            let (header, stream) = data.split_at_checked(9).with_context(|| damaged("zip"))?;
            let size = record.uncompressed_size_hint().to_le_bytes();
            *with_lzma_header = [&header[4..], &size, stream].concat();
            data = with_lzma_header;
            Compression::Lzma.decoder(&mut data)?
        }
        method => {
            bail!("the zip file uses the method {method}, which is not read; unpack it first")
        }
    };
    let mut bytes = Vec::new();
    budget.read("zip", entry.verifying_reader(decoder), &mut bytes)?;
    Ok(bytes)
}

fn tar_members(bytes: &[u8], budget: &mut Budget) -> Result<Vec<File>> {
    let (mut archive, mut members) = (tar::Archive::new(bytes), Vec::new());
    for entry in archive.entries()? {
        budget.count_part()?;
        let entry = entry.with_context(|| damaged("tar"))?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && !is_macos_metadata(&name) {
            let mut bytes = Vec::new();
            budget.read("tar", entry, &mut bytes)?;
            members.push(File { name: Some(name), bytes });
        }
    }
    // Tar has no index, so only its last, empty block shows that no member is missing.
    let read = &bytes[..bytes.len() - archive.into_inner().len()];
    ensure!(read.ends_with(&[0; TAR_BLOCK_BYTES]), damaged("tar"));
    Ok(members)
}
