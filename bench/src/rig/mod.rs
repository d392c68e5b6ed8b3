//! What the parts share: servers, their clients, and data.

pub mod codec;
pub mod daemon;
pub mod empty_tonic;
pub mod guide;
pub mod guide_day;
pub mod local;
pub mod machine;
pub mod nginx;
pub mod peer;
pub mod remote;
pub mod runner;
pub mod trace;
pub mod viewer;
pub mod workload;
