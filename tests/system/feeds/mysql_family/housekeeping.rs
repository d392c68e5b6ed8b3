//! Housekeeping statements that hosted services and administrators write to the binary log as text.
//! They must invalidate nothing unless they can change a watched table.

use super::*;

for_mysql_and_mariadb!(only_a_statement_that_can_change_a_table_drops_anything);

fn only_a_statement_that_can_change_a_table_drops_anything(kind: Kind) {
    const ENTRIES: [&str; 3] = ["channel", "programme", ""];
    let mut site = Site::start(kind);
    site.commit(
        "CREATE TABLE mysql.rds_heartbeat2 (id INT PRIMARY KEY, value BIGINT);
        CREATE TABLE mysql.rds_sysinfo (name VARCHAR(25), value VARCHAR(50));
        CREATE VIEW mysql.guide AS SELECT * FROM tv.programme;
        SET GLOBAL log_bin_trust_function_creators = ON;
        CREATE FUNCTION retitle() RETURNS INT BEGIN UPDATE programme SET title = 'v3'; RETURN 1; END;
        SET binlog_format = STATEMENT",
    );
    site.wait_for_next_second();
    for statement in [
        "INSERT INTO mysql.rds_heartbeat2(id, value) values (1,1798135200000) ON DUPLICATE KEY UPDATE value = 1798135200000",
        "DELETE FROM mysql.rds_sysinfo where name = 'innodb_txn_key'",
        "INSERT INTO mysql.rds_sysinfo(name, value) values ('innodb_txn_key','Thu Dec 24 18:00:00 UTC 2026')",
        "USE mysql; UPDATE rds_heartbeat2 SET value = UNIX_TIMESTAMP(); USE tv",
        "FLUSH LOGS",
        "CREATE USER guest IDENTIFIED BY 'a'; GRANT SELECT ON tv.* TO guest; FLUSH PRIVILEGES",
        "ALTER USER guest IDENTIFIED BY 'b'; REVOKE SELECT ON tv.* FROM guest; DROP USER guest",
        "CREATE ROLE reader; DROP ROLE reader; CREATE DATABASE other",
        // The service rotates its slow log outside the binary log.
        "SET sql_log_bin = 0; CREATE TABLE other.log (id INT); DROP TABLE other.log; SET sql_log_bin = 1",
    ] {
        assert_eq!(site.survivors(&ENTRIES, statement), ENTRIES, "{statement}");
    }
    for statement in
        ["UPDATE mysql.guide SET title = 'v2'", "UPDATE mysql.rds_heartbeat2 SET value = retitle()"]
    {
        assert_eq!(site.survivors(&ENTRIES, statement), NONE, "{statement}");
    }
}
