//! Options, from flags, variables and a TOML file.
//!
//! | module | job |
//! |---|---|
//! | `serve`, `media` | the options of those commands |
//! | `rules`, `names` | the tables that only the daemon's file has |
//! | `file`, `values` | reading a file, and sizes, times and secrets |

mod file;
mod media;
mod names;
mod rules;
mod serve;
mod values;

pub use self::{
    media::MediaOptions,
    names::FunctionNames,
    rules::MemcachedRules,
    serve::{DEFAULT_HTTP_ADDRESS, Options, PolicyName},
    values::{Group, Http, Secret, Size, Staleness, TimeSpan, duration},
};
