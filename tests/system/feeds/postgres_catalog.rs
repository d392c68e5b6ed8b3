//! PostgreSQL: catalog objects other than the tables that the hook was installed on, such as new
//! tables, views, functions and other schemas.

use epg_cache_client::Invalidation;

use super::*;

const RATINGS: &str = "SELECT count(*) FROM rating";

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hook_for_a_whole_schema_covers_its_new_tables() {
    let mut site = Site::start(Kind::Postgres);
    site.sql.run("CREATE TABLE rating (stars INT)");
    // The daemon may or may not have seen the new table yet.
    for rows in ["0", "1"] {
        assert_eq!(site.query(RATINGS, &[]), rows);
        site.commit("INSERT INTO rating VALUES (5)");
    }
    site.wait_for_health();
    assert_eq!(site.survivors(&["rating", "channel", ""], "DELETE FROM rating"), ["channel"]);
    assert_eq!(site.feed().warnings, [""; 0]);

    succeeds(hook(&site.database.url(), &["uninstall", "--table=rating"]));
    site.commit("CREATE TABLE genre ()");
    site.wait_for_health();
    assert!(site.put("rating").is_err() && site.put("genre") == Ok(PutOutcome::Stored));
    assert!(!site.daemon.process.log().contains("not watched:"));

    site.commit(
        "CREATE SCHEMA other CREATE TABLE slot (day INT) PARTITION BY LIST (day);
        CREATE TABLE monday PARTITION OF other.slot FOR VALUES IN (1)",
    );
    site.wait_for_health();
    assert_eq!(site.survivors(&["genre", ""], "INSERT INTO other.slot VALUES (1)"), ["genre"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_table_that_the_daemon_may_not_watch_stops_entries_that_name_no_table() {
    let database = guide_database(Kind::Postgres, &[]);
    let mut site = Site::with_read_only_user(database);
    assert_eq!(site.survivors(&["channel", ""], "CREATE TABLE rating (stars INT)"), ["channel"]);
    let expected = [PutOutcome::Suspended, PutOutcome::Suspended, PutOutcome::Stored].map(Ok);
    assert_eq!(["", "rating", "channel"].map(|table| site.put(table)), expected);
    let problem = site.feed().problem;
    assert!(
        ["public.rating", "no table", "hook install"].iter().all(|part| problem.contains(part)),
        "{problem}"
    );

    // Instead of running `hook install`, an admin can give the daemon's user the right to add the
    // trigger.
    site.database.connect_as_root().run("GRANT tv TO reader");
    site.wait_for_health();
    assert_eq!(site.survivors(&["channel", ""], "INSERT INTO rating VALUES (1)"), ["channel"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tables_that_a_list_or_an_old_hook_leaves_out_are_warned_of() {
    let mut site = Site::start(Kind::Postgres);
    let old_format =
        r#"{"watched":[["public","channel"],["public","programme"],["public","showing"]]}"#;
    site.commit(&format!("COMMENT ON FUNCTION epg_cache_notify() IS '{old_format}'"));
    assert_eq!(site.feed().warnings, [""; 0]);
    site.commit("CREATE TABLE rating (); CREATE SCHEMA tenant CREATE TABLE programme ()");
    let (feed, warning) = (site.feed(), "not watched: tenant.programme, public.rating;");
    assert!(feed.healthy && feed.warnings[0].starts_with(warning), "{feed:?}");
    assert!(text(&site.daemon.run(&["stats"], b"").stdout).contains(warning));
    assert_eq!(site.daemon.process.log().matches(warning).count(), 1);
    assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM programme"), ["channel"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_materialized_view_can_be_named_and_its_refresh_is_heard() {
    const TONIGHT: &str = "SELECT title FROM tonight WHERE id = 1";
    let mut site = Site::start(Kind::Postgres);
    site.commit("CREATE MATERIALIZED VIEW tonight AS SELECT * FROM programme; CREATE UNIQUE INDEX ON tonight (id)");
    let output = hook(&site.database.url(), &["install", "--table=tonight"]);
    assert!(output.status.success() && text(&output.stderr).contains("watched with no hook"));
    site.sync();
    for (title, how) in [("v2", ""), ("v3", "CONCURRENTLY"), ("v4", "CONCURRENTLY")] {
        let update = format!("UPDATE programme SET title = '{title}'");
        assert_eq!(site.survivors(&["tonight", "programme"], &update), ["tonight"]);
        assert_ne!(site.query_and_assert_cached(TONIGHT, &["tonight"]), title);
        let refresh = format!("REFRESH MATERIALIZED VIEW {how} tonight");
        assert_eq!(site.survivors(&["tonight", "programme", ""], &refresh), ["programme"]);
        assert_eq!(site.query_and_assert_cached(TONIGHT, &["tonight"]), title);
    }
    assert!(site.feed().healthy);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_definition_of_a_view_or_a_function_drops_everything() {
    let mut site = Site::start(Kind::Postgres);
    let definitions = |number: u32| {
        [
            format!(
                "CREATE OR REPLACE VIEW tonight AS SELECT * FROM programme WHERE id = {number}"
            ),
            format!("CREATE OR REPLACE FUNCTION rating() RETURNS int RETURN {number}"),
        ]
    };
    assert_eq!(site.survivors(&["programme"], &definitions(1).join(";")), ["programme"]);
    site.commit("CREATE SCHEMA api CREATE VIEW today AS SELECT * FROM public.programme");
    let others = [
        "ALTER VIEW tonight RENAME TO old",
        "ALTER SCHEMA api RENAME TO retired",
        "CREATE FUNCTION rating(int) RETURNS int RETURN 3",
    ];
    for change in definitions(2).iter().map(String::as_str).chain(others) {
        assert_eq!(site.survivors(&["programme", ""], change), [""; 0], "{change}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_name_without_a_schema_means_every_watched_table_of_that_name() {
    let mut site = Site::start(Kind::Postgres);
    let tenant =
        "CREATE SCHEMA tenant CREATE TABLE programme (id INT) CREATE TABLE rating (id INT)";
    assert_eq!(site.survivors(&["programme", "channel"], tenant), ["channel"]);
    site.wait_for_health();
    // The tenant's `programme` has the name of a watched table, so it is watched automatically. The
    // tenant's other tables need `hook install`.
    assert_eq!(
        site.survivors(&["programme", "channel"], "DELETE FROM tenant.programme"),
        ["channel"]
    );
    assert!(site.put("rating").is_err());
    let url = format!("{}?options=-csearch_path%3Dtenant", site.database.url());
    succeeds(hook(&url, &["install"]));
    site.sync();

    let all = ["programme", "public.programme", "tenant.programme", "rating"];
    assert_eq!(
        site.survivors(&all, "INSERT INTO tenant.programme VALUES (1)"),
        ["public.programme", "rating"]
    );
    assert_eq!(
        site.survivors(&all, "DELETE FROM public.programme"),
        ["tenant.programme", "rating"]
    );
    assert_eq!(site.survivors(&all, "INSERT INTO tenant.rating VALUES (1)"), all[..3]);
    for (named, expected) in
        [("programme", &["rating"][..]), ("tenant.programme", &["public.programme", "rating"])]
    {
        all.iter().for_each(|table| drop(site.put(table)));
        site.cache.invalidate(Invalidation::new().table(named)).unwrap();
        assert_eq!(Vec::from_iter(all.into_iter().filter(|table| site.is_cached(table))), expected);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_catalog_is_reread_only_after_a_definition_has_changed() {
    let database = guide_database(Kind::Postgres, &["--log_statement=all", "--autovacuum=off"]);
    let mut site = Site::on(&database.url(), database);
    let catalog_reads =
        |site: &Site| site.database.server().log().matches("WITH RECURSIVE watched").count();
    // The first temporary table brings a new schema.
    site.commit("CREATE TEMPORARY TABLE first ()");
    let before = catalog_reads(&site);
    for number in 0..5 {
        site.commit(&format!(
            "UPDATE programme SET title = '{number}'; CREATE TEMPORARY TABLE t{number} ()"
        ));
    }
    assert_eq!(catalog_reads(&site), before);
    site.commit("ALTER TABLE channel RENAME name TO title");
    let before = catalog_reads(&site);
    site.commit("VACUUM ANALYZE programme");
    assert_eq!(catalog_reads(&site), before);
    site.commit("ALTER TABLE programme RENAME title TO name");
    assert!(catalog_reads(&site) > before);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_hook_commands_say_that_a_dropped_table_is_gone() {
    for tables in [&[][..], &["--table=channel", "--table=programme", "--table=showing"]] {
        let database = Database::start(Kind::Postgres);
        database.connect().run(TABLES);
        succeeds(hook(&database.url(), &[&["install"], tables].concat()));
        database.connect().run("DROP TABLE showing");
        let output =
            hook(&database.url(), &[&["install"], &tables[..tables.len().min(1)]].concat());
        assert!(text(&output.stderr).contains("public.showing is gone"), "{output:?}");
        assert!(succeeds(output).starts_with("Watching public.channel, public.programme.\n"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_is_created_during_an_uninstall_gets_no_trigger() {
    let mut site = Site::start(Kind::Postgres);
    let (mut reader, url) = (site.database.connect(), site.database.url());
    reader.run("BEGIN; SELECT FROM channel, programme, showing");
    let uninstall = std::thread::spawn(move || succeeds(hook(&url, &["uninstall"])));
    wait_until("the uninstall to wait for a lock", || {
        site.sql.read("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1"
    });
    site.commit("CREATE TABLE rating (stars INT)");
    reader.run("COMMIT");
    uninstall.join().unwrap();
    site.commit("INSERT INTO rating VALUES (1)");
    assert_eq!(site.sql.read("SELECT tgname FROM pg_trigger"), "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_migration_is_not_disturbed_and_its_short_lived_tables_are_forgotten() {
    let mut site = Site::start(Kind::Postgres);
    let cache = site.cache.clone();
    std::thread::scope(|scope| {
        let migration = scope.spawn(|| {
            for number in 0..300 {
                site.sql.run(&format!("CREATE TABLE stage{number} ()"));
                (0..5).for_each(|_| {
                    site.sql.run(&format!("GRANT SELECT ON stage{number} TO PUBLIC"))
                });
                site.sql.run(&format!("DROP TABLE stage{number}"));
            }
        });
        while !migration.is_finished() {
            cache.sync().unwrap();
        }
    });
    site.sync();
    assert!(site.feed().healthy, "{:?}", site.feed());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hardened_server_is_followed_and_a_repair_that_fails_says_why() {
    let database = guide_database(Kind::Postgres, &[]);
    let catalogs = "pg_roles, pg_user, pg_auth_members, pg_database, pg_db_role_setting";
    database.connect_as_root().run(&format!("REVOKE SELECT ON {catalogs} FROM PUBLIC"));
    let url = format!("{}?options=-cdefault_transaction_read_only%3Don", database.url());
    let mut site = Site::on(&url, database);
    assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM programme"), ["channel"]);
    site.commit("CREATE TABLE rating ()");
    wait_until("the reason", || site.feed().problem.contains("read-only transaction"));
}
