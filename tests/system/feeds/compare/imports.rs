//! Which entries each kind of import keeps.

use std::fs;

use epg_cache_client::Invalidation;

use super::*;
use crate::memcached::Connection;

for_each_database!(
    every_kind_of_import_keeps_the_entries_whose_rows_are_the_same,
    entries_miss_during_an_import_of_many_transactions_and_then_come_back,
    a_table_may_be_dropped_and_created_again_but_an_invalidation_meanwhile_counts,
);

/// Each way to replace the guide, given the values of its rows.
fn importers(kind: Kind) -> Vec<fn(&str) -> String> {
    let mut importers: Vec<fn(&str) -> String> =
        vec![|rows| format!("BEGIN; DELETE FROM slot; INSERT INTO slot VALUES {rows}; COMMIT")];
    fn swap(rows: &str, rename: &str) -> String {
        let fill = format!("CREATE TABLE next {SLOT_COLUMNS}; INSERT INTO next VALUES {rows}");
        format!("{fill}; {rename}; DROP TABLE old")
    }
    importers.extend::<[fn(&str) -> String; 2]>(match kind {
        Kind::Postgres => [
            |rows| {
                let lines = rows.replace("), (", "\\n").replace(['(', ')', ' ', '\''], "");
                format!("BEGIN; TRUNCATE slot; COPY slot FROM PROGRAM 'printf \"{lines}\"' CSV; COMMIT")
            },
            |rows| swap(rows, "ALTER TABLE next OWNER TO tv; ALTER TABLE slot RENAME TO old; ALTER TABLE next RENAME TO slot"),
        ],
        Kind::MariaDb | Kind::MySql => [
            |rows| format!("TRUNCATE slot; INSERT INTO slot VALUES {rows}"),
            |rows| swap(rows, "RENAME TABLE slot TO old, next TO slot"),
        ],
        Kind::Sqlite | Kind::SqliteWal => [
            |rows| format!("DELETE FROM slot; VACUUM; INSERT INTO slot VALUES {rows}"),
            |rows| swap(rows, "ALTER TABLE slot RENAME TO old; ALTER TABLE next RENAME TO slot"),
        ],
    });
    importers
}

fn every_kind_of_import_keeps_the_entries_whose_rows_are_the_same(kind: Kind) {
    let mut site = Site::comparing(kind);
    site.sql = site.database.connect_as_root();
    assert_eq!(site.feed().warnings, NONE);
    if kind != Kind::Postgres {
        site.fill();
        site.sql.run(&format!("REPLACE INTO slot VALUES {}", values(NEXT_GUIDE, 0)));
        site.assert_keeps(&UNCHANGED, "REPLACE");
        site.sql.run(&format!("REPLACE INTO slot VALUES {}", values(GUIDE, 0)));
    }
    let mut guides = [GUIDE, NEXT_GUIDE];
    for (number, import) in (1..).zip(importers(kind)) {
        site.fill();
        site.sql.run(&import(&values(guides[0], 2 * number)));
        site.assert_keeps(&names(), &import("the same rows"));
        guides.reverse();
        site.sql.run(&import(&values(guides[0], 2 * number + 1)));
        site.assert_keeps(&UNCHANGED, &import("other rows"));
    }
    assert_eq!(site.feed().problem, "");
}

fn entries_miss_during_an_import_of_many_transactions_and_then_come_back(kind: Kind) {
    let mut site = Site::comparing(kind);
    site.fill();
    site.sql.run("DELETE FROM slot");
    site.sync();
    assert_eq!(site.cached(&names()), NONE);
    site.assert_keeps(&[], "an empty table");
    for row in values(NEXT_GUIDE, 1).split_inclusive("),") {
        site.commit(&format!("INSERT INTO slot VALUES {}", row.trim_end_matches(',')));
    }
    site.assert_keeps(&UNCHANGED, "the last transaction");
    let stats = site.cache.stats().unwrap();
    let imports = || stats.imports.iter().filter(|import| import.table.ends_with(".slot"));
    let kept = imports().map(|import| import.kept_entries).sum::<u64>();
    let table = stats.tables.iter().find(|table| table.name.ends_with(".slot")).unwrap();
    assert!(kept > 4 && (table.kept_entries, stats.total.revalidated) == (kept, kept), "{stats:?}");
    assert!(imports().any(|import| import.dropped_entries >= 2) && stats.feeds[0].scans > 2);
}

fn a_table_may_be_dropped_and_created_again_but_an_invalidation_meanwhile_counts(kind: Kind) {
    let mut site = Site::comparing(kind);
    let create =
        format!("CREATE TABLE slot {SLOT_COLUMNS}; INSERT INTO slot VALUES {}", values(GUIDE, 1));
    for (name, expected) in [("elsewhere", &names()[..]), ("slot", &[])] {
        site.fill();
        site.commit("DROP TABLE slot");
        site.cache.invalidate(Invalidation::new().table(name)).unwrap();
        site.sql.run(&create);
        site.assert_keeps(expected, name);
    }
}

