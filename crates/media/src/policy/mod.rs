//! What to keep. Nothing here does I/O or reads a clock, so a log of viewings drives the same code
//! as the proxy does.
//!
//! | module | job |
//! |---|---|
//! | `audience`, `reach` | who is where in each title, and how far viewers get |
//! | `memory` | the chunks in memory, in the order of a rule |
//! | `next_use`, `ahic` | the rules |
//! | `pfp` | the titles on disk |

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
    memory::{Memory, Rule},
    pfp::{Shelf, Viewings},
};

/// A time, a span of time, or a position in a title's play.
pub type Seconds = f64;

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleId(pub u64);

impl TitleId {
    /// The same in every run, since the disk keeps it.
    pub fn of<'a>(targets: impl IntoIterator<Item = &'a str>) -> Self {
        let digest = targets
            .into_iter()
            .fold(Sha256::new(), |sum, it| sum.chain_update(it).chain_update("\n"));
        Self(u64::from_le_bytes(digest.finalize().as_chunks().0[0]))
    }
}

/// Its length and size may be estimates, which a later read corrects.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Title {
    pub id: TitleId,
    pub seconds: Seconds,
    pub bytes: f64,
}

/// A part of a title, in shares of its length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Stretch {
    pub from: f64,
    pub to: f64,
}
