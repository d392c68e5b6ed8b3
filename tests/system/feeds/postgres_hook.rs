//! The command `epg-cache hook`, which installs and removes the triggers in PostgreSQL.

use super::*;

const LEFT_BEHIND: &str = "SELECT tgname FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT proname FROM pg_proc WHERE proname LIKE 'epg%'
    UNION ALL SELECT relname FROM pg_class WHERE relname LIKE 'epg%'";

#[test]
#[ignore = "needs PostgreSQL"]
fn the_hook_can_be_printed_reinstalled_narrowed_and_removed_without_a_trace() {
    const ODD_NAME: &str = r#""TV $$ 节目"."it's a ""Table\""#;
    let database = Database::start(Kind::Postgres);
    let url = database.url();
    database
        .connect()
        .run(&format!(r#"{TABLES} CREATE SCHEMA "TV $$ 节目"; CREATE TABLE {ODD_NAME} (id INT)"#));
    let mut site = Site::on(&url, database);
    assert!(
        site.feed().problem.contains("hook install") && site.put("") == Ok(PutOutcome::Suspended)
    );

    let printed =
        succeeds(hook(&url, &["install", "--print", "--table=Programme", "--table", ODD_NAME]));
    assert_eq!(site.sql.read(LEFT_BEHIND), "");
    site.commit(&printed.repeat(2));
    assert!(site.feed().healthy && site.put("channel").is_err());
    assert_eq!(
        site.survivors(&["programme", ODD_NAME], &format!("INSERT INTO {ODD_NAME} VALUES (1)")),
        ["programme"]
    );
    assert_eq!(site.survivors(&["programme", ""], "DELETE FROM channel"), ["programme", ""]);

    let watching = succeeds(hook(&url, &["install"]));
    assert!(
        watching.contains("Table")
            && watching.contains("public.channel, public.programme, public.showing")
    );
    assert_eq!(succeeds(hook(&url, &["install"])), watching);
    site.sql.run("DROP TABLE showing");
    succeeds(hook(
        &url,
        &["uninstall", "--table=showing", "--table=programme", "--table", ODD_NAME],
    ));
    site.sync();
    assert_eq!(site.sql.read("SELECT DISTINCT tgrelid::regclass FROM pg_trigger"), "channel");
    assert!(site.put("programme").is_err() && site.put("channel") == Ok(PutOutcome::Stored));

    site.sql.run("ALTER TABLE channel RENAME TO renamed");
    for _ in 0..2 {
        assert_eq!(succeeds(hook(&url, &["uninstall"])), "Watching nothing.\n");
    }
    site.sync();
    assert_eq!((site.sql.read(LEFT_BEHIND), site.is_cached("channel")), (String::new(), false));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_cannot_be_watched_is_an_error_that_changes_nothing() {
    let database = Database::start_with(Kind::Postgres, &["--max_prepared_transactions=2"]);
    let mut sql = database.connect();
    assert!(text(&hook(&database.url(), &["install"]).stderr).contains("no tables"));
    sql.run(&format!("{TABLES} CREATE VIEW tonight AS SELECT 1"));
    database.connect_as_root().run("CREATE TABLE foreign_owned ()");
    for (name, cause) in [
        ("tonight", "not a table"),
        ("programe", "no table"),
        ("a; DROP", "quote"),
        ("foreign_owned", "permission"),
    ] {
        let output = hook(&database.url(), &["install", "--table=channel", "--table", name]);
        assert!(!output.status.success() && text(&output.stderr).contains(cause), "{output:?}");
        assert_eq!(sql.read(LEFT_BEHIND), "");
    }
    assert!(
        text(&hook(&database.url(), &["install", "--table=channel"]).stderr)
            .contains("PREPARE TRANSACTION")
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn another_users_function_is_never_installed_as_a_trigger() {
    let database = Database::start(Kind::Postgres);
    database.connect().run(TABLES);
    database.connect_as_root().run(
        r#"CREATE ROLE stranger; CREATE SCHEMA AUTHORIZATION stranger; GRANT USAGE ON SCHEMA stranger TO tv; SET ROLE stranger;
        CREATE FUNCTION stranger.epg_cache_notify() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        COMMENT ON FUNCTION stranger.epg_cache_notify() IS '{"watched":[["public","programme"]]}'"#,
    );
    let mut site = Site::on(&database.url(), database);
    assert_eq!(site.put("programme"), Ok(PutOutcome::Suspended));
    assert_eq!(site.sql.read("SELECT tgname FROM pg_trigger"), "");
}
