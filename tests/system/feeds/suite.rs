//! No stale value is served after a commit. Each test here runs against every kind of database.

use std::time::{Duration, Instant};

use epg_cache_client::{Error, Invalidation};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::*;

for_each_database!(
    every_kind_of_write_drops_what_depends_on_it,
    a_put_names_tables_as_a_query_would,
    a_table_swapped_by_rename_leaves_no_old_value,
    a_commit_while_the_connection_is_down_is_not_lost,
    reads_miss_and_health_says_why_while_the_database_is_silent,
    a_daemon_starts_before_its_database,
);

fn every_kind_of_write_drops_what_depends_on_it(kind: Kind) {
    const JOIN: &str = "SELECT title FROM programme JOIN showing ON id = programme_id ORDER BY id";
    let mut site = Site::start(kind);
    site.cache.put(&key("token"), Entry::new("").table("no such table").ignore_database()).unwrap();
    let truncate = if is_sqlite(kind) { "DELETE FROM showing" } else { "TRUNCATE showing" };
    for (write, rows) in [
        ("INSERT INTO showing VALUES (1, 2)", "v1,other"),
        ("DELETE FROM showing WHERE programme_id = 1", "other"),
        ("UPDATE showing SET programme_id = 1", "v1"),
        (truncate, ""),
    ] {
        site.query_and_assert_cached(JOIN, &["programme", "showing"]);
        assert_eq!(site.survivors(&["channel", "showing", ""], write), ["channel"], "{write}");
        assert_eq!(site.query_and_assert_cached(JOIN, &["programme", "showing"]), rows);
    }
    assert_eq!(
        site.survivors(&["channel", ""], "SELECT * FROM channel WHERE id = 0"),
        ["channel", ""]
    );

    site.query_and_assert_cached(TITLE, &["programme"]);
    site.sql.run("UPDATE programme SET title = 'v2'");
    wait_until("the change, with no Sync", || !site.is_cached(TITLE));
    assert!(site.is_cached("token"));

    // A value read from a snapshot that began before a commit must not be cached. SQLite with a
    // rollback journal has no such snapshots, because its readers block writers.
    let begin = match kind {
        Kind::Postgres => "BEGIN ISOLATION LEVEL REPEATABLE READ",
        Kind::MariaDb | Kind::MySql | Kind::SqliteWal => "BEGIN",
        Kind::Sqlite => return,
    };
    site.sync();
    let (in_snapshot, mut transaction) = (site.cache.with_new_ticket(), site.database.connect());
    transaction.run(begin);
    transaction.read(TITLE);
    site.commit("UPDATE programme SET title = 'v3'");
    let old = transaction.read(TITLE);
    assert_eq!(
        (&*old, in_snapshot.put(&key(TITLE), Entry::new(&*old).table("programme"))),
        ("v2", Ok(PutOutcome::Overtaken))
    );
}

