//! Changes that are kept out of the binary log with `sql_log_bin = 0`, as the tools that restore a
//! dump do. The daemon must notice them all the same.

use std::{fs::File, process::Command, thread};

use super::*;

for_mysql_and_mariadb!(
    a_recreated_table_is_invalidated_again_as_it_is_filled,
    each_kind_of_unlogged_ddl_is_noticed,
    a_logged_write_during_a_restore_hides_none_of_its_rows,
    ddl_on_a_temporary_table_drops_nothing,
    a_statement_that_waited_for_a_lock_is_noticed,
    the_catalog_is_not_read_while_the_log_explains_everything,
);

const RECREATE: &str =
    "DROP TABLE programme; CREATE TABLE programme (id INT PRIMARY KEY, title TEXT)";
const TITLES: &str = "SELECT title FROM programme ORDER BY id";

/// Builds a command that runs a standard tool, such as `mysqldump`, as the database's root user.
fn tool(program: &str, database: &Database, flags: &[&str]) -> Command {
    let mut command = Command::new(program);
    let port = database.port.to_string();
    command.args(flags).args(["--host", "127.0.0.1", "--port", &port, "--user", "root"]);
    command
}

/// Caches a query's result, makes the change, and asserts that after a `Sync` the cache returns the
/// database's new rows.
#[track_caller]
fn assert_noticed(site: &mut Site, change: &str) {
    wait_until("a cached row", || {
        site.query(TITLES, &["programme"]);
        site.is_cached(TITLES)
    });
    let before = site.query(TITLES, &["programme"]);
    site.commit(change);
    let after = site.sql.read(TITLES);
    assert!(before != after, "{change} changes nothing");
    assert_eq!(site.query(TITLES, &["programme"]), after, "{change}");
}

#[test]
#[ignore = "needs MySQL"]
fn a_default_dump_is_noticed_with_mysql() {
    let (mut site, source) = (Site::start(Kind::MySql), guide_database(Kind::MySql, &[]));
    source.connect().run("UPDATE programme SET title = 'restored' WHERE id = 1");
    let dump = succeeds(tool("mysqldump", &source, &["--no-defaults", "tv"]).output().unwrap());
    assert!(dump.contains("SQL_LOG_BIN= 0"));
    source.write_private("dump.sql", &dump);
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v1");
    let mut restore = tool("mysql", &site.database, &["--no-defaults", "tv"]);
    succeeds(restore.stdin(File::open(source.path("dump.sql")).unwrap()).output().unwrap());
    site.sync();
    assert_eq!(site.query(TITLE, &["programme"]), "restored");
}

#[test]
#[ignore = "needs MariaDB and mydumper"]
fn myloader_is_noticed() {
    let mut site = Site::start(Kind::MariaDb);
    let folder = site.database.path("dump").display().to_string();
    succeeds(tool("mydumper", &site.database, &["-B", "tv", "-o", &folder]).output().unwrap());
    site.commit("UPDATE programme SET title = 'v2'");
    assert_eq!(site.query_and_assert_cached(TITLE, &["programme"]), "v2");
    let end_of_log = site.sql.read_pair("SHOW MASTER STATUS");
    succeeds(tool("myloader", &site.database, &["-o", "-d", &folder]).output().unwrap());
    assert_eq!(site.sql.read_pair("SHOW MASTER STATUS"), end_of_log);
    site.sync();
    assert_eq!(site.query(TITLE, &["programme"]), "v1");
}

fn a_recreated_table_is_invalidated_again_as_it_is_filled(kind: Kind) {
    let mut site = Site::start(kind);
    site.commit("INSERT INTO channel VALUES (2, 'two')");
    site.wait_for_next_second();
    site.put("channel").unwrap();
    site.sql.run("SET sql_log_bin = 0");
    // Several of these rounds happen within the same second.
    for round in 0..4 {
        assert_noticed(
            &mut site,
            &format!("{RECREATE}; INSERT INTO programme VALUES (1, '{round}')"),
        );
    }
    assert_noticed(&mut site, RECREATE);
    site.wait_for_next_second();
    for id in 1..5 {
        assert_noticed(&mut site, &format!("INSERT INTO programme VALUES ({id}, 'a')"));
    }
    // A second thread of the restore begins its transaction in the same second in which the first
    // thread commits.
    let mut second = site.database.connect();
    second.run("SET sql_log_bin = 0; BEGIN; INSERT INTO programme VALUES (6, 'late')");
    assert_noticed(&mut site, "INSERT INTO programme VALUES (5, 'a')");
    site.wait_for_next_second();
    site.sql = second;
    assert_eq!(site.survivors(&["programme"], "COMMIT"), NONE);
    assert!(site.is_cached("channel"));

    // A daemon that starts in the middle of a restore also notices the remaining rows.
    site.daemon = follow(&site.database.url(), "1h");
    site.cache = site.daemon.client();
    site.wait_for_next_second();
    assert_noticed(&mut site, "INSERT INTO programme VALUES (7, 'a')");

    // A put can name a table that was created unlogged, and cascades along its foreign key are
    // followed.
    site.commit("CREATE TABLE reminder (id INT, FOREIGN KEY (id) REFERENCES channel (id) ON DELETE CASCADE)");
    let delete = "SET sql_log_bin = 1; DELETE FROM channel";
    assert_eq!(site.survivors(&["reminder"], delete), NONE);
}

