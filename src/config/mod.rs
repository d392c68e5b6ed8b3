//! The options of `serve` and `media`, from flags, environment variables and a TOML file.
//!
//! | module | job |
//! |---|---|
//! | `serve`, `media` | the options of those commands |
//! | `rules`, `names` | the `[[memcached-rule]]` and `[[function]]` tables of the daemon's config file |
//! | `file` | reads a config file |
//! | `values` | parses sizes, durations, groups and secrets |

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
