//! PostgreSQL switchovers in which the old primary stays up while backends move to another server.
//! The daemon must move with them.

use super::*;

/// Two servers with the same tables. On the second, the title is `v2`.
fn old_and_new() -> (Database, Database) {
    let [old, new] = [(); 2].map(|()| guide_database(Kind::Postgres, &[]));
    new.connect().run("UPDATE programme SET title = 'v2'");
    (old, new)
}

fn set_read_only(database: &Database, value: &str) {
    let mut root = database.connect_as_root();
    root.run(&format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
    root.run("SELECT pg_reload_conf()");
    wait_until("the setting", || {
        database.connect().read("SHOW default_transaction_read_only") == value
    });
}

impl Site {
    /// Moves the site's backend to `new`, and asserts that the daemon follows that server too.
    #[track_caller]
    fn assert_daemon_follows(&mut self, new: &Database) {
        self.sql = new.connect();
        self.sync();
        assert_eq!(self.query_and_assert_cached(TITLE, &["programme"]), "v2");
        self.commit("UPDATE programme SET title = 'v3'");
        assert_eq!(self.query_and_assert_cached(TITLE, &["programme"]), "v3");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn once_the_old_server_is_read_only_no_sync_succeeds_before_the_daemon_has_moved() {
    let demotions: [fn(&Database); 2] = [
        |old| set_read_only(old, "on"),
        |old| old.connect().run("ALTER DATABASE tv SET default_transaction_read_only = true"),
    ];
    for demote in demotions {
        let (old, new) = old_and_new();
        let relay = Relay::to(old.port);
        let mut site = Site::on(&old.url_at(relay.port), old);
        site.query_and_assert_cached(TITLE, &["programme"]);
        demote(&site.database);
        site.sync();
        assert!(site.is_cached(TITLE), "the name still leads to it");
        relay.redirect_to(new.port);
        site.assert_daemon_follows(&new);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_name_that_moves_is_followed_though_the_old_server_takes_writes() {
    let (old, new) = old_and_new();
    let relay = Relay::to(old.port);
    let mut site = Site::on(&old.url_at(relay.port), old);
    site.query_and_assert_cached(TITLE, &["programme"]);
    relay.redirect_to(new.port);
    wait_until("the move", || !site.is_cached(TITLE));
    site.assert_daemon_follows(&new);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_a_list_of_hosts_the_writable_one_is_followed() {
    for params in
        ["", "?target_session_attrs=primary&gssencmode=disable", "?target_session_attrs=read-write"]
    {
        let (old, new) = old_and_new();
        set_read_only(&new, "on");
        let hosts = format!("@127.0.0.1:{},", new.port);
        let mut site = Site::on(&(old.url().replace('@', &hosts) + params), old);
        assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM channel"), ["programme"]);
        site.query_and_assert_cached(TITLE, &["programme"]);
        set_read_only(&site.database, "on");
        set_read_only(&new, "off");
        site.assert_daemon_follows(&new);
    }
    let (code, message) =
        failed_start(&["--database=postgres://tv@127.0.0.1:1/tv?target_session_attrs=standby"]);
    assert!(code != Some(0) && message.contains("follow the primary"), "{message}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_read_only_role_of_the_daemons_own_is_not_taken_for_a_switchover() {
    let database = guide_database(Kind::Postgres, &["--log_connections=on"]);
    database.connect().run("ALTER ROLE tv SET default_transaction_read_only = on");
    let mut site = Site::on(&database.url(), database);
    site.sql = site.database.connect_as_root();
    let logins =
        |site: &Site| site.database.server().log().matches("application_name=epg-cache").count();
    let before = logins(&site);
    for _ in 0..20 {
        assert_eq!(site.survivors(&["programme", "channel"], "DELETE FROM channel"), ["programme"]);
    }
    assert!(logins(&site) < before + 10);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_daemon_with_a_read_only_role_follows_a_switchover_in_a_host_list_or_says_that_it_cannot() {
    let (old, new) = old_and_new();
    let set = |database: &Database, target: &str, value: &str| {
        let sql = format!(
            "BEGIN READ WRITE; ALTER {target} SET default_transaction_read_only = {value}; COMMIT"
        );
        database.connect_as_root().run(&sql);
    };
    let reader = format!("CREATE ROLE reader LOGIN PASSWORD '{}'", epg_cache_testkit::PASSWORD);
    for database in [&old, &new] {
        database.connect_as_root().run(&reader);
        set(database, "ROLE reader", "on");
    }
    let url =
        new.url().replace("//tv:", "//reader:").replace('@', &format!("@127.0.0.1:{},", old.port));
    assert!(failed_start_message(&url).contains("cannot tell which takes writes"));

    set(&new, "DATABASE tv", "on");
    let mut site = Site::on(&url, old);
    site.query_and_assert_cached(TITLE, &["programme"]);
    set(&site.database, "DATABASE tv", "on");
    set(&new, "DATABASE tv", "off");
    site.assert_daemon_follows(&new);
}
