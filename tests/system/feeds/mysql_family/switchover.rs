//! The host name in the daemon's URL moves to another server, while the old server stays up and
//! keeps its connections. A relay stands in for the host name. All servers here have the same
//! `server_id`, except for a replica.

use super::*;

for_mysql_and_mariadb!(
    the_daemon_follows_the_host_name_to_a_new_server,
    a_replica_is_followed_on_purpose,
    a_server_that_takes_no_more_logins_keeps_its_cache,
    caching_stops_unless_the_host_name_leads_to_a_single_usable_server,
);

/// Starts a site whose daemon connects through a relay, and a second server on which the
/// programme's title is `new`.
fn two_servers(kind: Kind) -> (Site, Relay, Database) {
    let [old, new] = [(); 2].map(|()| guide_database(kind, &[]));
    new.connect().run("UPDATE programme SET title = 'new'");
    let relay = Relay::to(old.port);
    (Site::on(&old.url_at(relay.port), old), relay, new)
}

fn the_daemon_follows_the_host_name_to_a_new_server(kind: Kind) {
    let (mut site, relay, mut other) = two_servers(kind);
    let strictest = if kind == Kind::MySql { "super_read_only" } else { "read_only" };
    for (setting, is_set_long_before) in
        [(Some(strictest), false), (Some("read_only"), true), (None, false)]
    {
        if let Some(setting) = setting {
            site.sql.run(&format!("SET GLOBAL {setting} = ON"));
        }
        if is_set_long_before {
            // Reconnect, so that the daemon's session has never seen this server accept writes.
            relay.cut();
            site.sync();
        }
        wait_until("a put", || site.put("channel") == Ok(PutOutcome::Stored));
        relay.redirect_to(other.port);
        if setting.is_some() {
            site.sync();
            assert!(!site.is_cached("channel"), "{setting:?}");
        } else {
            wait_until("the move", || !site.is_cached("channel"));
        }
        site.sql.run("SET GLOBAL read_only = OFF");
        std::mem::swap(&mut site.database, &mut other);
        site.sql = site.database.connect();
        site.sync();
        let change = "UPDATE programme SET title = CONCAT(title, '!')";
        assert_eq!(site.survivors(&ALL, change), ["channel", "showing"]);
    }
}

fn a_replica_is_followed_on_purpose(kind: Kind) {
    let primary = guide_database(kind, &[]);
    let replica = guide_database(kind, &["--server-id=2", "--log-slave-updates"]);
    let mut writer = primary.connect();
    let (file, offset) = writer.read_pair(match kind {
        Kind::MySql => "SHOW BINARY LOG STATUS",
        _ => "SHOW MASTER STATUS",
    });
    let (change, source) = match kind {
        Kind::MySql => ("REPLICATION SOURCE", "source"),
        _ => ("MASTER", "master"),
    };
    replica.connect().run(&format!(
        "CHANGE {change} TO {source}_host = '127.0.0.1', {source}_port = {}, {source}_user = 'root',
        {source}_log_file = '{file}', {source}_log_pos = {offset}; START REPLICA; SET GLOBAL read_only = ON",
        primary.port
    ));
    let mut site = Site::on(&replica.url(), replica);
    site.wait_for_next_second();
    site.put("channel").unwrap();
    let logins = site.counter("Connections");
    for title in ["v2", "v3", "v4"] {
        site.query_and_assert_cached(TITLE, &["programme"]);
        writer.run(&format!("UPDATE programme SET title = '{title}'"));
        wait_until("the replica", || site.sql.read(TITLE) == title);
        site.sync();
        assert_eq!(site.query(TITLE, &["programme"]), title);
    }
    wait_until("many probes", || site.counter("Connections") > logins + 10);
    assert!(site.is_cached("channel") && !site.daemon.process.log().contains("WARN"));
}

fn a_server_that_takes_no_more_logins_keeps_its_cache(kind: Kind) {
    let database = guide_database(kind, &[]);
    database.connect().run("ALTER USER tv WITH MAX_USER_CONNECTIONS 2");
    let mut site = Site::on(&database.url(), database);
    site.daemon.process.wait_for_line("cannot check which server its name leads to");
    site.wait_for_next_second();
    assert_eq!(site.survivors(&ALL, "DELETE FROM programme"), ["channel", "showing"]);

    // For a read-only server, each `Sync` must check where the host name leads, so it waits until a
    // login succeeds.
    site.commit("ALTER USER tv WITH MAX_USER_CONNECTIONS 3");
    site.commit("SET GLOBAL read_only = ON");
    wait_until("a put", || site.put("channel") == Ok(PutOutcome::Stored));
    let third = wait_for("a login", || {
        Sql::connect(&format!("{}?prefer_socket=false", site.database.url())).ok()
    });
    let logins = site.counter("Connections");
    wait_until("refused logins", || site.counter("Connections") > logins + 4);
    drop(third);
    site.sync();
    assert!(site.is_cached("channel"));
}

fn caching_stops_unless_the_host_name_leads_to_a_single_usable_server(kind: Kind) {
    let (mut site, relay, other) = two_servers(kind);
    let port = site.database.port;
    relay.balance_over(&[port, other.port]);
    site.wait_until_it_stops_caching("name the one server");
    let balancer = Relay::to(port);
    balancer.balance_over(&[port, other.port]);
    assert!(failed_start_message(&other.url_at(balancer.port)).contains("different servers"));
    assert!(site.cache.sync().is_err());
    relay.redirect_to(port);
    site.sync();
    site.query_and_assert_cached(TITLE, &["programme"]);

    // The new server does not know the daemon's user.
    other.connect().run("DROP USER tv");
    relay.redirect_to(other.port);
    site.wait_until_it_stops_caching("Access denied");
    assert!(!site.is_cached(TITLE));
}
