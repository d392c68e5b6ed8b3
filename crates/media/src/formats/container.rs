//! Finds the duration of an MP4 or TS file from the chunks that pass through the proxy anyway. It
//! never causes a fetch.

use std::ops::Range;

use serde::{Deserialize, Serialize};

const PACKET_BYTES: usize = 188;
const SYNC_BYTE: u8 = 0x47;
const CLOCK_HZ: f64 = 90_000.0;
const CLOCK_MASK: u64 = (1 << 33) - 1;
const PLAUSIBLE_SECONDS: Range<f64> = 0.01..1e6;

/// What is known about a file's container. This type and `Search` are part of the on-disk format.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Container {
    pub seconds: Option<f64>,
    /// The byte range of an MP4's `moov` box, which a player needs first wherever it lies in the
    /// file.
    pub index: Option<Range<u64>>,
    search: Search,
}

/// How far the search for the duration has got.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Search {
    #[default]
    NotBegun,
    /// The offset at which the next top-level box of an MP4 starts.
    Box(u64),
    /// The first clock reference of a TS file, which has the value `ticks` and is at the offset
    /// `at`. A chunk from the offset `next_from` on would improve the estimate.
    Clock {
        ticks: u64,
        at: u64,
        next_from: u64,
        /// The id of the packets that carry this clock. Each programme has a clock of its own.
        #[serde(default)]
        pid: Option<u16>,
    },
    Over,
}

