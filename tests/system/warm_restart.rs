//! The state file, with no database. `feeds` and `fleet` test it beside theirs.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    process::Command,
    time::{Duration, SystemTime},
};

use epg_cache_client::{Entry, Invalidation, PutOutcome};
use tempfile::TempDir;

use crate::{harness::*, memcached::MemcachedPort};

struct StateFile {
    path: PathBuf,
    flag: String,
    _folder: TempDir,
}

impl StateFile {
    fn new() -> Self {
        let _folder = TempDir::new().unwrap();
        let path = _folder.path().join("state");
        Self { flag: format!("--state-file={}", path.display()), path, _folder }
    }

    /// Runs a daemon that leaves one entry, `a`, in the file.
    fn stopped_daemon(&self) -> Daemon {
        let mut daemon = Daemon::start_with("8M", &[&self.flag]);
        put(&daemon, "a", Entry::new("value"));
        daemon.stop();
        daemon
    }
}

#[track_caller]
fn put(daemon: &Daemon, name: &str, entry: Entry) {
    assert_eq!(daemon.client().put(&key(name), entry.ignore_database()), Ok(PutOutcome::Stored));
}

fn cached<'a>(daemon: &Daemon, names: &[&'a str]) -> Vec<&'a str> {
    let client = daemon.client();
    names.iter().copied().filter(|name| client.get(&key(name)).unwrap().is_some()).collect()
}

#[test]
fn entries_that_ignore_the_database_come_back_with_their_expiry_and_tags() {
    let file = StateFile::new();
    let mut daemon = Daemon::start_with("32M", &[&file.flag]);
    let (large, soon) = (pattern(3 << 20), Duration::from_secs(1));
    put(&daemon, "large", Entry::new(large.clone()).tag("tag"));
    put(&daemon, "ttl", Entry::new("").ttl(soon));
    put(&daemon, "date", Entry::new("").expire_at(SystemTime::now() + soon));
    put(&daemon, "later", Entry::new("").ttl(8 * soon));
    daemon.client().put(&key("query"), Entry::new("rows")).unwrap();
    daemon.stop();
    assert_eq!(fs::metadata(&file.path).unwrap().permissions().mode() & 0o777, 0o600);
    std::thread::sleep(soon);
    daemon.restart("64M");
    daemon.process.wait_for_line("restored 2 entries");
    assert!(
        daemon.clients().iter().all(|client| client.get(&key("large")).unwrap().unwrap() == large)
    );
    assert_eq!(cached(&daemon, &["ttl", "date", "query"]), [""; 0]);
    daemon.client().invalidate(Invalidation::new().tag("tag")).unwrap();
    assert_eq!(cached(&daemon, &["large"]), [""; 0]);
    wait_until("the expiry", || cached(&daemon, &["later"]).is_empty());
    assert!(!daemon.process.log().contains("WARN"));
}

#[test]
fn a_smaller_cache_gets_the_most_recently_used_entries() {
    let file = StateFile::new();
    let mut daemon = Daemon::start_with("32M", &[&file.flag]);
    let names = Vec::from_iter((0..100).map(|number| number.to_string()));
    names.iter().for_each(|name| put(&daemon, name, Entry::new(vec![0; 100_000])));
    put(&daemon, "above the limit", Entry::new(vec![0; 1 << 20]));
    assert_eq!(cached(&daemon, &["0"]), ["0"]);
    daemon.stop();
    daemon.restart("4M");
    daemon.process.wait_for_line("restored");
    assert_eq!(
        cached(&daemon, &["0", "1", "50", "80", "99", "above the limit"]),
        ["0", "80", "99"]
    );
}

#[test]
fn the_file_is_used_once_so_that_a_crash_brings_back_nothing() {
    let file = StateFile::new();
    let mut daemon = file.stopped_daemon();
    // A start that fails before it serves leaves the file.
    assert_eq!(failed_start(&[&file.flag, "--max-value=1G"]).0, Some(2));
    daemon.restart("8M");
    assert!(!file.path.exists());
    daemon.process.wait_for_line("restored 1 entries");
    daemon.kill_and_restart("8M");
    daemon.client().sync().unwrap();
    assert_eq!((cached(&daemon, &["a"]), daemon.process.log().contains("state")), (vec![], false));
}

#[test]
fn a_new_daemon_waits_until_the_old_one_has_saved() {
    let file = StateFile::new();
    let mut old = Daemon::start_with("8M", &[&file.flag]);
    put(&old, "a", Entry::new("value"));
    let flags = ["serve", "--memory=8M", "--http=off", "--listen=127.0.0.1:0", &file.flag];
    let mut new = Process::spawn(&mut epg_cache(&flags));
    new.wait_for_line("waiting for another daemon");
    old.stop();
    new.wait_for_line("restored 1 entries");
}

