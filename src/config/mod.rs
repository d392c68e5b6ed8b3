//! The options of `serve` and `media`, from flags, environment variables and a TOML file.
//!
//! | module | job |
//! |---|---|
//! | `serve`, `media` | the options of those commands |
//! | `rules`, `names`, `tables` | the `[[key-rule]]`, `[[function]]` and `[[table]]` sections of the daemon's config file |
//! | `file` | reads a config file |
//! | `values` | parses sizes, durations, groups and secrets |

mod file;
mod media;
mod names;
mod rules;
mod serve;
mod tables;
mod values;

pub use self::{
    media::MediaOptions,
    names::FunctionNames,
    serve::{DEFAULT_HTTP_ADDRESS, Options, PolicyName},
    values::{Group, Http, Secret, Size, Staleness, TimeSpan, duration},
};
