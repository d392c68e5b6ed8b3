//! Checks that a valid MP4 or TS file gives its true duration, and that an MP4 gives the position
//! of its index. For a damaged file, the duration must be plausible, the index must lie within the
//! file, and the result must survive being stored and read back.

#![no_main]

#[path = "../crates/media/src/formats/container.rs"]
mod container;

use container::Container;
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const PACKET_BYTES: usize = 188;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Unstructured::new(bytes);
    let _ = match input.int_in_range(0..=2) {
        Ok(0) => check_movie(&mut input),
        Ok(1) => check_stream(&mut input),
        _ => check_damaged(input.take_rest().into(), &mut Unstructured::new(bytes)),
    };
});

fn inspected(file: &[u8], chunk_bytes: usize, order: impl IntoIterator<Item = usize>) -> Container {
    let (mut container, length) = (Container::default(), file.len() as u64);
    for number in order {
        let Some(chunk) = file.chunks(chunk_bytes).nth(number) else { continue };
        let previous_offset = container.next_box_offset();
        container.inspect_chunk((number * chunk_bytes) as u64, chunk, length);
        assert!(container.next_box_offset().is_none_or(|next| Some(next) >= previous_offset));
    }
    assert!(container.seconds.is_none_or(|seconds| (0.01..1e6).contains(&seconds)));
    if let Some(index) = &container.index {
        assert!(index.start < index.end && index.end <= length, "{index:?} of {length}");
        assert_eq!(&file[index.start as usize + 4..][..4], b"moov");
    }
    let stored: Container =
        serde_json::from_str(&serde_json::to_string(&container).unwrap()).unwrap();
    assert_eq!(
        (&stored.index, stored.next_box_offset()),
        (&container.index, container.next_box_offset())
    );
    container
}

fn check_damaged(mut file: Vec<u8>, input: &mut Unstructured<'_>) -> Result<()> {
    let chunk_bytes = input.int_in_range(1..=1000)?;
    for _ in 0..input.int_in_range(0..=4)? {
        let offset = input.choose_index(file.len())?;
        file[offset] = input.arbitrary()?;
    }
    let jumps: [u8; 4] = input.arbitrary()?;
    inspected(&file, chunk_bytes, [0].into_iter().chain(jumps.map(usize::from)).chain(0..64));
    Ok(())
}

/// Builds an MP4 box. Its size field takes eight bytes if `is_large`, and otherwise four.
fn mp4_box(kind: &[u8], contents: &[u8], is_large: bool) -> Vec<u8> {
    let size = contents.len() as u64 + if is_large { 16 } else { 8 };
    match is_large {
        true => [&1u32.to_be_bytes(), kind, &size.to_be_bytes(), contents].concat(),
        false => [&(size as u32).to_be_bytes(), kind, contents].concat(),
    }
}

fn other_boxes(input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let mut boxes = Vec::new();
    for _ in 0..input.int_in_range(0..=2)? {
        boxes.extend(mp4_box(b"free", &vec![7; input.int_in_range(0..=2000)?], input.arbitrary()?));
    }
    Ok(boxes)
}

fn check_movie(input: &mut Unstructured<'_>) -> Result<()> {
    let (scale, duration): (u32, u32) = input.arbitrary()?;
    let is_version_1 = input.arbitrary()?;
    let header = match is_version_1 {
        true => [1 << 24, 0, 0, 0, 0, scale, 0, duration].map(u32::to_be_bytes).concat(),
        false => [0, 0, 0, scale, duration].map(u32::to_be_bytes).concat(),
    };
    let before = [mp4_box(b"ftyp", b"isom", false), other_boxes(input)?].concat();
    let contents = [other_boxes(input)?, mp4_box(b"mvhd", &header, input.arbitrary()?)].concat();
    let (is_large, after) = (input.arbitrary()?, other_boxes(input)?);
    let mut movie = mp4_box(b"moov", &contents, is_large);
    // The last box may give its size as zero.
    if after.is_empty() && !is_large && input.arbitrary()? {
        movie[..4].fill(0);
    }
    let index = before.len() as u64..(before.len() + movie.len()) as u64;
    let file = [before, movie, after].concat();
    // A duration of all ones is unknown.
    let seconds = Some(f64::from(duration) / f64::from(scale))
        .filter(|seconds| (0.01..1e6).contains(seconds) && (is_version_1 || duration != u32::MAX));

    let whole = inspected(&file, file.len(), [0]);
    assert_eq!((whole.seconds, whole.index), (seconds, Some(index.clone())));
    // A box that is cut by the end of a chunk may be missed, and is never misread.
    let cut = inspected(&file, input.int_in_range(100..=3000)?, 0..200);
    assert!(cut.seconds.is_none() || cut.seconds == seconds);
    assert!(cut.index.is_none() || cut.index == Some(index));
    check_damaged(file, input)
}

fn check_stream(input: &mut Unstructured<'_>) -> Result<()> {
    let (first_tick, ticks_per_packet) =
        (input.int_in_range(0..=1u64 << 33)?, input.int_in_range(100..=9000)?);
    let (packets, between_clocks) = (input.int_in_range(30..=90u64)?, input.int_in_range(2..=4)?);
    // A second programme has a clock of its own.
    let other_clock = input.arbitrary::<Option<u32>>()?.map(u64::from);
    let packet = |number: u64| {
        let (stream, start) = match (number % between_clocks, other_clock) {
            (0, _) => (1, first_tick),
            (1, Some(start)) => (2, start),
            _ => return [&[0x47, 0, 1, 0x10][..], &[0xff; PACKET_BYTES - 4]].concat(),
        };
        let clock = (((start + number * ticks_per_packet) % (1 << 33)) << 7).to_be_bytes();
        [&[0x47, 0, stream, 0x30, 7, 0x10], &clock[3..], &[0; PACKET_BYTES - 11]].concat()
    };
    let file = Vec::from_iter((0..packets).flat_map(packet));
    let seconds = inspected(&file, input.int_in_range(1200..=5000)?, 0..20).seconds.unwrap();
    assert!((seconds - (packets * ticks_per_packet) as f64 / 90_000.0).abs() < 1e-6, "{seconds}");
    check_damaged(file, input)
}