#[test]
fn an_old_value_does_not_come_back_after_a_memcached_client_has_tried_to_change_it() {
    let database = guide_tables(Kind::SqliteWal);
    let port = database.path("port");
    let flag =
        config_flag(&database, &format!("{CONFIG}[[key-rule]]\nprefix = 'k'\ntables = 'station'"));
    let mut site =
        Site::with_flags(database, &[&flag, &format!("--memcached=unix:{}", port.display())]);
    site.fill();
    let (mut backend, keys) = (Connection::to(&port), ["k0", "k1", "k2", "k3", "k4", "k5", "k6"]);
    keys.iter().for_each(|name| backend.set(name, "1"));
    site.sync();
    site.commit("DELETE FROM station");
    assert_eq!(backend.get("k1"), None);
    site.commit("INSERT INTO station VALUES ('two')");
    backend.set("k1", "overtaken");
    let stores = [
        backend.store("replace", "k2", "2"),
        backend.store("append", "k3", "2"),
        backend.cas("k4", b"2", "7"),
    ];
    assert_eq!(stores, ["NOT_STORED", "NOT_STORED", "NOT_FOUND"]);
    for command in ["touch k0 500", "incr k5 1", "touch k6 -1"] {
        assert_eq!(backend.ask(command), "NOT_FOUND");
    }
    site.commit("UPDATE station SET name = 'one'");
    wait_until("a hit", || backend.get("k0").is_some());
    assert!(keys[1..].iter().all(|name| backend.get(name).is_none()));
}

#[test]
fn a_replaced_sqlite_file_keeps_the_entries_with_or_without_a_hook() {
    for has_hook in [true, false] {
        let database = guide_tables(Kind::Sqlite);
        let flag = config_flag(&database, CONFIG);
        let mut site = match has_hook {
            true => Site::with_config(database, CONFIG),
            false => Site::with_flags(database, &[&flag]),
        };
        site.fill();
        site.cache.put(&key("visits"), Entry::new("").rows(channel(1)).table("visit")).unwrap();
        site.sync();
        let next = guide_tables(Kind::Sqlite);
        next.connect().run(&delete_and_insert(NEXT_GUIDE, 1));
        fs::rename(next.path("tv.db"), site.database.path("tv.db")).unwrap();
        site.sql = site.database.connect();
        site.assert_keeps(&UNCHANGED, "a new file");
        assert_eq!((site.cached(&["visits"]), site.feed().warnings), (vec![], vec![]));
    }
}

#[test]
fn entries_from_the_memcached_port_and_the_command_line_are_kept_unless_they_were_invalidated() {
    let database = guide_tables(Kind::SqliteWal);
    let port = database.path("port");
    let rule = "[[key-rule]]\nprefix = 'grid:{channel_id}'\ntables = 'slot'";
    let flag = config_flag(&database, &format!("{CONFIG}{rule}"));
    let mut site =
        Site::with_flags(database, &[&flag, &format!("--memcached=unix:{}", port.display())]);
    site.fill();
    let (mut backend, keys) = (Connection::to(&port), ["grid:1", "grid:2", "grid:3"]);
    for name in keys {
        assert_eq!(backend.get(name), None);
        backend.set(name, "rows");
    }
    let cas_id = backend.gets("grid:1").unwrap().1;
    assert_eq!(backend.ask("touch grid:1 500"), "TOUCHED");
    succeeds(site.daemon.run(&["put", "1", "2", "command", "--table=station"], b"rows"));
    site.sync();
    site.commit(&delete_and_insert(NEXT_GUIDE, 1));
    backend.ask("delete grid:3");
    site.cache.invalidate(Invalidation::new().rows(channel(1).during_unix_ms(0, 1))).unwrap();
    site.assert_keeps(&["2 morning", "morning", "join"], "an invalidation");
    assert_eq!(
        (keys.map(|name| backend.get(name).is_some()), site.is_cached("command")),
        ([false; 3], true)
    );

    backend.set("grid:1", "rows");
    let (_, new_cas_id) = backend.gets("grid:1").unwrap();
    site.sync();
    assert_eq!(backend.ask("touch grid:1 500"), "TOUCHED");
    site.commit(&delete_and_insert(GUIDE, 2));
    let kept = wait_for("a hit", || backend.gets("grid:1"));
    assert!(kept == (b"rows".into(), new_cas_id) && kept.1 != cas_id);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_name_that_stands_for_a_table_in_each_schema_is_compared_in_all_of_them() {
    let database = guide_tables(Kind::Postgres);
    database
        .connect()
        .run(&format!("CREATE SCHEMA tenant; CREATE TABLE tenant.slot {SLOT_COLUMNS}"));
    let mut site = Site::with_config(database, CONFIG);
    site.fill();
    site.sql.run(&delete_and_insert(GUIDE, 1));
    site.assert_keeps(&names(), "the same rows");
    let moved = "DELETE FROM slot WHERE title = 'd' RETURNING *";
    site.sql.run(&format!("WITH moved AS ({moved}) INSERT INTO tenant.slot TABLE moved"));
    site.assert_keeps(&UNCHANGED, "a row that has moved to the other schema");
}
