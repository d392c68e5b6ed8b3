//! Real processes and servers for tests and benchmarks. Each is stopped when its handle is dropped.
//!
//! - `process`: a child process whose output is captured.
//! - `database`: a temporary PostgreSQL, MariaDB, MySQL or SQLite database.
//! - `sql`: a blocking connection to any of those databases.
//! - `redis`: a single Redis server, a Sentinel group or a Cluster.
//! - `relay`: a TCP proxy that injects network faults.

mod database;
mod process;
mod redis;
mod relay;
mod sql;

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

pub use database::{Database, Kind, PASSWORD, free_port, server_command};
pub use process::Process;
pub use relay::Relay;
pub use rustix::process::Signal;
pub use sql::Sql;

pub use self::redis::{Redis, RedisServer, Topology};

/// A timeout that is long enough for a busy machine. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls `probe` until it returns a value. Panics after [`TIMEOUT`], naming `what`.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Polls `condition` until it is true. Panics after [`TIMEOUT`], naming `what`.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Sends an HTTP GET, and returns the whole response, including its status line and headers.
pub fn http_get(address: &str, target: &str) -> String {
    let (mut socket, mut response) =
        (TcpStream::connect(address).expect("a server"), String::new());
    socket.set_read_timeout(Some(TIMEOUT)).expect("a time above zero");
    let request = format!("GET {target} HTTP/1.0\r\nHost: localhost\r\n\r\n");
    socket.write_all(request.as_bytes()).expect("a server that reads");
    socket.read_to_string(&mut response).expect("an answer");
    response
}
