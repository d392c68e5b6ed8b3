//! Fuzzes the reader of SQLite's B-trees. Any pages at all must give rows or an error, with no
//! panic and no endless scan. A record that is built from known values must give those values, or
//! the first few if it is cut short.

#![no_main]

#[path = "../crates/feed/src/sqlite/btree.rs"]
mod btree;

use std::io;

use btree::{PageSource, Value};

const PAGE_BYTES: usize = 160;

struct Pages<'a>(&'a [u8]);

impl PageSource for Pages<'_> {
    fn page(&self, number: u32) -> io::Result<Vec<u8>> {
        let page = self.0.chunks(PAGE_BYTES).nth(number.saturating_sub(1) as usize);
        page.map(Vec::from).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for root in [1, 2] {
        let _ =
            btree::scan(&Pages(bytes), root, 0, |_, record| btree::values(record).for_each(drop));
    }
    check_record(bytes);
});

fn check_record(bytes: &[u8]) {
    let Some((&[integer_type, cut], rest)) = bytes.split_first_chunk() else { return };
    let Some((number, text)) = rest.split_first_chunk::<8>() else { return };
    let (integer_type, text) = (integer_type % 6 + 1, &text[..text.len().min(50)]);
    let width = [1, 2, 3, 4, 6, 8][usize::from(integer_type) - 1];
    let integer = i64::from_be_bytes(*number) >> (64 - 8 * width);
    let expected = [Value::Null, Value::Integer(integer), Value::Text(text), Value::Integer(1)];
    let header = [5, 0, integer_type, 13 + 2 * text.len() as u8, 9];
    let record = [&header, &number[..width], text].concat();
    assert_eq!(Vec::from_iter(btree::values(&record)), expected);
    let shortened = &record[..record.len().min(cut.into())];
    assert!(expected.starts_with(&Vec::from_iter(btree::values(shortened))));
}
