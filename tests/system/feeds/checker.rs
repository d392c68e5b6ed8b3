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
    uses_tickets: bool,
    meanwhile: impl FnOnce(&Run, &mut Database, &Way, &mut Daemon),
) -> Vec<String> {
    let mut database = Database::start(kind);
    checker::create_counters(&database);
    succeeds(hook(&database.url(), &["install"]));
    let ((way, url), writer_url) = (Way::to(&database), database.writer_url());
    let mut daemon = follow(&url, "1h");
    checker::check(
        &writer_url,
        &[daemon.address.clone()],
        uses_tickets,
        |_, _, _| true,
        |run| {
            meanwhile(run, &mut database, &way, &mut daemon);
        },
    )
}

fn no_read_after_a_sync_sees_an_older_version(kind: Kind) {
    let violations = check(kind, true, |run, database, way, daemon| {
        for fault in 0..6 {
            run.wait_for_progress();
            match fault % 3 {
                0 => {
                    way.block();
                    thread::sleep(2 * MOMENT);
                    way.restore();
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
    let violations = check(kind, false, |run, _, _, _| run.wait_for_violation());
    assert!(!violations.is_empty());
}
