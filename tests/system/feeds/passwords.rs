//! A password can come from anywhere, and shows nowhere.

use std::{fs, process::Command};

use epg_cache_testkit::{PASSWORD, RedisServer};
use sha2::{Digest, Sha256};

use super::*;

fn serve() -> Command {
    let mut command = epg_cache(&["serve", "--memory=4M", "--http=off", "--listen=127.0.0.1:0"]);
    command.env("RUST_LOG", "trace");
    command
}

fn is_taken_from_anywhere_and_never_shown(kind: Kind) {
    let mut database = guide_database(kind, &[]);
    let (bare, file) =
        (database.url().replace(&format!(":{PASSWORD}"), ""), database.path("password"));
    fs::write(&file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    let mut daemons = [
        Process::spawn(serve().env("EPG_CACHE_DATABASE", database.url())),
        Process::spawn(serve().args(["--database", &format!("{bare}?password={PASSWORD}")])),
        Process::spawn(
            serve().args(["--database", &bare]).env("EPG_CACHE_DATABASE_PASSWORD", PASSWORD),
        ),
        Process::spawn(serve().args(["--database", &bare, "--database-password-file"]).arg(&file)),
    ];
    let caches =
        daemons.each_mut().map(|daemon| connect(&daemon.wait_for_line("INFO listening on "), true));
    assert!(
        caches
            .iter()
            .all(|cache| cache.sync().is_ok() && cache.stats().unwrap().feeds[0].name == bare)
    );
    let refusal = refusal_to_follow(&database.url().replace(PASSWORD, "hunter2/wrong"));
    assert!(refusal.contains("password") && !refusal.contains("hunter2"), "{refusal}");

    database.crash();
    for (daemon, cache) in daemons.iter().zip(caches) {
        wait_until("a complaint", || !cache.stats().unwrap().feeds[0].healthy);
        assert!(!format!("{:?}{}", cache.stats(), daemon.log()).contains("hunter2"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_takes_it_from_anywhere_and_never_shows_it() {
    is_taken_from_anywhere_and_never_shown(Kind::Postgres);
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadb_takes_it_from_anywhere_and_never_shows_it() {
    is_taken_from_anywhere_and_never_shown(Kind::MariaDb);
}

/// `add_space` changes the server's password to one that ends in a space.
fn a_file_works_or_its_slip_is_named(flag: &str, url: &str, add_space: impl FnOnce()) {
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
    for (contents, slip) in [
        ("$ \n", "ends in a space"),
        ("$ \r\n \r\n", "ends in a space"),
        ("\t$\n", "starts with a tab"),
        ("tv\n$\n", "several lines"),
    ] {
        save(contents);
        let (code, message) = refusal_to_serve(&flags);
        assert!(
            code == Some(4) && message.contains(slip) && !message.contains("hunter2"),
            "{message}"
        );
    }
    add_space();
    works("$ \n");
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB"]
fn a_file_for_a_database_works_or_its_slip_is_named() {
    for (kind, clause) in [(Kind::Postgres, "PASSWORD"), (Kind::MariaDb, "IDENTIFIED BY")] {
        let database = guide_database(kind, &[]);
        let url = database.url().replace(&format!(":{PASSWORD}"), "");
        a_file_works_or_its_slip_is_named("--database", &url, || {
            database.connect().run(&format!("ALTER USER tv {clause} '{PASSWORD} '"));
        });
    }
}

#[test]
#[ignore = "needs Redis"]
fn a_file_for_a_fleet_works_or_its_slip_is_named() {
    let server = RedisServer::start(&format!("user spaced on >{PASSWORD} ~* +@all"));
    let url = format!("redis://spaced@127.0.0.1:{}", server.port);
    a_file_works_or_its_slip_is_named("--fleet", &url, || {
        let digest = Sha256::digest(format!("{PASSWORD} "));
        let digest = String::from_iter(digest.iter().map(|byte| format!("{byte:02x}")));
        server.run(&format!("ACL SETUSER spaced resetpass #{digest}"));
    });
}

#[test]
fn no_mistake_in_the_options_repeats_it() {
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
