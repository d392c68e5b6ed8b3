//! A password can come from the URL, an environment variable or a file, and never appears in logs,
//! errors or statistics.

use std::{fs, process::Command};

use epg_cache_testkit::{PASSWORD, RedisServer};
use sha2::{Digest, Sha256};

use super::*;

fn serve() -> Command {
    let mut command = epg_cache(&["serve", "--memory=4M", "--http=off", "--listen=127.0.0.1:0"]);
    command.env("RUST_LOG", "trace");
    command
}

fn a_password_is_taken_from_any_source_and_never_shown(kind: Kind) {
    let mut database = guide_database(kind, &[]);
    let (url_without_password, file) =
        (database.url().replace(&format!(":{PASSWORD}"), ""), database.path("password"));
    fs::write(&file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    let mut daemons = [
        Process::spawn(serve().env("EPG_CACHE_DATABASE", database.url())),
        Process::spawn(
            serve().args(["--database", &format!("{url_without_password}?password={PASSWORD}")]),
        ),
        Process::spawn(
            serve()
                .args(["--database", &url_without_password])
                .env("EPG_CACHE_DATABASE_PASSWORD", PASSWORD),
        ),
        Process::spawn(
            serve()
                .args(["--database", &url_without_password, "--database-password-file"])
                .arg(&file),
        ),
    ];
    let caches =
        daemons.each_mut().map(|daemon| connect(&daemon.wait_for_line("INFO listening on "), true));
    assert!(caches.iter().all(|cache| cache.sync().is_ok()
        && cache.stats().unwrap().feeds[0].name == url_without_password));
    let refusal = failed_start_message(&database.url().replace(PASSWORD, "hunter2/wrong"));
    assert!(refusal.contains("password") && !refusal.contains("hunter2"), "{refusal}");

    database.crash();
    for (daemon, cache) in daemons.iter().zip(caches) {
        wait_until("a complaint", || !cache.stats().unwrap().feeds[0].healthy);
        assert!(!format!("{:?}{}", cache.stats(), daemon.log()).contains("hunter2"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_password_is_taken_from_any_source_and_never_shown() {
    a_password_is_taken_from_any_source_and_never_shown(Kind::Postgres);
}

#[test]
#[ignore = "needs MariaDB"]
fn a_mariadb_password_is_taken_from_any_source_and_never_shown() {
    a_password_is_taken_from_any_source_and_never_shown(Kind::MariaDb);
}

/// `add_space` changes the server's password to one that ends in a space.
fn a_password_file_works_or_its_mistake_is_named(flag: &str, url: &str, add_space: impl FnOnce()) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let file_flag = format!("{flag}-password-file");
    let flags = [flag, url, &file_flag, file.path().to_str().unwrap()];
    let save = |contents: &str| fs::write(&file, contents.replace('$', PASSWORD)).unwrap();
    let works = |contents: &str| {
        save(contents);
        let feed = Daemon::start_with("8M", &flags).client().stats().unwrap().feeds.remove(0);
        assert!(feed.healthy, "{contents:?}: {feed:?}");
    };
    ["$\n\n", "$\n \n", "\u{feff}\r\n$\r\n\t\r\n", "# The guide\n$\n"].into_iter().for_each(works);
    for (contents, mistake) in [
        ("$ \n", "ends in a space"),
        ("$ \r\n \r\n", "ends in a space"),
        ("\t$\n", "starts with a tab"),
        ("tv\n$\n", "several lines"),
    ] {
        save(contents);
        let (code, message) = failed_start(&flags);
        assert!(
            code == Some(4) && message.contains(mistake) && !message.contains("hunter2"),
            "{message}"
        );
    }
    add_space();
    works("$ \n");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn a_databases_password_file_works_or_its_mistake_is_named() {
    for (kind, clause) in [(Kind::Postgres, "PASSWORD"), (Kind::MariaDb, "IDENTIFIED BY")] {
        let database = guide_database(kind, &[]);
        let url = database.url().replace(&format!(":{PASSWORD}"), "");
        a_password_file_works_or_its_mistake_is_named("--database", &url, || {
            database.connect().run(&format!("ALTER USER tv {clause} '{PASSWORD} '"));
        });
    }
}

#[test]
#[ignore = "needs Redis"]
fn a_fleets_password_file_works_or_its_mistake_is_named() {
    let server = RedisServer::start(&format!("user spaced on >{PASSWORD} ~* +@all"));
    let url = format!("redis://spaced@127.0.0.1:{}", server.port);
    a_password_file_works_or_its_mistake_is_named("--fleet", &url, || {
        let digest = Sha256::digest(format!("{PASSWORD} "));
        let digest = String::from_iter(digest.iter().map(|byte| format!("{byte:02x}")));
        server.run(&format!("ACL SETUSER spaced resetpass #{digest}"));
    });
}

#[test]
fn no_error_about_the_options_shows_the_password() {
    let (file, url) = (
        tempfile::NamedTempFile::new().unwrap(),
        format!("postgres://tv:{PASSWORD}@127.0.0.1:1/tv"),
    );
    let config = file.path().to_str().unwrap();
    for (args, contents) in [
        (&["--database", &url.replace("postgres", "postgre")][..], String::new()),
        (&["--database", &format!("{url}?sslmode=verify")], String::new()),
        (&["--database", &format!("{url}?nosuch=1")], String::new()),
        (&["--database", &url.replace("@127.0.0.1:1", "")], String::new()),
        (&["--database", &url.replace("postgres", "mysql").replace(":1/tv", ":1")], String::new()),
        (&[&url], String::new()),
        (&["--memory", &url], String::new()),
        (&["--config", config], format!("databse = '{url}'")),
        (&["--config", config], format!("database = '{url}")),
        (&["--config", config], format!("password = '{PASSWORD}'")),
    ] {
        fs::write(&file, contents).unwrap();
        let mut daemon = Process::spawn(serve().args(args));
        assert!(!daemon.wait().success() && !daemon.log().contains("hunter2"), "{args:?}");
    }
    let help = serve().arg("--help").env("EPG_CACHE_DATABASE", &url).output().unwrap();
    assert!(
        text(&help.stdout).contains("EPG_CACHE_DATABASE")
            && !text(&help.stdout).contains("hunter2")
    );
}
