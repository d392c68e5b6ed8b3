//! The clients that misbehave: readers that are frozen or killed, connections that stall, and a
//! writer of garbage into the hint segment.

use std::{
    collections::VecDeque,
    convert::Infallible,
    fs::{self, File},
    io::Write,
    net::TcpStream,
    os::unix::fs::FileExt,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use epg_cache_client::blocking::Client;
use epg_cache_testkit::{Process, Signal, TIMEOUT};

use super::{
    Job, Soak,
    database::{FakeDatabase, Row},
};
use crate::rig::machine;

pub const JOBS: [(&str, Job); 3] =
    [("killed readers", kill_readers), ("slow clients", stall), ("the hint segment", damage_hints)];

/// How many stalled connections stay open. This is enough for some to last until the daemon times
/// them out.
const STALLED_AT_ONCE: usize = 40;

fn kill_readers(soak: &Soak) -> Result<String> {
    let random_pause = || thread::sleep(Duration::from_millis(rand::random_range(1..200)));
    let killed = soak.repeat(Duration::from_millis(500), || {
        let mut reader =
            Process::spawn(machine::program("epg-cache-bench")?.args(["soak-reader", &soak.grpc]));
        reader.wait_for_line("reading");
        random_pause();
        if rand::random() {
            reader.signal(Signal::STOP);
            random_pause();
        }
        ensure!(reader.is_running(), "{}", reader.log());
        reader.kill();
        Ok(())
    })?;
    Ok(format!("{killed}, half of them frozen first"))
}

/// Runs in the child process. It makes direct reads while it holds a lease. It checks each value's
/// bytes, but does not know the current versions, so it cannot detect a stale value.
pub fn read_until_killed(address: &str) -> Result<()> {
    let (client, database) = (Client::connect(address)?, FakeDatabase::new());
    let read = || -> Result<Infallible> {
        println!("reading");
        let start = std::time::Instant::now();
        loop {
            ensure!(start.elapsed() < TIMEOUT, "nobody has killed this reader");
            let row = Row::random();
            client.get(&row.key())?.map_or(Ok(()), |value| database.check(row, 0, &value))?;
        }
    };
    loop {
        client.get_or_load(&Row::random().key(), || read().map(|_| ""))?;
    }
}

fn stall(soak: &Soak) -> Result<String> {
    let mut open = VecDeque::new();
    let stalled = soak.repeat(Duration::from_millis(400), || {
        let names = Vec::from_iter((0..3000).map(|_| Row::random().name())).join(" ");
        let (address, start) = match rand::random_range(0..5) {
            0 => (&soak.memcached, "set g0:0 0 0 1000000\r\nonly the start".into()),
            1 => (&soak.memcached, format!("get {names}\r\n")),
            2 => (&soak.memcached, format!("get {names}")),
            3 => (&soak.grpc, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0".into()),
            _ => (&soak.http, "GET /metrics HTTP/1.1\r\nHost:".into()),
        };
        let mut socket = TcpStream::connect(address)?;
        socket.write_all(start.as_bytes())?;
        open.push_back(socket);
        open.drain(..open.len().saturating_sub(STALLED_AT_ONCE));
        Ok(())
    })?;
    Ok(format!("{stalled} that stopped sending or reading"))
}

fn damage_hints(soak: &Soak) -> Result<String> {
    let maps = fs::read_to_string(format!("/proc/{}/maps", soak.daemon.id()))?;
    let path = maps
        .split_whitespace()
        .find(|field| field.ends_with(".hints"))
        .context("no hint segment")?;
    let file = File::options().write(true).open(path)?;
    let (length, mut garbage) = (file.metadata()?.len(), [0; 8192]);
    let writes = soak.repeat(Duration::from_millis(20), || {
        rand::fill(&mut garbage[..]);
        file.write_all_at(&garbage, rand::random_range(0..length - garbage.len() as u64))?;
        if rand::random_ratio(1, 200) {
            file.set_len(0)?;
        }
        Ok(())
    })?;
    Ok(format!("{writes} writes of garbage, and cut short now and then"))
}
