//! Reads the rows of a table from the pages of its B-tree, and the values in a row's record.
//!
//! The pages may be read while a writer changes them, so any bytes at all give at worst an error or
//! wrong rows. The format is that of <https://sqlite.org/fileformat2.html>. Overflow pages are not
//! followed: the hook's rows are short, and a value that does not fit in its page is left out.

use std::io;

const INTERIOR_PAGE: u8 = 5;
const LEAF_PAGE: u8 = 13;
/// The first page starts with the database's header.
const FIRST_PAGE_OFFSET: usize = 100;
/// Garbage can lead in a circle, so a scan reads at most this many pages, at most this deep.
const MAX_PAGES: usize = 100_000;
const MAX_DEPTH: usize = 20;

pub trait PageSource {
    /// Returns the usable bytes of a page. Pages are numbered from 1.
    fn page(&self, number: u32) -> io::Result<Vec<u8>>;
}

/// Calls `visit` with each row's id and the part of its record that lies in its page, in the order
/// of the ids. It skips only the leaves before the one where `first_id` belongs, so it may start
/// with lower ids.
pub fn scan(
    pages: &impl PageSource,
    root: u32,
    first_id: i64,
    mut visit: impl FnMut(i64, &[u8]),
) -> io::Result<()> {
    let mut to_read = vec![(root, 0)];
    for _ in 0..MAX_PAGES {
        let Some((number, depth)) = to_read.pop() else { return Ok(()) };
        let start = if number == 1 { FIRST_PAGE_OFFSET } else { 0 };
        let children = read_page(&pages.page(number)?, start, first_id, &mut visit);
        let Some(children) = children.filter(|_| depth < MAX_DEPTH) else { break };
        to_read.extend(children.into_iter().rev().map(|child| (child, depth + 1)));
    }
    Err(io::Error::other("a table's pages are damaged"))
}

/// Visits the rows of a leaf, or returns those children of an interior page that the scan needs.
fn read_page(
    page: &[u8],
    start: usize,
    first_id: i64,
    visit: &mut impl FnMut(i64, &[u8]),
) -> Option<Vec<u32>> {
    let header = page.get(start..)?;
    let (kind, cell_count) =
        (*header.first()?, u16::from_be_bytes(*header.get(3..)?.first_chunk()?));
    let header_bytes = match kind {
        INTERIOR_PAGE => 12,
        LEAF_PAGE => 8,
        _ => return None,
    };
    let mut children = Vec::new();
    for &offset in header.get(header_bytes..)?.as_chunks().0.get(..cell_count.into())? {
        let mut cell = page.get(u16::from_be_bytes(offset).into()..)?;
        if kind == LEAF_PAGE {
            let (record_bytes, id) = (varint(&mut cell)?, varint(&mut cell)?);
            visit(
                id as i64,
                cell.get(..local_bytes(usize::try_from(record_bytes).ok()?, page.len())?)?,
            );
        } else {
            let child = u32::from_be_bytes(*cell.split_off(..4)?.first_chunk()?);
            let last_id_in_child = varint(&mut cell)? as i64;
            children.extend((last_id_in_child >= first_id).then_some(child));
        }
    }
    if kind == INTERIOR_PAGE {
        children.push(u32::from_be_bytes(*header.get(8..)?.first_chunk()?));
    }
    Some(children)
}

/// How much of a record lies in its leaf.
fn local_bytes(record_bytes: usize, page_bytes: usize) -> Option<usize> {
    let (most, least) =
        (page_bytes.checked_sub(35)?, ((page_bytes - 12) * 32 / 255).checked_sub(23)?);
    if record_bytes <= most {
        return Some(record_bytes);
    }
    Some(
        Some(least + (record_bytes - least) % (page_bytes - 4))
            .filter(|&bytes| bytes <= most)
            .unwrap_or(least),
    )
}

fn varint(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for _ in 0..8 {
        let byte = *input.split_off_first()?;
        number = number << 7 | u64::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            return Some(number);
        }
    }
    Some(number << 8 | u64::from(*input.split_off_first()?))
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Real(f64),
    /// In the database's encoding.
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

/// Iterates over a record's values, up to its end or the first that is cut short.
pub fn values(record: &[u8]) -> impl Iterator<Item = Value<'_>> {
    let header_bytes = varint(&mut &*record).and_then(|bytes| usize::try_from(bytes).ok());
    let (mut types, mut body) =
        header_bytes.and_then(|bytes| record.split_at_checked(bytes)).unwrap_or_default();
    varint(&mut types);
    std::iter::from_fn(move || {
        let serial_type = usize::try_from(varint(&mut types)?).ok()?;
        let length = match serial_type {
            ..12 => *[0, 1, 2, 3, 4, 6, 8, 8, 0, 0].get(serial_type)?,
            _ => (serial_type - 12) / 2,
        };
        let bytes = body.split_off(..length)?;
        let integer = || {
            let sign = if bytes[0] & 0x80 == 0 { 0 } else { -1 };
            bytes.iter().fold(sign, |number: i64, &byte| number << 8 | i64::from(byte))
        };
        Some(match serial_type {
            0 => Value::Null,
            1..=6 => Value::Integer(integer()),
            7 => Value::Real(f64::from_bits(integer() as u64)),
            8 | 9 => Value::Integer(serial_type as i64 - 8),
            _ if serial_type % 2 == 1 => Value::Text(bytes),
            _ => Value::Blob(bytes),
        })
    })
}
