//! Invalidations, the command line and key rules, on a daemon that follows no database.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
};

use epg_cache_client::{Error, Invalidation};
use tempfile::TempDir;

use super::*;

fn config_file(config: &str) -> (TempDir, String) {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("cache.toml"), config).unwrap();
    let flag = format!("--config={}/cache.toml", folder.path().display());
    (folder, flag)
}

#[test]
fn an_invalidation_acts_as_a_change_to_its_rows_would() {
    let daemon = Daemon::start_with("8M", &[&config_file(CONFIG).1]);
    let entries = [
        ("1 early", Entry::new("").rows(during(channel(1), 0, 3))),
        ("1 late", Entry::new("").rows(during(channel(1), 18, 21))),
        ("2", Entry::new("").rows(channel(2))),
        (
            "source, early",
            Entry::new("").rows(during(Rows::of("slot").matching("source_id", [9]), 0, 3)),
        ),
        ("table", Entry::new("").table("slot")),
        ("other table", Entry::new("").table("series")),
    ];
    for cache in daemon.clients() {
        for (rows, expected) in [
            (channel("01"), &["1 early", "1 late", "source, early", "table"][..]),
            (during(channel(1), 23, 24), &["1 late", "table"]),
            (during(Rows::of("slot"), 5, 5), &["1 early", "2", "source, early", "table"]),
        ] {
            for (name, entry) in &entries {
                assert_eq!(cache.put(&key(name), entry.clone()), Ok(PutOutcome::Stored));
            }
            cache.invalidate(Invalidation::new().rows(rows)).unwrap();
            let dropped = entries
                .iter()
                .map(|&(name, _)| name)
                .filter(|name| cache.get(&key(name)) == Ok(None));
            assert_eq!(Vec::from_iter(dropped), expected);
        }
    }
}

