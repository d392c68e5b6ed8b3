//! A backend that speaks memcached's protocol, and knows nothing of this cache.

use super::*;
use crate::memcached::MemcachedPort;

for_each_database!(
    memcached_entries_follow_the_database,
    health_names_a_rules_table_that_is_not_watched
);

fn memcached_entries_follow_the_database(kind: Kind) {
    let database = guide_database(kind, &[]);
    let port = MemcachedPort::start("8M", &["--database", &database.url(), "--max-staleness=1h"]);
    let (mut sql, mut backend, admin) = (database.connect(), port.connect(), port.daemon.client());
    let keys = ["grid:1", "other", "token:1"];
    wait_until("the feed to settle", || {
        keys.iter().for_each(|key| backend.set(key, "v1"));
        admin.sync().unwrap();
        keys.iter().all(|key| backend.get(key).is_some())
    });
    assert_eq!(backend.get("grid:slow"), None);
    let old_title = sql.read(TITLE);
    sql.run("UPDATE programme SET title = 'v2'");
    admin.sync().unwrap();
    backend.set("grid:slow", old_title);
    assert_eq!(backend.get("grid:slow"), None);
    assert_eq!(keys.map(|key| backend.get(key).is_some()), [false, false, true]);

    sql.run("DROP TABLE channel");
    admin.sync().unwrap();
    let answer = backend.store("set", "grid:names:1", "one");
    assert!(answer.starts_with("SERVER_ERROR") && answer.contains("\"channel\""), "{answer}");
    assert!(port.daemon.process.log().contains("not a watched table"));
}

fn health_names_a_rules_table_that_is_not_watched(kind: Kind) {
    let database = Database::start(kind);
    database.connect().run("CREATE TABLE programme (id INT); CREATE TABLE chanel (id INT)");
    succeeds(hook(&database.url(), &["install"]));
    let mut port =
        MemcachedPort::start("8M", &["--database", &database.url(), "--http=127.0.0.1:0"]);
    let (http, admin) = (port.daemon.process.wait_for_line("probes are on "), port.daemon.client());
    let readiness = http_get(&http, "/readyz");
    assert!(
        [" 503 ", "\"grid:names:\"", "\"channel\""].iter().all(|part| readiness.contains(part)),
        "{readiness}"
    );

    database.connect().run("ALTER TABLE chanel RENAME TO channel");
    wait_until("health", || http_get(&http, "/readyz").contains(" 200 "));
    assert!(admin.put(&key("a"), Entry::new("rows").table("programe")).is_err());
    assert!(admin.stats().unwrap().feeds[0].warnings[0].contains("\"programe\""));
}
