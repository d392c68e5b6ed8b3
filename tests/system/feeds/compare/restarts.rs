//! The state file, beside a database.

use std::fs;

use epg_cache_client::Invalidation;
use tempfile::TempDir;

use super::{failures::behind_route, *};

for_each_database!(a_restart_keeps_the_entries_whose_rows_are_the_same);

impl Site {
    pub fn start_daemon_again(&mut self) {
        self.daemon.restart("16M");
        self.cache = self.daemon.client();
    }
}

fn state_flag(folder: &TempDir) -> String {
    format!("--state-file={}", folder.path().join("state").display())
}

fn a_restart_keeps_the_entries_whose_rows_are_the_same(kind: Kind) {
    let folder = TempDir::new().unwrap();
    let (mut site, _route) = behind_route(kind, &[&state_flag(&folder)]);
    site.fill();
    for table in ["visit", ""] {
        assert_eq!(site.put(table), Ok(PutOutcome::Stored));
    }
    site.cache.put(&key("exempt"), Entry::new("").ignore_database()).unwrap();
    site.cache.put(&key("latest"), Entry::new("").table("station")).unwrap();
    site.daemon.stop();
    site.sql.run(&delete_and_insert(NEXT_GUIDE, 1));
    site.start_daemon_again();
    site.assert_keeps(&UNCHANGED, "a restart");
    assert_eq!(site.cached(&["visit", "", "exempt", "latest"]), ["exempt", "latest"]);
    site.commit("UPDATE slot SET title = 'later' WHERE channel_id = 1");
    assert_eq!(site.cached(&names()), ["2 morning", "join"]);
}

#[test]
fn restored_entries_wait_for_a_database_that_is_down_and_hear_invalidations_meanwhile() {
    let folder = TempDir::new().unwrap();
    let (mut site, route) = behind_route(Kind::Sqlite, &[&state_flag(&folder)]);
    for (invalidation, expected) in [
        (Invalidation::new().key(&key("1")), &names()[1..]),
        (Invalidation::new().table("slot"), &[]),
    ] {
        site.fill();
        site.daemon.stop();
        route.block();
        site.start_daemon_again();
        site.daemon.process.wait_for_line("restored 7 entries");
        assert_eq!(site.cached(&names()), NONE);
        site.cache.invalidate(invalidation).unwrap();
        route.restore();
        site.assert_keeps(expected, "the database's return");
    }
}

#[test]
fn the_state_of_another_database_gives_a_cold_start() {
    let folder = TempDir::new().unwrap();
    let (mut site, _route) = behind_route(Kind::Sqlite, &[&state_flag(&folder)]);
    site.fill();
    site.daemon.stop();
    let (mut other, _route) = behind_route(Kind::Sqlite, &[&state_flag(&folder)]);
    assert!(
        other
            .daemon
            .process
            .wait_for_line("starting cold")
            .ends_with("saved with another database")
    );
    other.assert_keeps(&[], "another database");
}

/// The fingerprints and checksums in this file depend on hashes and definitions that a later version
/// must compute in the same way.
#[test]
fn a_file_in_format_1_is_restored() {
    let database = guide_tables(Kind::Sqlite);
    let (path, config) = (database.path("state"), config_flag(&database, CONFIG));
    let flags = [&*config, &format!("--state-file={}", path.display())];
    let saved = include_bytes!("format-1.state");
    let (old, new) = (b"sqlite:/tmp/.tmpXXXXXX/tv.db", database.url());
    // The header names the database, so it gets this one's name, and the file new checksums.
    let length = u32::from_le_bytes(saved[12..16].try_into().unwrap()) as usize;
    let (header, rest) = saved[16..].split_at(length);
    let at = header.windows(old.len()).position(|window| window == old).unwrap();
    let header =
        [&header[..at - 1], &prost::Message::encode_to_vec(&new)[1..], &header[at + old.len()..]]
            .concat();
    let mut bytes = [&saved[..12], &(header.len() as u32).to_le_bytes(), &header].concat();
    for part in [&rest[4..rest.len() - 12], &rest[rest.len() - 8..]] {
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.extend(part);
    }
    fs::write(&path, bytes).unwrap();
    fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    database.connect().run(&delete_and_insert(NEXT_GUIDE, 1));
    let mut site = Site::with_flags(database, &flags);
    site.assert_keeps(&UNCHANGED, "format 1");
    assert_eq!(site.cache.get(&key("exempt")), Ok(Some("session".into())));
    site.cache.invalidate(Invalidation::new().tag("tag")).unwrap();
    assert!(!site.is_cached("exempt"));
}
