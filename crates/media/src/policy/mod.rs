//! The eviction policies of both tiers. Nothing here does I/O or reads a clock, so the benchmarks
//! can replay a log of viewings through the same code that the proxy runs.
//!
//! | module | job |
//! |---|---|
//! | `audience` | tracks each viewer's position in each title |
//! | `retention` | measures how far into a title viewers get |
//! | `memory` | holds the chunks in memory, in the order of a policy's ranks |
//! | `next_use`, `ahic` | the policies that rank chunks in memory |
//! | `pfp` | the policy that chooses the titles on disk |

mod ahic;
mod audience;
mod memory;
mod next_use;
mod pfp;
mod retention;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub use self::{
    memory::{EvictionPolicy, MemoryTier},
    pfp::{PfpCache, Viewings},
};

/// A point in time, a duration, or a playback position in a title.
pub type Seconds = f64;

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleId(pub u64);

impl TitleId {
    /// Hashes the targets of a title's files. The result must be the same in every process, because
    /// it is stored on disk.
    pub fn of<'a>(targets: impl IntoIterator<Item = &'a str>) -> Self {
        let digest = targets
            .into_iter()
            .fold(Sha256::new(), |sum, target| sum.chain_update(target).chain_update("\n"));
        Self(u64::from_le_bytes(digest.finalize().as_chunks().0[0]))
    }
}

/// A title's duration and size. Both may be estimates, which a later read corrects.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Title {
    pub id: TitleId,
    pub seconds: Seconds,
    pub bytes: f64,
}

/// A part of a title. Both ends are shares of the title's length, from 0 to 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TitleRange {
    pub from: f64,
    pub to: f64,
}