fn a_put_names_tables_as_a_query_would(kind: Kind) {
    let mut site = Site::start(kind);
    site.commit("CREATE VIEW tonight AS SELECT * FROM programme");
    let (spellings, mistakes): (&[&str], &[&str]) = match kind {
        Kind::Postgres => (
            &["PROGRAMME", "Public.programme", "\"programme\""],
            &["\"Programme\"", "tv.programme"],
        ),
        Kind::MariaDb | Kind::MySql => {
            (&["tv.programme", "`tv`.`programme`"], &["Programme", "mysql.user"])
        }
        Kind::Sqlite | Kind::SqliteWal => {
            (&["\"PROGRAMME\"", "main.programme", "[programme]"], &["temp.programme"])
        }
    };
    assert_eq!(site.survivors(spellings, "UPDATE programme SET title = 'v2'"), [""; 0]);
    for spelling in spellings {
        site.query_and_assert_cached(TITLE, &["programme"]);
        site.put("channel").unwrap();
        site.cache.invalidate(Invalidation::new().table(*spelling).table("unknown")).unwrap();
        assert!(!site.is_cached(TITLE) && site.is_cached("channel"));
    }
    for name in mistakes.iter().chain(&["programe", "tonight", "programme; --"]) {
        let error = site.put(name).unwrap_err();
        assert!(
            matches!(&error, Error::Refused(why) if why.contains(&format!("{name:?}"))),
            "{error}"
        );
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let put = epg_cache_proto::PutRequest { tables: vec!["tonight".into()], ..wire_put("a", "") };
    let status = runtime.block_on(async { site.daemon.stub().await.put(put).await }).unwrap_err();
    assert_eq!(status.code(), tonic::Code::FailedPrecondition);
    assert_eq!(site.query(TITLE, &["programe"]), "v2");
}

fn a_table_swapped_by_rename_leaves_no_old_value(kind: Kind) {
    let mut site = Site::start(kind);
    site.query_and_assert_cached(TITLE, &["programme"]);
    site.commit(
        "CREATE TABLE staging (id INT PRIMARY KEY, title VARCHAR(50)); INSERT INTO staging VALUES (1, 'v2');
        ALTER TABLE programme RENAME TO retired; ALTER TABLE staging RENAME TO programme",
    );
    assert_eq!(site.query(TITLE, &["programme"]), "v2");
    site.commit("UPDATE programme SET title = 'v3'");
    wait_until("caching to go on", || {
        site.query(TITLE, &["programme"]) == "v3" && site.is_cached(TITLE)
    });

    site.commit("DROP TABLE programme; CREATE TABLE programme (id INT, title VARCHAR(50))");
    assert_eq!(site.query(TITLE, &["programme"]), "");
    // An import that consists of many transactions, with reads between them.
    for number in 0..50 {
        site.sql
            .run(&format!("DELETE FROM programme; INSERT INTO programme VALUES (1, '{number}')"));
        site.query(TITLE, &["programme"]);
    }
    site.sync();
    assert_eq!(site.query(TITLE, &["programme"]), "49");
}

fn a_commit_while_the_connection_is_down_is_not_lost(kind: Kind) {
    let database = guide_database(kind, &[]);
    let (route, url) = Route::to(&database);
    let mut site = Site::on(&url, database);
    site.query_and_assert_cached(TITLE, &["programme"]);
    route.block();
    site.sql.run("UPDATE programme SET title = 'v2'");
    route.restore();
    wait_until("the old value to go", || {
        site.query(TITLE, &["programme"]) == "v2" && site.is_cached(TITLE)
    });
}

fn health(daemon: &mut Daemon) -> (ServingStatus, String) {
    let response = http_get(&daemon.process.wait_for_line("probes are on "), "/readyz");
    let check = async {
        HealthClient::new(daemon.channel().await).check(HealthCheckRequest::default()).await
    };
    (
        tokio::runtime::Runtime::new().unwrap().block_on(check).unwrap().into_inner().status(),
        response,
    )
}

fn reads_miss_and_health_says_why_while_the_database_is_silent(kind: Kind) {
    let database = guide_database(kind, &[]);
    let (route, url) = Route::to(&database);
    let mut site = Site::with_staleness(&url, database, "1s");
    let clients = site.daemon.clients();
    site.cache.put(&key("token"), Entry::new("").ignore_database()).unwrap();
    wait_until("a cached row", || {
        site.query(TITLE, &["programme"]) == "v1" && site.is_cached(TITLE)
    });

    route.block();
    site.sql.run("UPDATE programme SET title = 'v2'");
    let committed = Instant::now();
    while committed.elapsed() < Duration::from_millis(1500) {
        for client in &clients {
            let began = committed.elapsed();
            assert!(client.get(&key(TITLE)).unwrap().is_none() || began < Duration::from_secs(1));
        }
    }
    assert_eq!(clients.each_ref().map(|client| client.get(&key(TITLE))), [Ok(None), Ok(None)]);
    assert_eq!(
        [site.put("programme"), site.put("a new table")],
        [Ok(PutOutcome::Suspended), Ok(PutOutcome::Suspended)]
    );
    assert!(site.is_cached("token"));
    let (feed, cause) =
        (site.feed(), if is_sqlite(kind) { "No such file" } else { "has not answered" });
    assert!(!feed.healthy && feed.problem.contains(cause) && feed.lag_ms >= 1000, "{feed:?}");
    assert!(text(&site.daemon.run(&["stats"], b"").stdout).contains(cause));
    wait_until("health to fail", || {
        let (status, readiness) = health(&mut site.daemon);
        status == ServingStatus::NotServing
            && readiness.contains(" 503 ")
            && readiness.contains(cause)
    });
    let sync = site.daemon.run(&["sync"], b"");
    assert!(sync.status.code() == Some(3) && text(&sync.stderr).contains(cause), "{sync:?}");

    route.restore();
    wait_until("recovery", || health(&mut site.daemon).0 == ServingStatus::Serving);
    wait_until("caching to go on", || {
        site.query(TITLE, &["programme"]) == "v2" && site.is_cached(TITLE)
    });
}

fn a_daemon_starts_before_its_database(kind: Kind) {
    let mut database = guide_database(kind, &[]);
    let (route, url) = Route::to(&database);
    if is_sqlite(kind) {
        route.block()
    } else {
        database.crash()
    }
    let daemon = follow(&url, "1h");
    let cache = daemon.client();
    assert_eq!(cache.put(&key("a"), "rows"), Ok(PutOutcome::Suspended));
    assert_eq!(cache.get_or_load(&key("a"), || loaded("rows")), Ok("rows".into()));
    assert!(
        cache.get(&key("a")) == Ok(None) && !cache.stats().unwrap().feeds[0].problem.is_empty()
    );

    if is_sqlite(kind) {
        route.restore()
    } else {
        database.start_server()
    }
    wait_until("recovery", || {
        cache.put(&key("a"), Entry::new("rows").table("programme")) == Ok(PutOutcome::Stored)
    });
}
