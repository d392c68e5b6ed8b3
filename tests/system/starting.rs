//! How the daemon starts and stops: its addresses, its options, and the clean-up of its segments.

use std::{fs, net::TcpListener, os::unix::fs::PermissionsExt, process::Command};

use epg_cache_proto::{GetRequest, Lease, get_response};

use crate::harness::*;

fn failure_message(command: &mut Command, code: i32) -> String {
    let mut process = Process::spawn(command);
    assert_eq!(process.wait().code(), Some(code));
    process.log()
}

#[test]
fn a_second_daemon_on_the_same_address_refuses_and_the_first_is_untouched() {
    for daemon in [Daemon::start("4M"), Daemon::start_on_tcp("4M")] {
        daemon.client().put(&key("a"), "rows").unwrap();
        let message = failure_message(&mut epg_cache(&["serve", "--listen", &daemon.address]), 4);
        assert!(message.contains(&daemon.address) && message.contains("in use"), "{message}");
        assert!(
            daemon.clients().iter().all(|client| client.get(&key("a")) == Ok(Some("rows".into())))
        );
    }
}

#[test]
fn a_regular_file_at_the_socket_path_is_not_removed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let address = format!("unix:{}", file.path().display());
    assert!(
        failure_message(&mut epg_cache(&["serve", "--listen", &address]), 4)
            .contains("not a socket")
    );
    assert!(file.path().is_file());
}

#[test]
fn the_segments_of_a_crash_are_removed_by_the_next_daemon() {
    let mut daemon = Daemon::start("4M");
    let old = daemon.segments();
    assert!(old.iter().all(|path| path.metadata().unwrap().permissions().mode() & 0o077 == 0));
    daemon.kill_and_restart("8M");
    wait_until("their removal", || old.iter().all(|path| !path.exists()));
}

#[tokio::test]
async fn sigterm_finishes_the_calls_and_removes_the_segments() {
    let mut daemon = Daemon::start("4M");
    let (segments, _idle, mut stub) = (daemon.segments(), daemon.clients(), daemon.stub().await);
    let get = GetRequest { lease_ms: 60_000, wait_ms: 60_000, ..wire_get("a") };
    stub.get(get.clone()).await.unwrap();
    let mut same_connection = stub.clone();
    let waiting = tokio::spawn(async move { stub.get(get).await });
    for _ in 0..5 {
        same_connection.get(wire_get("b")).await.unwrap();
    }
    daemon.process.signal(Signal::TERM);
    let result = waiting.await.unwrap().unwrap().into_inner().result;
    assert!(
        matches!(result, Some(get_response::Result::Miss(miss)) if miss.lease() == Lease::Unavailable)
    );

    let daemon = tokio::task::spawn_blocking(move || {
        assert!(daemon.process.wait().success());
        daemon
    });
    let daemon = daemon.await.unwrap();
    assert!(!daemon.process.log().contains("WARN"));
    assert!(segments.iter().all(|path| !path.exists()));
    assert!(!daemon.folder.path().join("cache.sock").exists());
}

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{feff}memory = '5mb'\r\nmax-value = '1k'\r\nlisten = ['127.0.0.1:0']\r\nhttp = 'off'\r\n";
    fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    for (variable, flags, memory) in
        [("", &[][..], "5 MiB"), ("6M", &[], "6 MiB"), ("6M", &["--memory", "7 MiB"], "7 MiB")]
    {
        let mut command = epg_cache(&["serve"]);
        command.args(flags).env("EPG_CACHE_CONFIG", file.path()).env("EPG_CACHE_MEMORY", variable);
        // Kubernetes sets these variables for a service named epg-cache.
        command
            .env("EPG_CACHE_PORT", "tcp://10.0.0.1:7411")
            .env("EPG_CACHE_SERVICE_HOST", "10.0.0.1");
        let line = Process::spawn(&mut command).wait_for_line("holding ");
        assert_eq!(line, format!("{memory} of memory, for values of up to 1 KiB"));
    }
}

#[test]
fn a_wrong_option_is_an_error_that_names_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "memroy = '64M'").unwrap();
    for (args, named) in [
        (["--memroy", "64M"], "--memroy"),
        (["--config", file.path().to_str().unwrap()], "memroy"),
        (["--config", "/no/such.toml"], "/no/such.toml"),
        (["--memory", "64"], "with a unit"),
        (["--memory", "plenty"], "not a size"),
        (["--max-value", "1G"], "--max-value"),
        (["--policy", "fifo"], "lru"),
    ] {
        let message = failure_message(
            epg_cache(&["serve", "--listen=127.0.0.1:0", "--http=off"]).args(args),
            2,
        );
        assert!(message.contains(named), "{message}");
    }
}

#[test]
fn the_probes_answer_and_only_a_chosen_http_port_must_be_free() {
    let mut command = epg_cache(&["serve", "--memory=4M", "--listen=127.0.0.1:0"]);
    // If this bind fails, another process has the default port, which serves the test equally well.
    let _taken = TcpListener::bind("127.0.0.1:7412");
    let mut without_http = Process::spawn(&mut command);
    without_http.wait_for_line("listening on ");
    assert!(without_http.log().contains("going on without HTTP"));
    assert!(failure_message(command.arg("--http=127.0.0.1:7412"), 4).contains("--http"));

    let mut daemon = Process::spawn(&mut epg_cache(&[
        "serve",
        "--memory=4M",
        "--listen=127.0.0.1:0",
        "--http=127.0.0.1:0",
    ]));
    let address = daemon.wait_for_line("probes are on ");
    for path in ["/healthz", "/readyz"] {
        let response = http_get(&address, path);
        assert!(response.starts_with("HTTP/1.0 200"), "{response}");
    }
}

#[test]
#[ignore = "needs the right to make a mount namespace"]
fn a_small_dev_shm_is_an_error_with_a_remedy_unless_no_size_is_given() {
    let in_container = |flags: &[&str]| {
        let mut command = Command::new("unshare");
        if !rustix::process::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        let script = r#"mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$@""#;
        command.args(["--mount", "sh", "-c", script, "sh", BINARY, "serve", "--http=off"]);
        command.arg("--listen=127.0.0.1:0").args(flags);
        command
    };
    let message = failure_message(&mut in_container(&["--memory=256MiB"]), 4);
    assert!(
        ["256 MiB", "64 MiB", "--shm-size"].iter().all(|part| message.contains(part)),
        "{message}"
    );
    assert!(Process::spawn(&mut in_container(&[])).wait_for_line("holding ").starts_with("32 MiB"));
}
