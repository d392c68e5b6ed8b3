//! The few parts of protobuf's wire format that this port handles itself. prost has the same
//! functions, but hides them from its documentation and may change them in any release.
//!
//! A message is a sequence of fields. Each starts with a varint that holds its number and its wire
//! type.

use bytes::BufMut;

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const LENGTH_DELIMITED: u64 = 2;
const START_GROUP: u64 = 3;
const END_GROUP: u64 = 4;
const FIXED_32: u64 = 5;
const MAX_VARINT_BYTES: usize = 10;

/// One field of a message.
pub struct Field<'a> {
    pub number: u64,
    /// `None` unless the field is length-delimited: a string, a message or packed numbers.
    pub contents: Option<&'a [u8]>,
}

/// Iterates over the fields of a message, up to its end or the first malformed field. It reads at
/// least as far as prost does, so prost refuses any message in which this stops early.
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || read_field(&mut message))
}

/// Reads a group, with all that is nested in it, as one field with no contents.
fn read_field<'a>(input: &mut &'a [u8]) -> Option<Field<'a>> {
    let mut open_groups = 0_usize;
    loop {
        let key = read_varint(input).filter(|key| key >> 3 != 0)?;
        let mut contents = None;
        match key & 7 {
            VARINT => _ = read_varint(input)?,
            FIXED_64 => _ = input.split_off(..8)?,
            FIXED_32 => _ = input.split_off(..4)?,
            LENGTH_DELIMITED => {
                let length = usize::try_from(read_varint(input)?).ok()?;
                contents = Some(input.split_off(..length)?);
            }
            START_GROUP => open_groups += 1,
            END_GROUP => open_groups = open_groups.checked_sub(1)?,
            _ => return None,
        }
        if open_groups == 0 {
            return Some(Field { number: key >> 3, contents });
        }
    }
}

fn read_varint(input: &mut &[u8]) -> Option<u64> {
    let last = input.iter().take(MAX_VARINT_BYTES).position(|byte| byte & 0x80 == 0)?;
    let bytes = input.split_off(..=last)?;
    Some(bytes.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// Writes a field that holds a number. Field numbers here are below 16, so a key takes one byte.
pub fn write_number_field(field: u8, number: u64, out: &mut impl BufMut) {
    out.put_u8(field << 3 | VARINT as u8);
    write_varint(number, out);
}

pub fn number_field_bytes(number: u64) -> usize {
    1 + varint_bytes(number)
}

/// Writes the keys and lengths of fields that lie one inside the other. The contents of the
/// innermost, which are `bytes` long, must follow.
pub fn open_nested_fields(fields: &[u8], bytes: usize, out: &mut impl BufMut) {
    for (depth, &field) in (0..fields.len()).rev().zip(fields) {
        out.put_u8(field << 3 | LENGTH_DELIMITED as u8);
        write_varint(nested_bytes(depth, bytes) as u64, out);
    }
}

/// The length of contents of `bytes`, together with the keys and lengths of `depth` fields around them.
pub fn nested_bytes(depth: usize, bytes: usize) -> usize {
    (0..depth).fold(bytes, |inner, _| 1 + varint_bytes(inner as u64) + inner)
}

fn write_varint(mut number: u64, out: &mut impl BufMut) {
    while number >= 0x80 {
        out.put_u8(number as u8 | 0x80);
        number >>= 7;
    }
    out.put_u8(number as u8);
}

fn varint_bytes(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_varint_is_written_and_read_as_prost_does() {
        for number in (0..u32::BITS).flat_map(|bit| [(1_usize << bit) - 1, 1 << bit]) {
            let (mut ours, mut theirs) = (Vec::new(), Vec::new());
            write_varint(number as u64, &mut ours);
            prost::encode_length_delimiter(number, &mut theirs).unwrap();
            assert_eq!((&ours, varint_bytes(number as u64)), (&theirs, theirs.len()));
            assert_eq!(read_varint(&mut &ours[..]), Some(number as u64));
        }
    }

    #[test]
    fn fields_of_every_wire_type_are_read_up_to_the_first_damage() {
        let group = b"\x2b\x0a\x01x\x33\x34\x2c";
        let whole = [b"\x08\x96\x01\x1112345678\x1a\x02hi\x251234", &group[..], b"\x32\0"].concat();
        let expected = [(1, None), (2, None), (3, Some(2)), (4, None), (5, None), (6, Some(0))];
        for damage in
            [&b""[..], b"\x0a\x05abc", b"\x0c\x08\0", b"\x0e\x08\0", b"\x0b", b"\0\0", &[0x80; 11]]
        {
            let message = [&whole, damage].concat();
            let read =
                fields(&message).map(|field| (field.number, field.contents.map(<[u8]>::len)));
            assert_eq!(Vec::from_iter(read), expected);
        }
    }
}
