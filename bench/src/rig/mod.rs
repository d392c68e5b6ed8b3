//! The test rig that the parts share: servers, their clients, and data.
//!
//! - Servers: `daemon` (ours), `peer` (memcached and Redis), `nginx` and `empty_tonic`.
//! - Clients: `local` (on the cache's host), `remote` (over TCP), `viewer` (HTTP), `stock_grpc`,
//!   `runner` (in a child process) and `codec` (the protocols of memcached and Redis).
//! - Data: `workload` (values of one size), `guide` (values from XMLTV), `history` (versions of a
//!   guide), `trace` (logs of requests) and `guide_day` (simulated days of queries).
//! - `machine` pins processes to cores, and measures their CPU time and memory.

pub mod codec;
pub mod daemon;
pub mod empty_tonic;
pub mod guide;
pub mod guide_day;
pub mod history;
pub mod local;
pub mod machine;
pub mod nginx;
pub mod peer;
pub mod remote;
pub mod runner;
pub mod stock_grpc;
pub mod trace;
pub mod viewer;
pub mod workload;
