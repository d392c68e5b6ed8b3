//! The daemon keeps serving, and can still stop, when nothing reads its log.

use std::{
    io::{self, BufRead, BufReader, PipeWriter, Write},
    process::Child,
};

use epg_cache_client::Key;
use epg_cache_testkit::free_port;
use rustix::{
    io::ioctl_fionbio,
    process::{Pid, kill_process},
};
use tempfile::TempDir;

use crate::{harness::*, memcached::Connection};

#[test]
fn a_blocked_log_drops_lines_and_does_not_block_the_daemon() {
    let (folder, (mut log, stderr)) = (TempDir::new().unwrap(), io::pipe().unwrap());
    let (port, http) = (folder.path().join("port"), format!("127.0.0.1:{}", free_port()));
    let grpc = format!("127.0.0.1:{}", free_port());
    let fill = |mut pipe: &PipeWriter| {
        ioctl_fionbio(pipe, true).unwrap();
        while pipe.write(b"\n").is_ok() {}
        ioctl_fionbio(pipe, false).unwrap();
    };
    fill(&stderr);
    let mut command = epg_cache(&["serve", "--memory=8M", "--listen", &grpc, "--http", &http]);
    command.arg(format!("--memcached=unix:{}", port.display())).env("RUST_LOG", "trace");
    let mut daemon = KillOnDrop(command.stderr(stderr.try_clone().unwrap()).spawn().unwrap());
    Connection::to(&port).set("a", "1");
    let client = connect(&grpc, false);
    wait_until("lines to be dropped", || {
        assert_eq!(client.get(&Key::new(0, 0, "a")), Ok(Some("1".into())));
        // Only HTTP/2 logs enough.
        client.sync().unwrap();
        !http_get(&http, "/metrics").contains("epg_cache_log_lines_dropped_total 0\n")
    });
    drop(client);

    let mut lines = BufReader::new(&mut log).lines();
    assert!(lines.any(|line| line.unwrap().contains("log lines were dropped")));
    fill(&stderr);
    kill_process(Pid::from_child(&daemon.0), Signal::TERM).unwrap();
    assert!(wait_for("the daemon to stop", || daemon.0.try_wait().unwrap()).success());
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