#[test]
fn rows_that_are_malformed_or_not_configured_are_refused_and_change_nothing() {
    let config = format!("{CONFIG}[[table]]\nname = 'series'\nscope-columns = 'id'");
    let daemon = Daemon::start_with("8M", &[&config_file(&config).1]);
    let cache = daemon.client();
    assert_eq!(cache.table_configs()[0].scope_columns, ["channel_id", "source_id"]);
    cache.put(&key("kept"), "rows").unwrap();
    for (rows, is_malformed, expected) in [
        (
            Rows::of("slot").matching("title", ["a"]),
            false,
            r#""title" is not among the scope-columns"#,
        ),
        (Rows::of("channel").matching("id", [1]), false, "no [[table]]"),
        (during(Rows::of("series"), 0, 1), false, "no time-columns"),
        (Rows::of("slot"), true, "neither a column nor a window"),
        (Rows::of("slot").matching("channel_id", [0; 0]), true, "no value"),
        (Rows::of("slot").matching("channel_id", 0..1025), true, "the limit is 1024"),
        (channel("x".repeat(256)), true, "the limit is 255"),
        (during(channel(1), 2, 1), true, "ends before it starts"),
    ] {
        let put = cache.put(&key("kept"), Entry::new("other").rows(rows.clone())).unwrap_err();
        for error in [put, cache.invalidate(Invalidation::new().rows(rows)).unwrap_err()] {
            assert_eq!(matches!(error, Error::Invalid(_)), is_malformed, "{error}");
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
    assert_eq!(cache.get(&key("kept")), Ok(Some(b"rows".into())));
}

#[test]
fn bystanders_outlive_a_hundred_thousand_other_tags_and_rows() {
    let daemon = Daemon::start_with("8M", &[&config_file(CONFIG).1]);
    let [cache, remote] = daemon.clients();
    let entry = |id: usize| Entry::new("rows").tag(id.to_string()).rows(channel(id));
    (0..500).for_each(|id| _ = cache.put(&key(&id.to_string()), entry(id)).unwrap());
    let by_tags = |ids: std::ops::Range<usize>| {
        ids.map(|id| id.to_string()).fold(Invalidation::new(), Invalidation::tag)
    };
    let by_rows = |ids: std::ops::Range<usize>| {
        Invalidation::new().rows(Rows::of("slot").matching("channel_id", ids))
    };
    for (first, invalidation) in [(400, &by_tags as &dyn Fn(_) -> _), (300, &by_rows)] {
        for start in (first..first + 100_000).step_by(1000) {
            cache.invalidate(invalidation(start..start + 1000)).unwrap();
        }
        for id in 0..500 {
            let client = if id % 2 == 0 { &cache } else { &remote };
            assert_eq!(client.get(&key(&id.to_string())).unwrap().is_some(), id < first, "{id}");
        }
    }
}

#[test]
fn the_commands_take_rows() {
    let daemon = Daemon::start_with("8M", &[&config_file(CONFIG).1]);
    for (name, rows) in [
        ("a", "slot.channel_id=1,2@2026-12-25T00:00Z..2026-12-25T03:00Z"),
        ("b", "slot.channel_id=3"),
    ] {
        succeeds(daemon.run(&["put", "1", "2", name, "--rows", rows], b"rows"));
    }
    let cached =
        || ["a", "b"].map(|name| daemon.run(&["get", "1", "2", name], b"").status.success());
    succeeds(daemon.run(&["invalidate", "--rows", &format!("slot.channel_id=2@{}..", at(6))], b""));
    assert_eq!(cached(), [true, true]);
    succeeds(daemon.run(&["invalidate", "--rows", "slot.channel_id=2"], b""));
    assert_eq!(cached(), [false, true]);
    let refused = daemon.run(&["invalidate", "--rows", "slot.title=a"], b"");
    assert!(refused.status.code() == Some(4) && text(&refused.stderr).contains("scope-columns"));
}

#[test]
fn a_key_rule_takes_its_rows_from_the_key() {
    let rules = "[[key-rule]]\nprefix = 'grid:{channel_id}:'\ntables = ['slot', 'series']
        [[memcached-rule]]\nprefix = '{app}:'\ntables = 'series'";
    let (folder, flag) = config_file(&format!("{CONFIG}{rules}"));
    let socket = folder.path().join("memcached.sock");
    let daemon =
        Daemon::start_with("8M", &[&flag, &format!("--memcached=unix:{}", socket.display())]);
    let mut stream = BufReader::new(UnixStream::connect(socket).unwrap());
    let mut reply_to = |command: String| {
        stream.get_mut().write_all(command.as_bytes()).unwrap();
        (&mut stream).lines().next().unwrap().unwrap()
    };
    let names = ["grid:1:monday", "grid:2:monday", "{app}:a", "other:a"];
    for (invalidation, expected) in [
        (Invalidation::new().rows(channel(1)), &["grid:2:monday", "{app}:a"][..]),
        (Invalidation::new().table("series"), &[]),
    ] {
        for name in names {
            assert_eq!(reply_to(format!("set {name} 0 0 1\r\nx\r\n")), "STORED");
        }
        daemon.client().invalidate(invalidation).unwrap();
        let kept =
            names.into_iter().filter(|name| reply_to(format!("touch {name} 0\r\n")) == "TOUCHED");
        assert_eq!(Vec::from_iter(kept), expected);
    }
}

#[test]
fn a_mistake_in_a_table_or_a_placeholder_is_named() {
    let table = |settings: &str| format!("[[table]]\nname = 'slot'\n{settings}");
    let rule =
        |prefix: &str| format!("{CONFIG}[[key-rule]]\nprefix = '{prefix}'\ntables = 'slot'\n");
    for (config, expected) in [
        (table(""), "needs scope-columns"),
        (table("scope-column = 'a'"), "`scope-columns`"),
        (table("scope-columns = 'a, b'"), "not a column's name"),
        (table("scope-columns = ['a', 'A']"), "twice"),
        (table("time-columns = ['a', 'b', 'c']"), "a start and a stop"),
        (table("time-columns = 'a'\ntime-step = '90s'"), "whole number of minutes"),
        (table("time-columns = 'a'\ntime-zone = 'Europe/Paris'"), "not a fixed time zone"),
        (CONFIG.repeat(2), "there are two"),
        (rule("grid:{chanel_id}:"), r#""chanel_id" among its scope-columns"#),
        (rule("{channel_id}:{source_id}"), "only one placeholder"),
        (
            rule("{channel_id}:") + "[[memcached-rule]]\nprefix = '{source_id}:'\ntables = 'slot'",
            "there are two",
        ),
    ] {
        let (code, message) = failed_start(&[&config_file(&config).1]);
        assert!(code == Some(2) && message.contains(expected), "{message}");
    }
}