fn each_kind_of_unlogged_ddl_is_noticed(kind: Kind) {
    let mut site = Site::start(kind);
    // `twin` gets the same timestamps and the same number of rows as `programme`.
    let create_twins = format!(
        "SET sql_log_bin = 1; DROP TABLE IF EXISTS twin; {RECREATE}; CREATE TABLE twin LIKE programme;
        BEGIN; INSERT INTO programme VALUES (1, 'a'); INSERT INTO twin VALUES (1, 'b'); COMMIT; SET sql_log_bin = 0"
    );
    let partitioned = "SET sql_log_bin = 1; ALTER TABLE twin PARTITION BY HASH (id) PARTITIONS 1; SET sql_log_bin = 0";
    for (preparation, change) in [
        ("DO 0", "TRUNCATE programme"),
        ("DO 0", "TRUNCATE programme; INSERT INTO programme VALUES (1, 'c')"),
        ("DO 0", "RENAME TABLE programme TO old, twin TO programme, old TO twin"),
        (
            "DO 0",
            "ALTER TABLE programme RENAME old; ALTER TABLE twin RENAME programme; ALTER TABLE old RENAME twin",
        ),
        ("DO 0", "ALTER TABLE programme DROP title, ADD title CHAR(1) DEFAULT 'c'"),
        (partitioned, "ALTER TABLE twin EXCHANGE PARTITION p0 WITH TABLE programme"),
    ] {
        for is_at_once in [true, false] {
            site.commit(&format!("{create_twins}; {preparation}"));
            if !is_at_once {
                site.wait_for_next_second();
            }
            assert_noticed(&mut site, change);
        }
    }
}

fn a_logged_write_during_a_restore_hides_none_of_its_rows(kind: Kind) {
    let mut site = Site::start(kind);
    let insert = |is_logged: u8, id: u32| {
        format!("SET sql_log_bin = {is_logged}; INSERT INTO programme VALUES ({id}, 'a')")
    };
    for engine in ["InnoDB", if kind == Kind::MariaDb { "Aria" } else { "MyISAM" }] {
        site.commit(&format!("SET sql_log_bin = 0; {RECREATE} ENGINE = {engine}"));
        site.wait_for_next_second();
        for (id, is_logged) in (1..).zip([0, 1, 0, 1, 0]) {
            assert_noticed(&mut site, &insert(is_logged, id));
        }
    }
}

fn ddl_on_a_temporary_table_drops_nothing(kind: Kind) {
    let mut site = Site::start(kind);
    site.commit("CREATE TABLE slot (day INT) PARTITION BY HASH (day) PARTITIONS 2; CREATE TABLE unused (a INT)");
    site.wait_for_next_second();
    let tables = ["channel", "programme", "showing", "slot", "unused"];
    let report = "CREATE TEMPORARY TABLE report (id INT); ALTER TABLE report ADD INDEX (id); TRUNCATE report";
    assert_eq!(site.survivors(&tables, report), tables);
}

/// The server's counters include such a statement long before it changes anything.
fn a_statement_that_waited_for_a_lock_is_noticed(kind: Kind) {
    let mut site = Site::start(kind);
    let (mut blocker, mut restorer) = (site.database.connect(), site.database.connect());
    blocker.run("BEGIN; SELECT * FROM programme");
    let truncates = site.counter("Com_truncate");
    let restore = thread::spawn(move || restorer.run("SET sql_log_bin = 0; TRUNCATE programme"));
    wait_until("the statement", || site.counter("Com_truncate") > truncates);
    site.wait_for_next_second();
    assert_eq!(site.put("programme"), Ok(PutOutcome::Stored));
    blocker.run("ROLLBACK");
    restore.join().unwrap();
    site.sync();
    assert!(!site.is_cached("programme"));
}

fn the_catalog_is_not_read_while_the_log_explains_everything(kind: Kind) {
    let database = guide_database(kind, &[]);
    let table = |number| format!("CREATE TABLE more_{number} (id INT) ENGINE = MyISAM;");
    database.connect().run(&String::from_iter((0..250).map(table)));
    let mut site = Site::on(&database.url(), database);
    site.wait_for_next_second();
    site.commit("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = ON");
    let catalog_queries = |site: &mut Site, operator: &str| {
        site.sql.read(&format!(
            "SELECT COUNT(*) FROM mysql.general_log WHERE user_host LIKE 'tv%'
            AND argument LIKE '%information_schema.tables%' AND argument {operator} '%table_name IN%'"
        ))
    };
    (0..10).for_each(|_| site.sync());
    assert_eq!(
        [catalog_queries(&mut site, "LIKE"), catalog_queries(&mut site, "NOT LIKE")],
        ["0", "0"]
    );
    site.commit("UPDATE programme SET title = 'v2'; DELETE FROM showing");
    assert_ne!(catalog_queries(&mut site, "LIKE"), "0");
    assert_eq!(catalog_queries(&mut site, "NOT LIKE"), "0");
    site.commit("SET sql_log_bin = 0; DROP TABLE more_0");
    assert_ne!(catalog_queries(&mut site, "NOT LIKE"), "0");
}
