//! The CPU time that each server spends on calls over TCP, as from backends on other hosts.

use anyhow::{Context, Result, ensure};
use epg_cache_proto::{GetRequest, cache_client::CacheClient, get_response};
use futures_util::future::try_join_all;

use super::Settings;
use crate::{
    figures::{Figures, Samples, Target::AtLeast, table, take_turns},
    rig::{
        codec::Protocol,
        daemon::Daemon,
        empty_tonic,
        machine::{self, Core},
        peer::{Peer, Tuning},
        remote::{BULK, CONNECTIONS, Connection, SERVERS, Server, cpu_per_call},
        stock_grpc,
        workload::{PAGE_KEYS, Workload},
    },
};

const MEMORY_MIB: usize = 64;

pub fn run(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    machine::stop_preempting()?;
    let workload = Workload::new(empty_tonic::VALUE.len());
    let pages =
        gets::<PAGE_KEYS, _>(setting, &workload, &Server::start_all(MEMORY_MIB, Tuning::Speed)?)?;
    let puts = puts(setting)?;
    for (name, bound, times) in [("pipeline", 1.05, &pages), ("put", 1.0, &puts)] {
        let [ours, memcached, redis, grpc] = times;
        figures.note_with_target(
            &format!("{name}_vs_memcached"),
            memcached.ratio_to(ours),
            AtLeast(bound),
        );
        figures.note(format!("{name}_vs_redis"), redis.ratio_to(ours));
        figures.note(format!("grpc_{name}_vs_memcached"), memcached.ratio_to(grpc));
        for (server, time) in SERVERS.iter().zip(times) {
            figures.note(format!("{name}_cpu_us_{server}"), time.median());
        }
    }
    let row = |index: usize| {
        [SERVERS[index].into(), format!("{:.1}", pages[index]), format!("{:.1}", puts[index])]
    };
    println!(
        "{}",
        table(["server CPU, in µs", "a page of nine", "a put"], (0..SERVERS.len()).map(row))
    );

    let [ours, empty] = unary(setting, &workload)?;
    println!("A unary Get takes {ours:.1} µs, and one to an empty tonic service {empty:.1}.");
    figures.note_with_target("unary_vs_empty_tonic", empty.ratio_to(&ours), AtLeast(0.85));
    figures.note("unary_cpu_us_ours", ours.median());
    figures.note("unary_cpu_us_empty_tonic", empty.median());
    Ok(())
}

pub fn memcached_port(setting: &Settings, figures: &mut Figures) -> Result<()> {
    machine::pin(Core::Main)?;
    machine::stop_preempting()?;
    let workload = Workload::new(empty_tonic::VALUE.len());
    let memcached = Peer::start(Protocol::Memcached, MEMORY_MIB, Tuning::Speed);
    let servers = [Peer::start_our_daemon(MEMORY_MIB)?, memcached].map(Server::Peer);
    let [ours, theirs] = gets::<1, _>(setting, &workload, &servers)?;
    println!("Server CPU for a get: {ours:.1} µs on our port, and {theirs:.1} in memcached.");
    figures.note_with_target("memcached_port_vs_memcached", theirs.ratio_to(&ours), AtLeast(1.0));
    let [ours, theirs] = gets::<PAGE_KEYS, _>(setting, &workload, &servers)?;
    println!("For a get of nine keys: {ours:.1} µs, and {theirs:.1}.");
    figures.note("memcached_port_page_vs_memcached", theirs.ratio_to(&ours));
    Ok(())
}

/// Each server's CPU time for a round trip with this many keys.
fn gets<const KEYS: usize, const N: usize>(
    setting: &Settings,
    workload: &Workload,
    servers: &[Server; N],
) -> Result<[Samples; N]> {
    let runtime = machine::runtime()?;
    let mut connections = runtime.block_on(try_join_all(servers.iter().map(Server::connect)))?;
    runtime.block_on(try_join_all(
        connections.iter_mut().map(|pool| pool[0].put_workload(workload)),
    ))?;
    take_turns(3 * setting.rounds, |index| {
        workload.rewind();
        let (server, connections) = (servers[index].process(), &mut connections[index]);
        runtime.block_on(cpu_per_call(server, connections, async |connection| {
            let indices = [(); KEYS].map(|()| workload.next());
            let keys = indices.map(|index| workload.keys[index].as_str());
            connection.get(&keys, |position, value| workload.check(indices[position], value)).await
        }))
    })
}

fn puts(setting: &Settings) -> Result<[Samples; 4]> {
    let (servers, runtime) = (Server::start_all(MEMORY_MIB, Tuning::Speed)?, machine::runtime()?);
    let mut connections = runtime.block_on(try_join_all(servers.iter().map(Server::connect)))?;
    let fresh = [(); 4].map(|()| setting.guide.fresh_entries());
    for (server_connections, fresh) in connections.iter_mut().zip(&fresh) {
        runtime.block_on(server_connections[0].fill(fresh, 2 * MEMORY_MIB))?;
    }
    take_turns(3 * setting.rounds, |index| {
        let (connections, fresh) = (&mut connections[index], &fresh[index]);
        runtime.block_on(async {
            let put =
                async |connection: &mut Connection| connection.put_fresh(fresh, 1).await.map(drop);
            let time = cpu_per_call(servers[index].process(), connections, put).await?;
            // The peers' eviction is approximate, and sometimes removes one of the newest entries.
            let (held, least) =
                (connections[0].read_back(fresh, BULK).await?.0, [BULK, BULK / 2, BULK / 2, BULK]);
            ensure!(
                held >= least[index],
                "{} holds {held} of the last {BULK} puts",
                SERVERS[index]
            );
            Ok(time)
        })
    })
}

/// The CPU time for a unary `Get` in our daemon, and in a tonic service that does no work.
fn unary(setting: &Settings, workload: &Workload) -> Result<[Samples; 2]> {
    let (daemon, (empty, address)) = (Daemon::start(MEMORY_MIB, &[])?, empty_tonic::start()?);
    daemon.fill(workload)?;
    let (runtime, mut stubs) = (machine::runtime()?, Vec::new());
    for address in [&daemon.tcp, &address] {
        let connect = |_| CacheClient::connect(format!("http://{address}"));
        stubs.push(runtime.block_on(try_join_all((0..CONNECTIONS).map(connect)))?);
    }
    take_turns(3 * setting.rounds, |index| {
        workload.rewind();
        let server = [&daemon.process, &empty][index];
        runtime.block_on(cpu_per_call(server, &mut stubs[index], async |stub| {
            let key_index = workload.next();
            let key = Some(stock_grpc::key(&workload.keys[key_index]));
            let answer = stub.get(GetRequest { key, ..GetRequest::default() }).await?.into_inner();
            let expected = [&workload.values[key_index][..], &empty_tonic::VALUE][index];
            let result = answer.result.context("an empty answer")?;
            ensure!(matches!(result, get_response::Result::Hit(hit) if hit.value == expected));
            Ok(())
        }))
    })
}
