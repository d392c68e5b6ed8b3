//! The time of one hit, for a backend on the cache's host.

use std::array;

use anyhow::{Result, ensure};

use super::Settings;
use crate::{
    figures::{Figures, Samples, Target::AtLeast, table, take_turns},
    rig::{
        codec::Protocol,
        daemon::Daemon,
        local::{Contender, GrpcClient, LmdbFile, OurClient, PeerClient, QuickCache},
        machine::{self, Core},
        workload::{KEYS, Workload},
    },
};

pub const SIZES: [(usize, &str); 3] = [(256, "256 B"), (MAIN_SIZE, "2 KiB"), (24 << 10, "24 KiB")];
pub const MAIN_SIZE: usize = 2 << 10;
/// Each contender's name in figures, and its label in the table and the chart.
pub const CONTENDERS: [(&str, &str); 7] = [
    ("direct", "epg-cache, direct"),
    ("quick_cache", "quick_cache, in the process"),
    ("lmdb", "LMDB"),
    ("memcached", "memcached, Unix socket"),
    ("redis", "Redis, Unix socket"),
    ("remote", "epg-cache, Unix socket"),
    ("grpc", "epg-cache, stock gRPC"),
];
/// How many times faster than each of these a direct hit should be, at [`MAIN_SIZE`].
const TARGETS: [(&str, f64); 3] = [("quick_cache", 0.95), ("lmdb", 1.8), ("memcached", 50.0)];

pub fn time_name(contender: &str, bytes: usize) -> String {
    format!("hit_ns_{contender}_{bytes}")
}

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    let mut rows = CONTENDERS.map(|(_, name)| array::from_fn::<_, 4, _>(|_| name.to_owned()));
    for ((bytes, _), column) in SIZES.into_iter().zip(1..) {
        let times = time_contenders(
            bytes,
            if bytes == MAIN_SIZE { 2 * setting.rounds } else { setting.rounds },
        )?;
        if bytes == MAIN_SIZE {
            let [.., memcached, _, remote, grpc] = &times;
            figures.note_with_target(
                "remote_vs_memcached",
                memcached.ratio_to(remote),
                AtLeast(0.9),
            );
            figures.note("grpc_vs_memcached", memcached.ratio_to(grpc));
        }
        for (((id, _), time), row) in CONTENDERS.into_iter().zip(&times).zip(&mut rows) {
            row[column] = time.to_string();
            figures.note(time_name(id, bytes), time.median());
            let (name, ratio) = (format!("direct_vs_{id}"), time.ratio_to(&times[0]));
            match TARGETS.iter().find(|(peer, _)| *peer == id) {
                _ if id == "direct" => {}
                _ if bytes != MAIN_SIZE => figures.note(format!("{name}_{bytes}"), ratio),
                Some(&(_, bound)) => figures.note_with_target(&name, ratio, AtLeast(bound)),
                None => figures.note(name, ratio),
            }
        }
    }
    println!("{}", table(["a hit, in ns", SIZES[0].1, SIZES[1].1, SIZES[2].1], rows));
    Ok(())
}

/// Returns the nanoseconds per hit, in the order of [`CONTENDERS`].
fn time_contenders(value_bytes: usize, rounds: usize) -> Result<[Samples; 7]> {
    let workload = Workload::new(value_bytes);
    let memory_mib = 64.max((KEYS * value_bytes) >> 19);
    let (daemon, file) =
        (Daemon::start(memory_mib, &[])?, LmdbFile::filled(memory_mib, &workload)?);
    daemon.fill(&workload)?;
    let mut direct = OurClient::new(daemon.client.clone(), &workload);
    let mut contenders: [&mut dyn Contender; 7] = [
        &mut direct,
        &mut QuickCache::filled(&workload),
        &mut file.reader(&workload)?,
        &mut PeerClient::filled(Protocol::Memcached, memory_mib, &workload)?,
        &mut PeerClient::filled(Protocol::Redis, memory_mib, &workload)?,
        &mut OurClient::new(daemon.indirect_client()?, &workload),
        &mut GrpcClient::connect(&daemon.unix, &workload)?,
    ];
    contenders.iter_mut().try_for_each(|contender| contender.check(&workload))?;
    let times = take_turns(rounds, |index| contenders[index].time(&workload))?;
    contenders.iter_mut().try_for_each(|contender| contender.check(&workload))?;
    let counted = daemon.client.stats()?.total;
    ensure!(counted.direct_hits == direct.hits && counted.misses == 0, "it counted {counted:?}");
    Ok(times)
}
