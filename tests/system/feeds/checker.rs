//! The staleness checker, on one daemon that follows a database.

use std::thread;

use super::*;
use crate::checker::{self, Run};

for_each_database!(
    no_read_after_a_sync_sees_an_older_version,
    the_checker_catches_readers_that_ignore_tickets
);

fn check(
    kind: Kind,
    has_hook: bool,
    uses_tickets: bool,
    scenario: impl FnOnce(&Run, &mut Database, &Route, &mut Daemon),
) -> Vec<String> {
    let mut database = Database::start(kind);
    checker::create_counters(&database);
    let tables =
        checker::COUNTERS.map(|name| format!("[[table]]\nname = '{name}'\nscope-columns = 'id'\n"));
    let config = config_flag(&database, &tables.concat());
    if has_hook {
        succeeds(hook(&database.url(), &["install", &config]));
    }
    let ((route, url), writer_url) = (Route::to(&database), database.writer_url());
    let mut daemon = Daemon::start_with("8M", &["--database", &url, "--max-staleness=1h", &config]);
    checker::check(
        &writer_url,
        &[daemon.address.clone()],
        uses_tickets,
        |_, _, _| true,
        |run| {
            scenario(run, &mut database, &route, &mut daemon);
        },
    )
}

fn no_read_after_a_sync_sees_an_older_version(kind: Kind) {
    assert_fresh_through_faults(kind, true);
}

#[test]
fn sqlite_needs_no_hook_to_stay_fresh() {
    for kind in [Kind::Sqlite, Kind::SqliteWal] {
        assert_fresh_through_faults(kind, false);
    }
}

fn assert_fresh_through_faults(kind: Kind, has_hook: bool) {
    let violations = check(kind, has_hook, true, |run, database, route, daemon| {
        for fault in 0..6 {
            run.wait_for_progress();
            match fault % 3 {
                0 => {
                    route.block();
                    thread::sleep(2 * MOMENT);
                    route.restore();
                }
                1 => database.restart_with(&[]),
                _ => daemon.kill_and_restart("8M"),
            }
        }
        run.wait_for_progress();
    });
    assert_eq!(violations, [""; 0]);
}

fn the_checker_catches_readers_that_ignore_tickets(kind: Kind) {
    let violations = check(kind, true, false, |run, _, _, _| run.wait_for_violation());
    assert!(!violations.is_empty());
}
