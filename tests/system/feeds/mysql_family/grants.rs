//! If the daemon's user lacks the privileges to see a foreign key, a cascade along that key must
//! still not go unnoticed.

use super::*;

for_mysql_and_mariadb!(
    a_grant_on_columns_is_an_error_that_names_the_remedy,
    grants_on_tables_hide_no_cascade,
    a_role_counts_until_it_is_revoked,
);

const CASCADE: &str = "ALTER TABLE showing ADD FOREIGN KEY (programme_id) REFERENCES programme (id) ON DELETE CASCADE";
const ON_COLUMNS: &str =
    "GRANT SELECT ON tv.programme TO tv; GRANT SELECT (channel_id) ON tv.showing TO tv";
const REMEDY: &str = "GRANT SELECT ON `tv`.`showing`";

fn a_grant_on_columns_is_an_error_that_names_the_remedy(kind: Kind) {
    let mut site = Site::start(kind);
    site.commit(&format!("{CASCADE}; {ON_COLUMNS}"));
    for (is_logged, id) in [(1, 1), (0, 2)] {
        site.sql.run(&format!("SET sql_log_bin = {is_logged}; REVOKE SELECT ON tv.* FROM tv"));
        site.wait_until_it_stops_caching(REMEDY);
        assert!(failed_start_message(&site.database.url()).contains(REMEDY));
        site.commit("SET sql_log_bin = 1; GRANT SELECT ON tv.* TO tv");
        let delete = format!("DELETE FROM programme WHERE id = {id}");
        assert_eq!(site.survivors(&ALL, &delete), ["channel"]);
    }
}

fn grants_on_tables_hide_no_cascade(kind: Kind) {
    let database = guide_database(kind, &[]);
    database.connect().run(&format!(
        "{CASCADE}; CREATE DATABASE billing; CREATE TABLE billing.plan (id INT PRIMARY KEY);
        CREATE TABLE offer (id INT, FOREIGN KEY (id) REFERENCES billing.plan (id) ON DELETE CASCADE);
        INSERT INTO billing.plan VALUES (1); INSERT INTO offer VALUES (1);
        REVOKE SELECT ON tv.* FROM tv; GRANT SELECT ON tv.channel TO tv"
    ));
    let mut site = Site::on(&database.url(), database);
    assert_eq!(site.survivors(&["channel", ""], "DELETE FROM billing.plan"), ["channel"]);
    assert!(site.put("showing").is_err());
    site.commit("GRANT SELECT ON tv.showing TO tv");
    let delete = "DELETE FROM programme WHERE id = 1";
    assert_eq!(site.survivors(&["channel", "showing"], delete), ["channel"]);
}

fn a_role_counts_until_it_is_revoked(kind: Kind) {
    let database = guide_database(kind, &[]);
    let preposition = if kind == Kind::MySql { "TO" } else { "FOR" };
    database.connect().run(&format!(
        "{CASCADE}; {ON_COLUMNS}; REVOKE SELECT ON tv.* FROM tv; CREATE ROLE reader;
        GRANT SELECT ON tv.* TO reader; GRANT reader TO tv; SET DEFAULT ROLE reader {preposition} tv"
    ));
    let mut site = Site::on(&database.url(), database);
    assert_eq!(site.survivors(&ALL, "DELETE FROM programme WHERE id = 1"), ["channel"]);
    site.sql.run("REVOKE reader FROM tv");
    site.wait_until_it_stops_caching(REMEDY);
}
