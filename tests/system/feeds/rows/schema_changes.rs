//! Columns and tables that change under the hook, and mistakes in the config file.

use epg_cache_client::Error;

use super::*;

for_each_database!(
    a_column_that_is_renamed_or_dropped_fails_no_write_and_leaves_nothing_stale,
    a_column_that_does_not_exist_stops_the_daemon_and_the_hook_command,
    a_table_that_is_swapped_for_one_with_other_columns_first_stays_fresh,
);

fn a_column_that_is_renamed_or_dropped_fails_no_write_and_leaves_nothing_stale(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    let swap = "ALTER TABLE slot RENAME COLUMN channel_id TO old_id;
        ALTER TABLE slot RENAME COLUMN source_id TO channel_id;
        ALTER TABLE slot RENAME COLUMN old_id TO source_id";
    assert_eq!(site.dropped(&two_channels(), swap), ["1", "2"]);
    let dropped = site
        .dropped(&two_channels(), "INSERT INTO slot (id, channel_id, source_id) VALUES (1, 1, 2)");
    assert!(dropped.contains(&"1"));
    succeeds(hook(&site.database.url(), &["install", &config_flag(&site.database, CONFIG)]));
    site.sync();

    assert_eq!(
        site.dropped(&two_channels(), "ALTER TABLE slot DROP COLUMN channel_id"),
        ["1", "2"]
    );
    for sql in
        ["INSERT INTO slot (id) VALUES (2)", "UPDATE slot SET title = 'new'", "DELETE FROM slot"]
    {
        assert_eq!(site.survivors(&["slot", "series"], sql), ["series"]);
    }
    let error = site.cache.put(&key("a"), Entry::new("rows").rows(channel(1))).unwrap_err();
    assert!(
        matches!(&error, Error::Refused(why) if why.contains(r#"no column "channel_id""#)),
        "{error}"
    );
    assert!(site.feed().problem.contains(r#"no column "channel_id""#));
}

fn a_column_that_does_not_exist_stops_the_daemon_and_the_hook_command(kind: Kind) {
    let database = slot_database(kind);
    let url = database.url();
    let mut cases = vec![("scope-columns = 'chanel_id'", r#"no column "chanel_id""#)];
    if !is_sqlite(kind) {
        database.connect().run("ALTER TABLE slot ADD rating FLOAT");
        cases.push(("scope-columns = 'rating'", "cannot be a scope column"));
        cases.push(("time-columns = 'title'", "cannot be a time column"));
    }
    succeeds(hook(&url, &["install"]));
    for (columns, expected) in cases {
        let flag = config_flag(&database, &format!("[[table]]\nname = 'slot'\n{columns}"));
        let (code, message) = failed_start(&["--database", &url, &flag]);
        assert!(code == Some(4) && message.contains(expected), "{message}");
        if !matches!(kind, Kind::MariaDb | Kind::MySql) {
            let output = hook(&url, &["install", &flag]);
            assert!(output.status.code() == Some(2) && text(&output.stderr).contains(expected));
        }
    }
    let site = Site::with_config(database, "[[table]]\nname = 'slots'\nscope-columns = 'id'");
    assert_eq!(
        site.feed().warnings,
        [r#"the [[table]] "slots" matches no watched table at present"#]
    );
}

fn a_table_that_is_swapped_for_one_with_other_columns_first_stays_fresh(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    let swap = "CREATE TABLE slot_new (stop BIGINT, start BIGINT, source_id INT, channel_id INT);
        ALTER TABLE slot RENAME TO slot_old; ALTER TABLE slot_new RENAME TO slot; DROP TABLE slot_old";
    assert_eq!(site.dropped(&two_channels(), swap), ["1", "2"]);
    let insert = "INSERT INTO slot VALUES (0, 0, 2, 1)";
    if is_sqlite(kind) {
        assert!(site.feed().warnings.concat().contains("no working triggers on main.slot"));
        assert_eq!(site.dropped(&two_channels(), insert), ["1", "2"]);
        succeeds(hook(&site.database.url(), &["install", &config_flag(&site.database, CONFIG)]));
        site.sync();
    }
    wait_until("the triggers", || site.feed().healthy && site.feed().warnings.is_empty());
    assert_eq!(site.dropped(&two_channels(), insert), ["1"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hook_with_no_rows_or_other_columns_drops_more_and_brings_a_warning() {
    for kind in [Kind::Postgres, Kind::SqliteWal] {
        let mut site = Site::with_config(slot_database(kind), CONFIG);
        let entries = [
            ("1", during(channel(1), 18, 21)),
            ("2", channel(2)),
            ("source 2", Rows::of("slot").matching("source_id", [2])),
        ];
        for (id, hook_config, expected) in [
            (1, "", &["1", "2", "source 2"][..]),
            (
                2,
                "[[table]]\nname = 'slot'\nscope-columns = 'channel_id'\ntime-columns = 'stop'",
                &["1", "source 2"],
            ),
        ] {
            succeeds(hook(
                &site.database.url(),
                &["install", &config_flag(&site.database, hook_config)],
            ));
            site.sync();
            assert!(site.feed().warnings.concat().contains("hook install --config"));
            assert_eq!(
                site.dropped(&entries, &format!("INSERT INTO slot VALUES {}", slot(id, 1, 1))),
                expected
            );
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_missing_row_trigger_hides_no_statement_of_a_transaction() {
    let database = slot_database(Kind::Postgres);
    let flag = config_flag(&database, CONFIG);
    succeeds(hook(&database.url(), &["install", &flag]));
    let password = epg_cache_testkit::PASSWORD;
    database.connect_as_root().run(&format!("CREATE ROLE reader LOGIN PASSWORD '{password}'"));
    let url = database.url().replace("//tv:", "//reader:");
    let mut site =
        Site::with_daemon(Daemon::start_with("8M", &["--database", &url, &flag]), database);
    let write = |id| {
        format!(
            "BEGIN; INSERT INTO slot VALUES {}; UPDATE slot SET channel_id = 2; COMMIT",
            slot(id, 3, 1)
        )
    };
    let unnoticed = format!("DROP TRIGGER epg_cache_by_row_update ON slot; {}", write(1));
    assert_eq!(site.dropped(&two_channels(), &unnoticed), ["1", "2"]);
    assert_eq!(site.dropped(&two_channels(), &write(2)), ["1", "2"]);

    succeeds(hook(&site.database.url(), &["uninstall"]));
    assert_eq!(site.sql.read("SELECT proname FROM pg_proc WHERE proname LIKE 'epg%'"), "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn names_and_values_of_any_kind_stay_text_in_the_hook() {
    for kind in [Kind::Postgres, Kind::Sqlite] {
        let (database, table, column) =
            (Database::start(kind), r#""it's ""TV""""#, r#""$rows$ \ 'item' %s""#);
        database.connect().run(&format!("CREATE TABLE {table} ({column} TEXT, item BIGINT)"));
        let config = format!(
            "[[table]]\nname = {table:?}\nscope-columns = {column:?}\ntime-columns = 'item'"
        );
        let mut site = Site::with_config(database, &config);
        let entries =
            [r#"'"],\"#, "other"].map(|value| (value, Rows::of(table).matching(column, [value])));
        assert_eq!(
            site.dropped(&entries, &format!(r#"INSERT INTO {table} VALUES ('''"],\', 0)"#)),
            [entries[0].0]
        );
        let too_long = format!("INSERT INTO {table} VALUES ('{}', 0)", "x".repeat(9000));
        assert_eq!(site.dropped(&entries, &too_long).len(), 2);
    }
}
