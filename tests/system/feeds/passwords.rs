//! A password can come from anywhere, and shows nowhere.

use std::{fs, process::Command};

use epg_cache_testkit::PASSWORD;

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
        daemons.each_mut().map(|it| connect(&it.wait_for_line("INFO listening on "), true));
    assert!(caches.iter().all(|it| it.sync().is_ok() && it.stats().unwrap().feeds[0].name == bare));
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
