//! Fuzzes the rewriting of the `:authority` header, and checks two properties:
//!
//! - Each `%` in an `:authority` without Huffman coding becomes `_`, and no other byte changes,
//!   however the header block is encoded, framed and read.
//! - In arbitrary input, the only bytes that may change are `%` bytes in header frames.

#![no_main]

#[path = "../src/server/grpc/authority.rs"]
mod authority;

use std::{
    pin::Pin,
    task::{Context, Waker},
};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use tokio::io::{AsyncRead, ReadBuf};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const HUFFMAN: u8 = 0x80;

/// Pairs of a byte as it is sent and the same byte as it must arrive.
type Expected = Vec<(u8, u8)>;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&size, bytes)) = bytes.split_first() else { return };
    let read_bytes = usize::from(size) + 1;
    check_garbage(&[PREFACE, bytes].concat(), read_bytes);
    if let Ok(connection) = connection(&mut Unstructured::new(bytes)) {
        let (sent, expected): (Vec<_>, Vec<_>) = connection.into_iter().unzip();
        assert_eq!(rewritten(&sent, read_bytes), expected);
    }
});

fn rewritten(sent: &[u8], read_bytes: usize) -> Vec<u8> {
    let (mut socket, mut arrived) =
        (authority::AuthorityFilter::new(sent, true), vec![0; sent.len()]);
    for part in arrived.chunks_mut(read_bytes) {
        let (mut context, mut buffer) = (Context::from_waker(Waker::noop()), ReadBuf::new(part));
        assert!(Pin::new(&mut socket).poll_read(&mut context, &mut buffer).is_ready());
        assert_eq!(buffer.remaining(), 0);
    }
    arrived
}

fn check_garbage(sent: &[u8], read_bytes: usize) {
    let mut arrived = rewritten(sent, read_bytes);
    assert_eq!(arrived, rewritten(sent, sent.len()));
    let mut offset = PREFACE.len();
    while let Some(&[high, middle, low, kind, ..]) = sent.get(offset..offset + 9) {
        let end = sent.len().min(offset + 9 + u32::from_be_bytes([0, high, middle, low]) as usize);
        for index in (offset + 9..end).filter(|_| [HEADERS, CONTINUATION].contains(&kind)) {
            if (sent[index], arrived[index]) == (b'%', b'_') {
                arrived[index] = b'%';
            }
        }
        offset = end;
    }
    assert_eq!(arrived, sent);
}

fn unchanged(bytes: &[u8]) -> Expected {
    bytes.iter().map(|&byte| (byte, byte)).collect()
}

fn connection(input: &mut Unstructured<'_>) -> Result<Expected> {
    let mut connection = unchanged(PREFACE);
    while !input.is_empty() {
        let mut block = Expected::new();
        for _ in 0..input.int_in_range(0..=4)? {
            block.extend(field(input)?);
        }
        let mut rest = block.split_off(input.int_in_range(0..=block.len())?);
        let mut flags = input.arbitrary::<u8>()? & (PADDED | PRIORITY);
        if flags & PRIORITY != 0 {
            block.splice(..0, unchanged(input.bytes(5)?));
        }
        if flags & PADDED != 0 {
            let padding = input.arbitrary::<u8>()?;
            block.insert(0, (padding, padding));
            block.extend(unchanged(&vec![0; padding.into()]));
        }
        flags |= if rest.is_empty() { END_HEADERS } else { 0 };
        connection.extend(frame(HEADERS, flags, block));
        while !rest.is_empty() {
            let part = rest.drain(..input.int_in_range(1..=rest.len())?).collect();
            connection.extend(frame(
                CONTINUATION,
                if rest.is_empty() { END_HEADERS } else { 0 },
                part,
            ));
        }
        connection.extend(frame(DATA, 0, unchanged(&text(input)?)));
    }
    Ok(connection)
}

fn frame(kind: u8, flags: u8, payload: Expected) -> Expected {
    let head = [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1]].concat();
    [unchanged(&head), payload].concat()
}

/// Generates a header field in one of the representations of RFC 7541, section 6.
fn field(input: &mut Unstructured<'_>) -> Result<Expected> {
    let (pattern, prefix_bits) =
        *input.choose(&[(0x40, 6), (0x00, 4), (0x10, 4), (0x80, 7), (0x20, 5)])?;
    let index = input.int_in_range(0..=300)?;
    let mut field = integer(pattern, prefix_bits, index);
    if [0x80, 0x20].contains(&pattern) {
        return Ok(field);
    }
    let mut is_authority = index == 1;
    if index == 0 {
        let (coding, name) = (input.arbitrary::<u8>()? & HUFFMAN, text(input)?);
        is_authority = coding == 0 && name == b":authority";
        field.extend([integer(coding, 7, name.len()), unchanged(&name)].concat());
    }
    let (coding, value) = (input.arbitrary::<u8>()? & HUFFMAN, text(input)?);
    let is_changed = |byte| is_authority && coding == 0 && byte == b'%';
    field.extend(integer(coding, 7, value.len()));
    field.extend(value.iter().map(|&byte| (byte, if is_changed(byte) { b'_' } else { byte })));
    Ok(field)
}

fn integer(pattern: u8, prefix_bits: u8, value: usize) -> Expected {
    let prefix_max = (1 << prefix_bits) - 1;
    let Some(mut rest) = value.checked_sub(prefix_max) else {
        return unchanged(&[pattern | value as u8]);
    };
    let mut bytes = vec![pattern | prefix_max as u8];
    while rest >= 0x80 {
        bytes.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    bytes.push(rest as u8);
    unchanged(&bytes)
}

fn text(input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let length = input.int_in_range(0..=120)?;
    Ok(match input.int_in_range(0..=2)? {
        0 => b":authority".into(),
        1 => b"%2F".repeat(length),
        _ => input.bytes(length.min(input.len()))?.into(),
    })
}
