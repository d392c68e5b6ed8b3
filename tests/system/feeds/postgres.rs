//! PostgreSQL: changes that an ordinary trigger would not report, missing triggers, and servers
//! that the daemon cannot follow.

use std::net::{TcpListener, TcpStream};

use epg_cache_testkit::{PASSWORD, free_port, server_command};

use super::*;

impl Site {
    pub(super) fn wait_for_health(&self) {
        wait_until("the triggers to be back", || self.cache.sync().is_ok() && self.feed().healthy);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_write_through_any_partition_or_parent_is_heard() {
    let database = Database::start(Kind::Postgres);
    database.connect().run(
        "CREATE TABLE slot (day INT) PARTITION BY LIST (day);
        CREATE TABLE monday PARTITION OF slot FOR VALUES IN (1);
        CREATE TABLE tuesday PARTITION OF slot FOR VALUES IN (2);
        CREATE TABLE base (id INT); CREATE TABLE heir () INHERITS (base); INSERT INTO heir VALUES (1)",
    );
    succeeds(hook(&database.url(), &["install", "--table=slot", "--table=heir"]));
    let mut site = Site::on(&database.url(), database);
    let all = ["slot", "monday", "tuesday", "heir"];
    assert_eq!(site.survivors(&all, "INSERT INTO monday VALUES (1)"), ["tuesday", "heir"]);
    assert_eq!(site.survivors(&all, "UPDATE slot SET day = 2"), ["heir"]);
    assert_eq!(site.survivors(&all, "TRUNCATE tuesday"), ["monday", "heir"]);
    assert_eq!(site.survivors(&all, "UPDATE base SET id = 2"), ["slot", "monday", "tuesday"]);

    let attach = "CREATE TABLE friday AS SELECT 5 AS day; ALTER TABLE slot ATTACH PARTITION friday FOR VALUES IN (5)";
    assert_eq!(site.survivors(&["slot", "heir"], attach), ["heir"]);
    site.wait_for_health();
    assert_eq!(site.survivors(&["slot", "friday", "heir"], "DELETE FROM friday"), ["heir"]);
    assert_eq!(
        site.survivors(&["slot", "heir"], "ALTER TABLE slot DETACH PARTITION monday"),
        ["heir"]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn changes_that_fire_no_ordinary_trigger_are_heard() {
    let mut site = Site::start(Kind::Postgres);
    site.sql = site.database.connect_as_root();
    for change in [
        "SET session_replication_role = replica; UPDATE programme SET title = 'v2'; RESET ALL",
        "BEGIN; ALTER TABLE programme DISABLE TRIGGER epg_cache_change; UPDATE programme SET title = 'v3';
            ALTER TABLE programme ENABLE ALWAYS TRIGGER epg_cache_change; COMMIT",
        "ALTER TABLE programme DISABLE TRIGGER ALL",
        "DROP TRIGGER epg_cache_change ON programme",
        "ALTER TABLE programme ALTER title TYPE text USING upper(title)",
        "ALTER TABLE programme ADD rating INT DEFAULT 5",
        "ALTER TABLE programme RENAME rating TO stars",
        "ALTER TABLE programme DROP stars",
        "CREATE TYPE genre AS ENUM ('film'); ALTER TABLE programme ADD genre genre",
        "ALTER TYPE genre RENAME VALUE 'film' TO 'movie'",
        "ALTER TABLE programme ALTER genre TYPE genre[] USING ARRAY[genre]",
        "ALTER TYPE genre RENAME VALUE 'movie' TO 'feature'",
        "CREATE TYPE credit AS (name TEXT); CREATE DOMAIN credits AS credit[]; ALTER TABLE programme ADD cast_list credits",
        "ALTER TYPE credit RENAME ATTRIBUTE name TO actor",
        "CREATE POLICY adult ON programme USING (id > 1)",
    ] {
        assert_eq!(site.survivors(&["programme", "channel", ""], change), ["channel"], "{change}");
        site.wait_for_health();
    }
    let noise = "NOTIFY epg_cache; NOTIFY epg_cache, '\"'; NOTIFY epg_cache, 'no.such'; ANALYZE;
        CREATE TEMPORARY TABLE spare (); CREATE VIEW tonight AS SELECT 1; CREATE INDEX ON programme (id)";
    assert_eq!(site.survivors(&["programme", ""], noise), ["programme", ""]);

    // The user's own schema comes first on the search path, so the bare name now means its view.
    assert_eq!(
        site.survivors(
            &["programme"],
            "CREATE SCHEMA AUTHORIZATION tv CREATE VIEW programme AS SELECT 1"
        ),
        [""; 0]
    );
    assert!(site.put("programme").is_err() && site.put("public.programme").is_ok());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_without_its_trigger_caches_nothing_even_after_a_restart() {
    let database = guide_database(Kind::Postgres, &[]);
    let mut site = Site::with_read_only_user(database);
    let swap = "CREATE TABLE staging (LIKE programme); DROP TABLE programme; ALTER TABLE staging RENAME TO programme";
    assert_eq!(site.survivors(&["programme", "channel", ""], swap), ["channel"]);
    for _ in 0..2 {
        let expected = [PutOutcome::Suspended, PutOutcome::Suspended, PutOutcome::Stored].map(Ok);
        assert_eq!(["programme", "", "channel"].map(|table| site.put(table)), expected);
        let problem = site.feed().problem;
        assert!(
            problem.contains("public.programme") && problem.contains("hook install"),
            "{problem}"
        );
        site.daemon.kill_and_restart("8M");
        site.cache = site.daemon.client();
    }
    let earlier_ticket = site.cache.with_new_ticket();
    succeeds(hook(&site.database.url(), &["install"]));
    site.wait_for_health();
    assert_eq!(
        earlier_ticket.put(&key("a"), "read before an unheard write"),
        Ok(PutOutcome::Overtaken)
    );
    assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM programme"), ["channel"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_repair_waits_for_a_running_import_without_stopping_the_rest() {
    let mut site = Site::start(Kind::Postgres);
    let mut import = site.database.connect();
    site.daemon.process.freeze();
    import.run("DROP TRIGGER epg_cache_change ON programme");
    import.run("BEGIN; UPDATE programme SET title = 'v2'");
    site.daemon.process.signal(Signal::CONT);
    site.sync();
    assert_eq!((site.query(TITLE, &["programme"]), site.is_cached(TITLE)), ("v1".into(), false));
    assert_eq!(site.survivors(&["channel", "showing"], "DELETE FROM showing"), ["channel"]);
    import.run("COMMIT");
    site.wait_for_health();
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_that_a_logical_subscription_applies_are_heard() {
    let publisher = Database::start_with(Kind::Postgres, &["--wal_level=logical"]);
    publisher.connect().run(TABLES);
    publisher.connect().run("CREATE PUBLICATION guide FOR TABLE programme");
    let mut site = Site::start(Kind::Postgres);
    let source = publisher.root_url("tv");
    let subscribe = format!(
        "CREATE SUBSCRIPTION guide CONNECTION '{source}' PUBLICATION guide WITH (copy_data = false)"
    );
    site.database.connect_as_root().run(&subscribe);
    site.query_and_assert_cached(TITLE, &["programme"]);
    publisher.connect().run("UPDATE programme SET title = 'v2'");
    wait_until("the subscription", || site.sql.read(TITLE) == "v2");
    site.sync();
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn a_standby_or_a_transaction_pooler_is_an_error_at_the_start() {
    let database = guide_database(Kind::Postgres, &[]);
    assert!(failed_start_message(&database.standby().url()).contains("standby"));

    database.write_private("users", &format!("\"tv\" \"{PASSWORD}\""));
    let pooler = |mode: &str, size: u32| {
        let (port, target) = (free_port(), database.port);
        let settings = format!(
            "[databases]\ntv = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
            unix_socket_dir =\nauth_type = plain\nauth_file = users\npool_mode = {mode}\ndefault_pool_size = {size}\n"
        );
        database.write_private("pooler.ini", &settings);
        let mut process =
            Process::spawn(server_command("pgbouncer", &database.path("")).arg("pooler.ini"))
                .with_stop_signal(Signal::KILL);
        process.wait_for_line("process up");
        (database.url_at(port), process)
    };
    for size in [1, 20] {
        let (url, _process) = pooler("transaction", size);
        assert!(failed_start_message(&url).contains("PgBouncer in transaction mode"));
    }
    let (url, _process) = pooler("session", 20);
    assert_eq!(
        Site::on(&url, database).survivors(&["programme", "channel"], "DELETE FROM programme"),
        ["channel"]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_slow_commit_holds_up_a_heartbeat_without_ending_the_session() {
    let database = guide_database(Kind::Postgres, &["--fsync=on", "--commit_siblings=0"]);
    let site = Site::on(&database.url(), database);
    let mut writer = site.database.connect_as_root();
    writer.run("SET commit_delay = 100000");
    site.put("channel").unwrap();
    std::thread::scope(|scope| {
        let writing =
            scope.spawn(move || (0..5).for_each(|_| writer.run("UPDATE programme SET id = id")));
        while !writing.is_finished() {
            site.cache.sync().unwrap();
        }
    });
    assert!(site.is_cached("channel"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn triggers_are_left_to_a_restore_that_is_running() {
    let mut site = Site::start(Kind::Postgres);
    let restore =
        Sql::connect(&format!("{}?application_name=pg_restore", site.database.url())).unwrap();
    site.commit("DROP TRIGGER epg_cache_change ON programme");
    assert_eq!(site.put("programme"), Ok(PutOutcome::Suspended));
    drop(restore);
    site.wait_for_health();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_login_that_cannot_work_stops_the_start() {
    let database = guide_database(Kind::Postgres, &[]);
    assert!(failed_start_message(&format!("{}x", database.url())).contains("does not exist"));
    let bare = database.url().replace(&format!(":{PASSWORD}"), "");
    assert!(failed_start_message(&bare).contains("password missing"));
    database.connect_as_root().run("REVOKE CONNECT ON DATABASE tv FROM PUBLIC, tv");
    assert!(failed_start_message(&database.url()).contains("permission denied"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn hosts_that_are_dead_hung_or_standbys_are_skipped_in_favour_of_the_primary() {
    // Once its backlog is full, this listener ignores connection attempts, as a dead machine does.
    let dead = TcpListener::bind("127.0.0.1:0").unwrap();
    rustix::net::listen(&dead, 0).unwrap();
    let _queued = TcpStream::connect(dead.local_addr().unwrap()).unwrap();
    let hung = TcpListener::bind("127.0.0.1:0").unwrap();
    let database = guide_database(Kind::Postgres, &[]);
    let standby = database.standby();
    let (dead_at, hung_at) = (dead.local_addr().unwrap(), hung.local_addr().unwrap());
    let others = format!("@{dead_at},{hung_at},127.0.0.1:{},", standby.port);
    let mut site = Site::on(&database.url().replace('@', &others), database);
    assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM programme"), ["channel"]);

    let no_primary = standby.url().replace('@', &format!("@127.0.0.1:{},", standby.port));
    assert!(failed_start_message(&no_primary).contains("host 2: it is a standby"));
}
