//! The clients that behave: a backend on each path, an import job, and a monitor.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use epg_cache_client::Invalidation;
use epg_cache_proto::{GetRequest, Key, PutRequest, cache_client::CacheClient, get_response};
use epg_cache_testkit::TIMEOUT;

use super::{
    Job, Soak,
    database::{GROUPS, Row},
};
use crate::rig::machine;

pub const JOBS: [(&str, Job); 8] = [
    ("direct, one key", |soak| pages::<1>(soak, true)),
    ("direct, batches", |soak| pages::<9>(soak, true)),
    ("Pipeline, one key", |soak| pages::<1>(soak, false)),
    ("Pipeline, batches", |soak| pages::<9>(soak, false)),
    ("unary gRPC", unary),
    ("memcached's protocol", memcached),
    ("imports", imports),
    ("metrics and the admin page", monitor),
];

/// Reads `N` random rows at a time until the soak test is over, and checks every value. `read`
/// returns the rows' values, and adds to its second argument the number that it had to load.
fn backend<const N: usize>(
    soak: &Soak,
    mut read: impl FnMut([Row; N], &mut u64) -> Result<Vec<Vec<u8>>>,
) -> Result<String> {
    let mut loads = 0;
    let pages = soak.repeat(Duration::ZERO, || {
        let rows = [(); N].map(|()| Row::random());
        let min_versions = rows.map(|row| soak.database.min_version(row));
        let values = read(rows, &mut loads)?;
        (0..N).try_for_each(|index| {
            soak.database.check(rows[index], min_versions[index], &values[index])
        })
    })?;
    let hits = pages * N as u64 - loads;
    ensure!(hits > 0 && loads > 0, "{hits} hits and {loads} loads prove nothing");
    Ok(format!("{hits} hits, {loads} loads"))
}

fn pages<const N: usize>(soak: &Soak, direct: bool) -> Result<String> {
    let client = soak.client(direct)?;
    let done = backend::<N>(soak, |rows, loads| {
        let mut load = |index: usize| {
            *loads += 1;
            Ok(soak.database.entry(rows[index]))
        };
        match &rows.map(Row::key)[..] {
            [key] => Ok(vec![client.get_or_load(key, || load(0))?]),
            keys => client.get_or_load_batch(keys, load),
        }
    })?;
    let status = client.status();
    ensure!((status == epg_cache_client::Status::Direct) == direct, "at the end it was {status}");
    Ok(done)
}

fn unary(soak: &Soak) -> Result<String> {
    let runtime = machine::runtime()?;
    let mut stub = runtime.block_on(CacheClient::connect(format!("http://{}", soak.grpc)))?;
    let mut read = async |row: Row, loads: &mut u64| {
        let key = Some(Key { page_id: 1, func_id: row.group() as u32, params: row.name().into() });
        let answer = stub.get(GetRequest { key: key.clone(), ..GetRequest::default() }).await?;
        let ticket = match answer.into_inner().result {
            Some(get_response::Result::Hit(hit)) => return Ok(hit.value.into()),
            Some(get_response::Result::Miss(miss)) => miss.ticket,
            other => bail!("it was answered {other:?}"),
        };
        *loads += 1;
        let (value, tags) = (soak.database.query(row), vec![format!("g{}", row.group())]);
        stub.put(PutRequest {
            key,
            value: value.clone().into(),
            ticket,
            tags,
            ..PutRequest::default()
        })
        .await?;
        Ok(value)
    };
    backend(soak, |[row], loads| Ok(vec![runtime.block_on(read(row, loads))?]))
}

fn connect(address: &str) -> Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

fn memcached(soak: &Soak) -> Result<String> {
    let mut socket = BufReader::new(connect(&soak.memcached)?);
    backend(soak, |[row], loads| {
        let mut line = String::new();
        socket.get_mut().write_all(format!("get {}\r\n", row.name()).as_bytes())?;
        socket.read_line(&mut line)?;
        if line == "END\r\n" {
            *loads += 1;
            let value = soak.database.query(row);
            let command = format!("set {} 0 0 {} noreply\r\n", row.name(), value.len());
            socket.get_mut().write_all(&[command.as_bytes(), &value, b"\r\n"].concat())?;
            return Ok(vec![value]);
        }
        let length = line
            .strip_prefix(&format!("VALUE {} 0 ", row.name()))
            .and_then(|length| length.trim().parse().ok());
        let (mut value, mut end) = (vec![0; length.context(line.clone())?], [0; 7]);
        socket.read_exact(&mut value)?;
        socket.read_exact(&mut end)?;
        ensure!(end == *b"\r\nEND\r\n", "a value had the wrong length");
        Ok(vec![value])
    })
}

fn imports(soak: &Soak) -> Result<String> {
    let client = soak.client(false)?;
    let changes = soak.repeat(Duration::from_millis(30), || {
        let (group, invalidation) = (rand::random_range(0..GROUPS), Invalidation::new());
        soak.database.change(group, || {
            Ok(client.invalidate(match rand::random_range(0..300) {
                0 => return Ok(client.invalidate_all()?),
                1 => invalidation.page(1),
                2 => invalidation.all_tables(),
                3..100 => invalidation.function(1, group as u32),
                100..200 => invalidation.table(format!("t{group}")),
                _ => invalidation.tag(format!("g{group}")),
            })?)
        })
    })?;
    Ok(format!("{changes} invalidations"))
}

fn monitor(soak: &Soak) -> Result<String> {
    let rounds = soak.repeat(Duration::from_millis(500), || {
        ["metrics", "overview.json"].iter().try_for_each(|path| {
            let (mut socket, mut answer) = (connect(&soak.http)?, String::new());
            socket.write_all(format!("GET /{path} HTTP/1.0\r\n\r\n").as_bytes())?;
            socket.read_to_string(&mut answer)?;
            ensure!(answer.starts_with("HTTP/1.0 200"), "/{path}: {answer}");
            Ok(())
        })
    })?;
    Ok(format!("{rounds} of each"))
}
