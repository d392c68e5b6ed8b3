//! Chooses the cache's size and the largest value size, and reserves the shared segments.

use std::{io, sync::Arc};

use epg_cache_arena::{
    MAX_SEGMENT_BYTES,
    shm::{self, DIRECTORY, HINT_SEGMENT_BYTES, HintFile},
};
use epg_cache_cache::LocalCache;
use epg_cache_proto::limits::MAX_VALUE_BYTES;

use crate::config::{Options, Size};

const DEFAULT_MEMORY: Size = Size(256 << 20);
pub const MIN_MEMORY: Size = Size(4 << 20);
pub const MAX_MEMORY: Size = Size(MAX_SEGMENT_BYTES as usize);

#[derive(Debug, thiserror::Error)]
pub enum MemoryError {
    #[error(
        "--memory is {0}, and must be from {MIN_MEMORY} to {MAX_MEMORY}; write it with a unit, \
         as in 64M"
    )]
    OutOfRange(Size),
    #[error(
        "--max-value is {found}, and must be from 1 B to {limit}: at most half of the memory, and \
         never above {}",
        Size(MAX_VALUE_BYTES)
    )]
    MaxValue { found: Size, limit: Size },
    #[error(
        "a cache of {memory} (and {} for hints) does not fit in {DIRECTORY}, which has {free} free; \
         lower --memory, or enlarge {DIRECTORY} (in Docker, with --shm-size)",
        Size(HINT_SEGMENT_BYTES)
    )]
    NoRoom { memory: Size, free: Size },
    #[error("cannot create a segment in {DIRECTORY}: {0}")]
    Io(#[from] io::Error),
}

pub struct ReservedMemory {
    pub local: Arc<LocalCache>,
    pub hint_file: HintFile,
    pub max_value: Size,
}

pub fn reserve(options: &Options) -> Result<ReservedMemory, MemoryError> {
    for name in shm::remove_abandoned()? {
        tracing::info!("removed {DIRECTORY}/{name}, whose daemon is gone");
    }
    let free = Size(usize::try_from(shm::free_bytes()?).unwrap_or(usize::MAX));
    let (memory, max_value) = choose_sizes(options.memory, options.max_value, free)?;
    let policy = options.policy.unwrap_or_default().into();
    let created = LocalCache::create(memory.0, policy);
    let (local, hint_file) = created.map_err(|error| match error.kind() {
        io::ErrorKind::StorageFull => MemoryError::NoRoom { memory, free },
        _ => error.into(),
    })?;
    tracing::info!("holding {memory} of memory, for values of up to {max_value}");
    Ok(ReservedMemory { local, hint_file, max_value })
}

/// Applies the defaults and checks the limits. `free` is the free space for segments. Returns the
/// cache's size and the largest value size.
fn choose_sizes(
    memory: Option<Size>,
    max_value: Option<Size>,
    free: Size,
) -> Result<(Size, Size), MemoryError> {
    let memory = memory.unwrap_or(Size(free.0 / 2).clamp(MIN_MEMORY, DEFAULT_MEMORY));
    if !(MIN_MEMORY..=MAX_MEMORY).contains(&memory) {
        return Err(MemoryError::OutOfRange(memory));
    }
    let fraction = |divisor: usize| Size((memory.0 / divisor).min(MAX_VALUE_BYTES));
    let max_value = max_value.unwrap_or(fraction(8));
    if !(Size(1)..=fraction(2)).contains(&max_value) {
        return Err(MemoryError::MaxValue { found: max_value, limit: fraction(2) });
    }
    if memory.0 + HINT_SEGMENT_BYTES > free.0 {
        return Err(MemoryError::NoRoom { memory, free });
    }
    Ok((memory, max_value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes_in_mib(
        memory: Option<usize>,
        value: Option<usize>,
        free: usize,
    ) -> Option<(usize, usize)> {
        let size = |mib: usize| Size(mib << 20);
        let (memory, value) = choose_sizes(memory.map(size), value.map(size), size(free)).ok()?;
        Some((memory.0 >> 20, value.0 >> 20))
    }

    #[test]
    fn sizes_default_to_what_fits() {
        assert_eq!(sizes_in_mib(None, None, 9000), Some((256, 32)));
        assert_eq!(sizes_in_mib(None, None, 64), Some((32, 4)));
        assert_eq!(sizes_in_mib(None, None, 6), Some((4, 0)));
        assert_eq!(sizes_in_mib(Some(4096), None, 9000), Some((4096, 256)));
        assert_eq!(sizes_in_mib(Some(64), Some(32), 9000), Some((64, 32)));
    }

    #[test]
    fn sizes_past_their_limits_are_refused() {
        assert_eq!(sizes_in_mib(None, None, 4), None);
        assert_eq!(sizes_in_mib(Some(3), None, 9000), None);
        assert_eq!(sizes_in_mib(Some(64), None, 64), None);
        assert_eq!(sizes_in_mib(Some(64), Some(33), 9000), None);
        assert_eq!(sizes_in_mib(Some(64), Some(0), 9000), None);
        assert_eq!(sizes_in_mib(Some(4096), Some(257), 9000), None);
    }
}
