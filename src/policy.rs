//! The names of the daemon's eviction policies, which the options and the engine share.

use std::str::FromStr;

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, ValueEnum)]
pub enum Policy {
    /// The least recently used
    #[default]
    Lru,
    /// Those that save the least load time for their size
    Adaptive,
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        ValueEnum::from_str(text.trim(), true)
            .map_err(|_| format!("{text:?} is not a policy; write lru or adaptive"))
    }
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Adaptive => "adaptive",
        }
    }
}
