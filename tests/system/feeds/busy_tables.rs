//! `--ignore-table`, and the warning that suggests it.

use epg_cache_client::{Error, Invalidation};

use super::*;

for_each_database!(
    an_ignored_table_drops_nothing_but_what_it_cascades_to,
    a_table_that_keeps_emptying_the_cache_is_named_with_a_line_of_config_that_works
);

const LOG: &str = "INSERT INTO access_log VALUES (1)";
const TRIGGERED: &str = "SELECT DISTINCT tgrelid::regclass::text FROM pg_trigger
    WHERE tgname LIKE 'epg%' ORDER BY 1";

/// A database that also has an access log, and the given tables.
fn database_with(kind: Kind, tables: &str) -> Database {
    let database = guide_database(kind, &[]);
    database.connect().run(&format!("CREATE TABLE access_log (id INT); {tables}"));
    succeeds(hook(&database.url(), &["install"]));
    database
}

#[track_caller]
fn assert_refused(site: &Site, table: &str, reason: &str) {
    let error = site.put(table).unwrap_err();
    assert!(matches!(&error, Error::Refused(why) if why.contains(reason)), "{error}");
}

fn an_ignored_table_drops_nothing_but_what_it_cascades_to(kind: Kind) {
    let database = database_with(
        kind,
        "CREATE TABLE django_user (id INT PRIMARY KEY); INSERT INTO django_user VALUES (1);
        CREATE TABLE favourite (id INT, FOREIGN KEY (id) REFERENCES django_user (id) ON DELETE CASCADE);
        INSERT INTO favourite VALUES (1)",
    );
    let flags = ["--ignore-table=access_log,django_*", "--ignore-table=acess_log"];
    let mut site = Site::with_flags(database, &flags);
    let all = ["programme", "favourite", ""];
    assert_eq!(site.survivors(&all, LOG), all);
    assert_eq!(site.survivors(&all, "DELETE FROM django_user"), ["programme"]);
    assert_eq!(site.survivors(&all, "DELETE FROM programme"), ["favourite"]);

    site.commit("CREATE TABLE django_session (id INT)");
    assert_eq!(site.survivors(&all, "INSERT INTO django_session VALUES (1)"), all);
    let Feed { healthy, warnings, .. } = site.feed();
    assert!(healthy);
    assert_eq!(warnings, [r#"--ignore-table: no table matches "acess_log" at present"#]);
    for table in ["access_log", "django_session"] {
        assert_refused(&site, table, "--ignore-table");
    }
}

fn a_table_that_keeps_emptying_the_cache_is_named_with_a_line_of_config_that_works(kind: Kind) {
    let mut site = Site::with_flags(database_with(kind, ""), &["--ignore-table=showing"]);
    let warning = wait_for("the warning", || {
        for _ in 0..10 {
            site.query(TITLE, &[]);
            site.commit(LOG);
        }
        site.feed().warnings.pop()
    });
    assert!(warning.starts_with("access_log keeps emptying the cache"), "{warning}");
    site.daemon.process.wait_for_line(&warning);
    let stats = site.cache.stats().unwrap();
    let (table, function) = (&stats.tables[0], &stats.functions[0]);
    assert!(table.name.ends_with(".access_log") && table.changes >= table.dropped_entries);
    assert!(table.dropped_entries >= 100 && function.usage.hits == 0 && !function.rarely_hit);
    let printed = succeeds(site.daemon.run(&["stats"], b""));
    assert!(printed.contains(&warning) && printed.contains(&table.name), "{printed}");

    let (line, config) = (warning.rsplit_once(": ").unwrap().1, site.database.path("cache.toml"));
    assert_eq!(line, r#"ignore-tables = ["showing", "access_log"]"#);
    std::fs::write(&config, line).unwrap();
    let flags = ["--config", config.to_str().unwrap(), "--ignore-table=showing"];
    let mut site = Site::with_flags(site.database, &flags);
    assert_eq!(site.survivors(&[""], LOG), [""]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_hook_leaves_ignored_tables_without_triggers_until_it_is_installed_without_them() {
    let database = database_with(Kind::Postgres, "");
    let (url, config) = (database.url(), database.path("cache.toml"));
    let settings = format!("database = '{url}'\nignore-tables = ['access_log', 'django_*']");
    std::fs::write(&config, settings).unwrap();
    // This daemon has no patterns of its own.
    let mut site = Site::on(&url, database);
    assert_eq!(site.put("access_log"), Ok(PutOutcome::Stored));
    let install = epg_cache(&["hook", "install", "--config"]).arg(config).output().unwrap();
    assert!(text(&install.stderr).contains(r#"no table matches "django_*""#));
    assert!(succeeds(install).contains("Ignoring access_log, django_*."));

    site.sync();
    assert!(!site.is_cached("access_log"));
    site.commit("CREATE TABLE django_session (id INT); CREATE TABLE later (id INT)");
    wait_until("the new table's triggers", || site.feed().healthy);
    assert_eq!(site.sql.read(TRIGGERED), "channel,later,programme,showing");
    assert_eq!(
        site.survivors(&[""], &format!("{LOG}; INSERT INTO django_session VALUES (1)")),
        [""]
    );
    assert_eq!(site.feed().warnings, [""; 0]);
    assert_refused(&site, "django_session", "--ignore-table");

    assert_eq!(hook(&url, &["uninstall", "--ignore-table=access_log"]).status.code(), Some(2));
    let both = hook(&url, &["install", "--table=later", "--ignore-table=la*"]);
    assert!(both.status.code() == Some(2) && text(&both.stderr).contains("both"));
    succeeds(hook(&url, &["install", "--table=django_session"]));
    site.sync();
    assert_eq!(site.survivors(&["django_session"], "DELETE FROM django_session"), [""; 0]);
    assert_refused(&site, "access_log", "--ignore-table");
    succeeds(hook(&url, &["install"]));
    site.sync();
    assert_eq!(site.survivors(&["access_log", ""], LOG), [""; 0]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn ignoring_a_partition_or_a_namesake_hides_no_change_from_a_watched_table() {
    let database = database_with(
        Kind::Postgres,
        "CREATE TABLE archive (day INT) PARTITION BY LIST (day);
        CREATE TABLE archive_old PARTITION OF archive DEFAULT;
        CREATE SCHEMA audit; CREATE TABLE audit.programme (id INT)",
    );
    let patterns = "--ignore-table=*_old,audit.*";
    succeeds(hook(&database.url(), &["install", patterns]));
    let mut site = Site::with_flags(database, &[patterns]);
    let all = ["archive", "public.programme"];
    assert_eq!(site.survivors(&all, "INSERT INTO archive_old VALUES (1)"), ["public.programme"]);
    assert_eq!(site.survivors(&all, "INSERT INTO audit.programme VALUES (1)"), all);
    assert_refused(&site, "archive_old", "--ignore-table");
    assert_refused(&site, "programme", "add the schema");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_tenants_table_stays_watched_when_its_namesake_is_ignored() {
    let database = guide_database(Kind::Postgres, &[]);
    database.connect().run("CREATE SCHEMA tenant; CREATE TABLE tenant.showing (id INT)");
    succeeds(hook(&database.url(), &["install", "--ignore-table=public.showing"]));
    let mut site = Site::on(&database.url(), database);
    let tenants = ["tenant.showing"];
    assert_eq!(site.survivors(&tenants, "DELETE FROM public.showing"), tenants);
    assert_eq!(site.survivors(&tenants, "DELETE FROM tenant.showing"), [""; 0]);
    assert_eq!(site.put(tenants[0]), Ok(PutOutcome::Stored));
    site.cache.invalidate(Invalidation::new().table("showing")).unwrap();
    assert!(!site.is_cached(tenants[0]));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_ignored_table_that_becomes_a_partition_is_not_cached_until_it_has_triggers() {
    let database = database_with(
        Kind::Postgres,
        "CREATE TABLE archive (day INT) PARTITION BY LIST (day); CREATE TABLE day_import (day INT)",
    );
    succeeds(hook(&database.url(), &["install", "--ignore-table=*_import"]));
    let mut site = Site::with_read_only_user(database);
    site.commit("ALTER TABLE archive ATTACH PARTITION day_import DEFAULT");
    assert_eq!(site.put("day_import"), Ok(PutOutcome::Suspended));
}

#[test]
fn sqlite_with_no_hook_says_why_its_cache_keeps_being_emptied() {
    let database = database_with(Kind::Sqlite, "");
    succeeds(hook(&database.url(), &["uninstall"]));
    let mut site = Site::with_flags(database, &["--ignore-table=access_log"]);
    wait_until("the warning", || site.feed().warnings.concat().contains("saves no entries"));
    assert_eq!(site.survivors(&[""], LOG), [""; 0]);
    let warning = wait_for("the warning", || {
        site.query(TITLE, &[]);
        site.commit(LOG);
        site.feed().warnings.into_iter().find(|warning| warning.contains("keep emptying the cache"))
    });
    assert!(warning.ends_with("run `epg-cache hook install`"), "{warning}");
    let function = &site.cache.stats().unwrap().functions[0];
    assert!(function.usage.invalidated >= 100 && !function.rarely_hit);
}

#[test]
fn a_pattern_needs_a_database_and_must_be_a_tables_name() {
    for (flags, named) in [
        (&["--ignore-table=log"][..], "needs --database"),
        (&["--database=sqlite:none.db", "--ignore-table=access log"], r#""access log" is not"#),
    ] {
        let (code, message) = failed_start(flags);
        assert!(code == Some(2) && message.contains(named), "{message}");
    }
}