#[test]
fn a_file_that_cannot_be_trusted_gives_a_warning_and_a_cold_start() {
    let file = StateFile::new();
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, u32, &str); 7] = [
        (|bytes| bytes[0] ^= 1, 0o600, "it is damaged"),
        (|bytes| bytes[20] ^= 1, 0o600, "it is damaged"),
        (|bytes| *bytes.iter_mut().nth_back(17).unwrap() ^= 1, 0o600, "it is damaged"),
        (|bytes| bytes.truncate(bytes.len() - 1), 0o600, "it is damaged"),
        (Vec::clear, 0o600, "it is damaged"),
        (|bytes| bytes[8] = 99, 0o600, "a format that this version cannot read"),
        (|_| {}, 0o666, "could have changed it"),
    ];
    for (damage, mode, reason) in damages {
        let (mut daemon, mut bytes) = (file.stopped_daemon(), fs::read(&file.path).unwrap());
        damage(&mut bytes);
        fs::write(&file.path, bytes).unwrap();
        fs::set_permissions(&file.path, PermissionsExt::from_mode(mode)).unwrap();
        daemon.restart("8M");
        let warning = daemon.process.wait_for_line("starting cold");
        assert!(warning.ends_with(reason) && !file.path.exists(), "{warning}");
        assert_eq!(cached(&daemon, &["a"]), [""; 0]);
    }
}

#[test]
fn another_programs_file_is_left_alone() {
    let file = StateFile::new();
    fs::write(&file.path, "memory = '1G'\n").unwrap();
    let log = file.stopped_daemon().process.log();
    assert_eq!(log.matches("it is not a state file").count(), 2, "{log}");
    assert_eq!(fs::read_to_string(&file.path).unwrap(), "memory = '1G'\n");
}

#[test]
#[ignore = "needs namespaces"]
fn a_full_disk_gives_a_warning_and_leaves_no_file() {
    let (file, address) = (StateFile::new(), "127.0.0.1:0");
    let folder = file.path.parent().unwrap().display();
    let serve = format!("{BINARY} serve --memory=8M --http=off --listen={address} {}", file.flag);
    let script = format!(
        "mount -t tmpfs -o size=64k none {folder}; {serve} & trap 'kill $!' TERM; wait; wait; echo files: $(ls {folder})"
    );
    let mut shell = Process::spawn(Command::new("unshare").args(["-rm", "sh", "-c", &script]));
    let client = connect(&shell.wait_for_line("listening on "), false);
    client.put(&key("a"), Entry::new(pattern(200_000)).ignore_database()).unwrap();
    shell.signal(Signal::TERM);
    assert!(shell.wait_for_line("the next start is cold").contains("No space left"));
    assert_eq!(shell.wait_for_line("files: "), "state.lock");
}

#[test]
fn a_memcached_item_keeps_its_flags_and_its_cas_id_unless_the_rules_have_changed() {
    let file = StateFile::new();
    let mut port = MemcachedPort::start("8M", &[&file.flag]);
    assert_eq!(port.connect().ask("set token:1 7 0 1\r\na"), "STORED");
    let line = port.connect().ask("gets token:1");
    port.daemon.stop();
    port.daemon.restart("8M");
    port.daemon.process.wait_for_line("restored 1 entries");
    assert_eq!(port.connect().ask("gets token:1"), line);
    port.daemon.stop();
    let mut without_rules = Daemon::start_with("8M", &[&file.flag]);
    assert!(without_rules.process.wait_for_line("starting cold").ends_with("other key rules"));
}

#[test]
fn an_invalidation_or_a_put_during_the_load_is_not_lost() {
    let file = StateFile::new();
    let mut port = MemcachedPort::start("64M", &[&file.flag]);
    let mut backend = port.connect();
    for number in 0..100_000 {
        backend.send(format!("set token:{number} 0 0 3 noreply\r\nold\r\n"));
    }
    backend.set("token:last", "old");
    port.daemon.stop();
    port.daemon.restart("64M");
    // The oldest entries are restored last.
    let mut backend = port.connect();
    backend.send(
        "set token:1 0 0 3\r\nnew\r\ntouch token:2 500\r\nincr token:3 1\r\ndelete token:0\r\n",
    );
    assert_eq!([(); 4].map(|()| backend.line()), ["STORED", "NOT_FOUND", "NOT_FOUND", "NOT_FOUND"]);
    port.daemon.process.wait_for_line("restored 99998 entries");
    let values = ["token:0", "token:1", "token:2", "token:3"].map(|name| backend.get(name));
    assert_eq!(values, [None, Some("new".into()), Some("old".into()), None]);
}

#[test]
fn a_restart_carries_no_entry_past_a_delayed_flush() {
    let file = StateFile::new();
    let mut port = MemcachedPort::start("8M", &[&file.flag]);
    port.connect().set("token:1", "a");
    assert_eq!(port.connect().ask("flush_all 500"), "OK");
    port.daemon.stop();
    port.daemon.process.wait_for_line("saved 0 entries");
}

#[test]
#[ignore = "needs namespaces"]
fn a_file_that_cannot_be_read_is_moved_aside() {
    let file = StateFile::new();
    file.stopped_daemon();
    fs::set_permissions(&file.path, PermissionsExt::from_mode(0o000)).unwrap();
    // In a user namespace of its own, even root has no privileges over the file.
    let serve = [BINARY, "serve", "--memory=8M", "--http=off", "--listen=127.0.0.1:0", &file.flag];
    let mut daemon = Process::spawn(Command::new("unshare").arg("--user").args(serve));
    assert!(daemon.wait_for_line("starting cold").contains("Permission denied"));
    daemon.wait_for_line("listening on ");
    assert!(!file.path.exists() && file.path.with_extension("unreadable").exists());
}
