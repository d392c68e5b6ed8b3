//! What MySQL and MariaDB have in common. Each test that `for_mysql_and_mariadb!` lists runs
//! against both.
//!
//! - `grants`: a database user with limited privileges.
//! - `housekeeping`: logged statements that change no watched table.
//! - `restores`: changes that are kept out of the binary log.
//! - `switchover`: a host name that moves to another server.

mod grants;
mod housekeeping;
mod restores;
mod switchover;

use super::*;

const NONE: [&str; 0] = [];

macro_rules! for_mysql_and_mariadb {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            crate::feeds::for_mysql_family!($test);
        }
    )*};
}
use for_mysql_and_mariadb;

impl Site {
    /// The value of one of the server's status counters.
    fn counter(&mut self, name: &str) -> u64 {
        let query = format!("SHOW GLOBAL STATUS LIKE '{name}'");
        self.sql.read_pair(&query).1.parse().unwrap()
    }

    /// Waits until the server's clock is past the current second, and calls `Sync`. Table
    /// timestamps count whole seconds, so until then a table could be recreated or written to and
    /// keep the same timestamp.
    fn wait_for_next_second(&mut self) {
        let now = self.sql.read("SELECT UNIX_TIMESTAMP()");
        let has_passed = format!("SELECT UNIX_TIMESTAMP(NOW(3)) > {now} + 1.1");
        wait_until("the next second", || self.sql.read(&has_passed) == "1");
        self.sync();
    }

    #[track_caller]
    fn wait_until_it_stops_caching(&self, cause: &str) {
        wait_until(cause, || self.feed().problem.contains(cause));
        assert_eq!(self.put(""), Ok(PutOutcome::Suspended));
    }
}
