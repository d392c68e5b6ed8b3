//! The measurements. Each prints its details, and records its results in [`Figures`].
//!
//! [`Part`] describes them all, and [`Part::run`] shows which module has each.

mod batch;
mod churn;
mod connections;
mod density;
mod eviction;
mod feeds;
mod fleet;
pub mod hits;
mod idle;
mod imports;
mod languages;
mod media;
mod portal;
mod postgres;
pub mod readers;
mod rows;
mod scale;
mod served;
mod steady_commits;
mod storm;
mod tail;

use anyhow::Result;
use clap::ValueEnum;

use crate::{
    figures::Figures,
    rig::{guide::Guide, history::History, trace::Trace},
};

/// The inputs from the command line, which every part gets.
pub struct Settings {
    pub rounds: usize,
    pub guide: Guide,
    pub history: History,
    pub traces: Vec<Trace>,
    pub seed: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// A hit on the same host, against quick_cache, LMDB, memcached and Redis
    Hits,
    /// A web page's nine hits as one batch, against quick_cache
    Batch,
    /// The slowest served hits beside large writes, against memcached
    Tail,
    /// Two reader processes against one
    Readers,
    /// The server's CPU for a page, a unary call and a put
    Served,
    /// The server's CPU for a get on the memcached port
    Memcached,
    /// A hit from Python, against pymemcache
    Python,
    /// A hit from PHP, against APCu and php-memcached
    Php,
    /// How much a full cache holds
    Density,
    /// The portal's pages at several hit ratios
    Portal,
    /// The portal against no cache, while its table gets 50 commits a second
    CommitStorm,
    /// The portal's hit ratio while single programmes keep changing
    SteadyCommits,
    /// What naming rows costs a hit and the memory, and how many bystanders are lost
    Rows,
    /// The values that survive each import of the history, and the queries in the minute after one
    Imports,
    /// How soon values hit again after an import of a million programmes
    LargeImport,
    /// From starting with the state file of a full cache until it is warm
    Restart,
    /// The slowest puts into a full arena
    Churn,
    /// 2.5 GiB against 256 MiB
    Scale,
    /// The daemon's memory for each connection
    Connections,
    /// The CPU of a daemon that has nothing to do
    Idle,
    /// From a commit until a direct read misses
    Feeds,
    /// What the triggers of PostgreSQL and SQLite cost an import
    Triggers,
    /// What PostgreSQL's triggers cost many writers of single rows
    Writers,
    /// The CPU at rest and the time of a Sync, with thousands of PostgreSQL tables
    LargeSchema,
    /// From one member's acknowledgement until a direct read misses on the last, and Redis's load
    Fleet,
    /// The misses of each policy on the traces
    Traces,
    /// The database's time under each policy over two days of a guide, and the sizing curve's error
    GuideDays,
    /// A daemon's misses and its sizing curve, against a replay of the traces
    Agreement,
    /// A direct hit under the adaptive policy, against one under LRU
    PolicyHits,
    /// The video cache against nginx's slices: bytes from the origin, stalls, and throughput on hits
    Media,
}

impl Part {
    pub fn run(self, setting: &Settings, figures: &mut Figures) -> Result<()> {
        let run = match self {
            Self::Hits => hits::run,
            Self::Batch => batch::run,
            Self::Tail => tail::run,
            Self::Readers => readers::run,
            Self::Served => served::run,
            Self::Memcached => served::memcached_port,
            Self::Python => languages::python,
            Self::Php => languages::php,
            Self::Density => density::run,
            Self::Portal => portal::run,
            Self::CommitStorm => storm::run,
            Self::SteadyCommits => steady_commits::run,
            Self::Rows => rows::run,
            Self::Imports => imports::series,
            Self::LargeImport => imports::large,
            Self::Restart => imports::restart::run,
            Self::Connections => connections::run,
            Self::Writers => postgres::concurrent_writers,
            Self::LargeSchema => postgres::large_schema,
            Self::Churn => churn::run,
            Self::Scale => scale::run,
            Self::Idle => idle::run,
            Self::Feeds => feeds::commit_to_miss,
            Self::Triggers => feeds::trigger_cost,
            Self::Fleet => fleet::run,
            Self::Traces => eviction::traces,
            Self::GuideDays => eviction::guide_days,
            Self::Agreement => eviction::agreement,
            Self::PolicyHits => eviction::hit_cost,
            Self::Media => media::run,
        };
        run(setting, figures)
    }
}
