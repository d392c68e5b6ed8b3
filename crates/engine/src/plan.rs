//! How the memory is divided between the segment and the policy.

use epg_cache_arena::Geometry;

use super::{Policy, WORD_BYTES, scopes};

#[derive(Debug, Clone, Copy)]
pub struct MemoryPlan {
    pub geometry: Geometry,
    pub policy: Policy,
    /// The size of the policy's tables. They are in the daemon's private memory, since no reader
    /// needs them.
    pub(super) policy_bytes: u64,
}

impl MemoryPlan {
    /// Returns `None` if the memory is too small.
    pub fn new(memory_bytes: usize, policy: Policy) -> Option<Self> {
        let policy_bytes = policy.overhead_bytes(memory_bytes as u64);
        let segment_bytes = memory_bytes - policy_bytes as usize;
        let geometry = Geometry::new(segment_bytes, scopes::stamp_count(memory_bytes))?;
        Some(Self { geometry, policy, policy_bytes })
    }

    pub fn arena_bytes(&self) -> u64 {
        let arena = self.geometry.arena();
        (arena.end.index() - arena.start.index()) as u64 * WORD_BYTES
    }

    pub fn memory_bytes(&self) -> u64 {
        self.geometry.bytes() as u64 + self.policy_bytes
    }
}