fn read_uint(bytes: &[u8], range: Range<usize>) -> Option<u64> {
    Some(bytes.get(range)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// Returns the type, size and contents of the box at the start of `bytes`. The size is capped at
/// `max_size`.
fn read_box(bytes: &[u8], max_size: u64) -> Option<(&[u8], u64, &[u8])> {
    let (size, head) = match read_uint(bytes, 0..4)? {
        0 => (max_size, 8),
        1 => (read_uint(bytes, 8..16)?, 16),
        size => (size, 8),
    };
    let size = size.min(max_size);
    Some((bytes.get(4..8)?, size, bytes.get(head..size.min(bytes.len() as u64) as usize)?))
}

fn movie_seconds(mut boxes: &[u8]) -> Option<f64> {
    loop {
        let (kind, size, contents) = read_box(boxes, boxes.len() as u64)?;
        if kind == b"mvhd" {
            let [scale, duration] =
                if *contents.first()? == 1 { [20..24, 24..32] } else { [12..16, 16..20] };
            let is_unknown = contents.get(duration.clone())?.iter().all(|&byte| byte == 0xff);
            let seconds =
                read_uint(contents, duration)? as f64 / read_uint(contents, scale)? as f64;
            return (!is_unknown).then_some(seconds);
        }
        boxes = boxes.get(usize::try_from(size).ok()?..)?;
    }
}

/// A program clock reference (PCR) in a TS file.
struct ClockReference {
    at: u64,
    pid: u16,
    ticks: u64,
}

fn clock_references(start: u64, chunk: &[u8]) -> impl Iterator<Item = ClockReference> {
    let skipped = (start.next_multiple_of(PACKET_BYTES as u64) - start) as usize;
    let packets = chunk.get(skipped..).unwrap_or_default().chunks_exact(PACKET_BYTES);
    packets.zip((start + skipped as u64..).step_by(PACKET_BYTES)).filter_map(|(packet, at)| {
        let has_clock = packet[3] & 0x20 != 0 && packet[4] >= 7 && packet[5] & 0x10 != 0;
        let (pid, ticks) =
            (read_uint(packet, 1..3)? as u16 & 0x1fff, read_uint(packet, 6..11)? >> 7);
        (packet[0] == SYNC_BYTE && has_clock).then_some(ClockReference { at, pid, ticks })
    })
}

impl Container {
    /// The offset at which the search continues, in an MP4 whose index has not been found yet.
    pub fn next_box_offset(&self) -> Option<u64> {
        if let Search::Box(at) = self.search { Some(at) } else { None }
    }

    /// Updates the metadata from a chunk at the offset `start`, in a file of `length` bytes.
    pub fn inspect_chunk(&mut self, start: u64, chunk: &[u8], length: u64) {
        if self.search == Search::NotBegun && start == 0 {
            self.search = match (chunk.first(), clock_references(0, chunk).next()) {
                _ if chunk.get(4..8) == Some(b"ftyp") => Search::Box(0),
                (Some(&SYNC_BYTE), Some(ClockReference { at, pid, ticks })) => {
                    Search::Clock { ticks, at, next_from: 0, pid: Some(pid) }
                }
                _ => Search::Over,
            };
        }
        let mut seconds = None;
        while let Search::Box(at) = self.search
            && (start..start + chunk.len() as u64).contains(&at)
        {
            self.search = match read_box(&chunk[(at - start) as usize..], length.saturating_sub(at))
            {
                Some((b"moov", size, contents)) => {
                    (self.index, seconds) =
                        (Some(at..at.saturating_add(size)), movie_seconds(contents));
                    Search::Over
                }
                Some((_, size, _)) => Search::Box(at.saturating_add(size)),
                None => Search::Over,
            };
        }
        if let Search::Clock { ticks, at, next_from, pid } = self.search
            && start >= next_from
            && let Some(ClockReference { at: later_at, ticks: later, .. }) =
                clock_references(start, chunk)
                    .filter(|clock| clock.at > at && pid.is_none_or(|pid| pid == clock.pid))
                    .last()
        {
            let played = (later.wrapping_sub(ticks) & CLOCK_MASK) as f64 / CLOCK_HZ;
            seconds = Some(played * length as f64 / (later_at - at) as f64);
            self.search = Search::Clock { ticks, at, next_from: later_at + later_at / 4, pid };
        }
        self.seconds =
            seconds.filter(|seconds| PLAUSIBLE_SECONDS.contains(seconds)).or(self.seconds);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn mp4_box(kind: &[u8], contents: &[u8]) -> Vec<u8> {
        [&(8 + contents.len() as u32).to_be_bytes(), kind, contents].concat()
    }

    fn movie() -> Vec<u8> {
        let header = [0, 0, 0, 1000, 90_000].map(u32::to_be_bytes).concat();
        [
            mp4_box(b"ftyp", b"isom"),
            mp4_box(b"mdat", &[0; 5000]),
            mp4_box(b"moov", &mp4_box(b"mvhd", &header)),
        ]
        .concat()
    }

    /// A TS file with ten packets per second, during which the clock wraps around.
    fn stream() -> Vec<u8> {
        let packet = |number: u64| {
            let clock = (((CLOCK_MASK - 20_000 + 9000 * number) & CLOCK_MASK) << 7).to_be_bytes();
            [&[SYNC_BYTE, 1, 0, 0x30, 7, 0x10], &clock[3..], &[0; 177]].concat()
        };
        (0..100).flat_map(packet).collect()
    }

    fn inspected(file: &[u8]) -> Container {
        let mut container = Container::default();
        for (chunk, start) in file.chunks(1000).zip((0..).step_by(1000)) {
            container.inspect_chunk(start, chunk, file.len() as u64);
        }
        container
    }

    #[test]
    fn an_mp4_and_a_ts_tell_how_long_they_play() {
        let Container { seconds, index, .. } = inspected(&movie());
        assert_eq!((seconds, index), (Some(90.0), Some(5020..5056)));
        assert_eq!(inspected(&stream()).seconds.map(f64::round), Some(10.0));
        assert_eq!(inspected(&[7; 3000]).seconds, None);
    }

    #[test]
    fn the_clock_of_a_second_programme_is_ignored() {
        let mut file = stream();
        for packet in file.chunks_mut(PACKET_BYTES).skip(1).step_by(2) {
            (packet[2], packet[6]) = (1, 7);
        }
        assert_eq!(inspected(&file).seconds.map(f64::round), Some(10.0));
    }

    #[test]
    fn an_index_ends_with_the_file_and_a_duration_may_be_unknown() {
        for size in [0, 0xff] {
            let mut file = movie();
            file[5020..5024].fill(size);
            file[5052..].fill(0xff);
            file[5048] = 1;
            let Container { seconds, index, .. } = inspected(&file);
            assert_eq!((seconds, index), (None, Some(5020..5056)));
        }
    }

    #[test]
    fn a_damaged_file_gives_a_plausible_length_or_none() {
        let mut random = StdRng::seed_from_u64(1);
        for mut file in std::iter::repeat_n([movie(), stream()], 2000).flatten() {
            for near in [0, 5020] {
                file[near + random.random_range(0..36)] = [0, 1, 255][random.random_range(0..3)];
            }
            file.truncate(random.random_range(5000..5100));
            assert!(
                inspected(&file).seconds.is_none_or(|seconds| PLAUSIBLE_SECONDS.contains(&seconds))
            );
        }
    }
}
