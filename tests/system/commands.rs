//! The command-line tools, tested as a script sees them: by their output and exit codes.

use std::{fs, process::Output};

use crate::harness::*;

fn exit_code(output: Output) -> i32 {
    output.status.code().unwrap()
}

#[test]
fn get_prints_exactly_what_put_read() {
    let daemon = Daemon::start_on_tcp("64M");
    let file = daemon.folder.path().join("value");
    for value in [vec![], b"no line end".to_vec(), pattern(5 << 20)] {
        fs::write(&file, &value).unwrap();
        assert_eq!(exit_code(daemon.run(&["put", "1", "2", "频道=1"], &value)), 0);
        assert_eq!(exit_code(daemon.run(&["put", "1", "2", "", file.to_str().unwrap()], b"")), 0);
        for params in ["频道=1", ""] {
            let output = daemon.run(&["get", "1", "2", params], b"");
            assert!(output.status.success() && output.stdout == value && output.stderr.is_empty());
        }
    }
}

#[test]
fn each_invalidation_drops_what_it_names_and_no_more() {
    let daemon = Daemon::start("4M");
    let entries: [&[&str]; 3] = [
        &["1", "1", "a", "--table", "channel", "--tag", "sport"],
        &["1", "2", "b", "--table", "programme"],
        &["2", "1", "c", "--ignore-database", "--ttl", "1h"],
    ];
    for (flags, misses) in [
        ("--all", [1, 1, 1]),
        ("--all-tables", [1, 1, 0]),
        ("--page 2", [0, 0, 1]),
        ("--function 1 2", [0, 1, 0]),
        ("--table channel", [1, 0, 0]),
        ("--tag news --tag sport --page 2", [1, 0, 1]),
        ("--key 1 2 b --key 2 1 c", [0, 1, 1]),
    ] {
        assert!(
            entries
                .iter()
                .all(|entry| exit_code(daemon.run(&[&["put"], *entry].concat(), b"")) == 0)
        );
        let args: Vec<_> = ["invalidate"].into_iter().chain(flags.split(' ')).collect();
        assert_eq!(exit_code(daemon.run(&args, b"")), 0);
        assert_eq!(
            entries.map(|entry| exit_code(daemon.run(&[&["get"], &entry[..3]].concat(), b""))),
            misses,
            "{flags}"
        );
    }
}

#[test]
fn exit_codes_tell_a_miss_from_bad_input_and_from_an_absent_daemon() {
    let mut daemon = Daemon::start("4M");
    let run = |daemon: &Daemon, line: &str| {
        exit_code(daemon.run(&line.split(' ').collect::<Vec<_>>(), b""))
    };
    assert_eq!((run(&daemon, "sync"), run(&daemon, "get 1 2 a")), (0, 1));
    for line in [
        "invalidate",
        "invalidate --key x 1 a",
        "invalidate --tag=",
        "get x 1 a",
        "put 1 2 a /no/file",
        "put 1 2 a --ttl 0",
        "sync --server 7411",
        // This is a client's flag. `serve` must reject it, or an operator could believe that it
        // protects the daemon.
        "serve --token-file tokens",
    ] {
        assert_eq!(run(&daemon, line), 2, "{line}");
    }
    assert_eq!(exit_code(daemon.run(&["put", "1", "2", "a"], &pattern(1 << 20))), 2);

    let all = ["get 1 2 a", "put 1 2 a", "invalidate --all", "sync", "stats"];
    daemon.process.freeze();
    assert_eq!(all.map(|line| run(&daemon, &format!("{line} --timeout 200ms"))), [3; 5]);
    daemon.process.kill();
    assert_eq!(all.map(|line| run(&daemon, line)), [3; 5]);
    assert!(text(&daemon.run(&["sync"], b"").stderr).contains(&daemon.address));
}

#[test]
fn stats_show_direct_hits_as_a_table_as_json_and_as_they_change() {
    let daemon = Daemon::start("4M");
    let client = daemon.client();
    for _ in 0..4 {
        client.get_or_load(&key("a"), || loaded("rows")).unwrap();
        client.wait_for_puts();
    }
    let table = daemon.run(&["stats"], b"").stdout;
    let row = text(&table).lines().find(|line| line.trim_start().starts_with("1 ")).unwrap();
    assert_eq!(
        row.split_whitespace().collect::<Vec<_>>().join(" "),
        "1 2 1 5 B 75.0% 3 3 1 1 0 0 0 0"
    );

    let json: serde_json::Value =
        serde_json::from_slice(&daemon.run(&["stats", "--json"], b"").stdout).unwrap();
    assert_eq!(json["functions"][0]["usage"]["direct_hits"], 3);
    assert_eq!(json["memory"]["capacity_bytes"], 4 << 20);

    let mut watch = Process::spawn(&mut epg_cache(&[
        "stats",
        "--watch",
        "--json",
        "--server",
        &daemon.address,
    ]));
    watch.wait_for_line("\"direct_hits\":3");
    client.get(&key("a")).unwrap();
    watch.wait_for_line("\"direct_hits\":4");
}
