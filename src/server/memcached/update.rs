//! `touch`, `incr` and `decr`.

use epg_cache_cache::UpdateOutcome;

use super::{
    command, lifetime,
    session::{Reply, Session, write_error},
    stats::Count,
};

/// A counter has twenty digits at most, but may be padded with spaces.
const MAX_COUNTER_BYTES: usize = 1024;

struct NotANumber;

impl Session {
    pub async fn touch(&self, name: &[u8], exptime: i64) -> Reply {
        let (count, reply) = match self.cache.touch(name, lifetime(exptime)).await {
            Ok(true) => (Count::TouchHits, "TOUCHED"),
            Ok(false) => (Count::TouchMisses, "NOT_FOUND"),
            Err(error) => return write_error(error),
        };
        self.server.counts.add(count, 1);
        reply.into()
    }

    pub async fn incr_or_decr(&self, name: &[u8], amount: u64, is_increment: bool) -> Reply {
        let (hits, misses) = match is_increment {
            true => (Count::IncrHits, Count::IncrMisses),
            false => (Count::DecrHits, Count::DecrMisses),
        };
        let edit = move |old: Vec<u8>| step_counter(&old, amount, is_increment);
        let (count, reply) = match self.cache.update(name, MAX_COUNTER_BYTES, edit).await {
            Ok(UpdateOutcome::Updated(new)) => {
                (hits, String::from_utf8_lossy(new.trim_ascii_end()).into_owned().into())
            }
            Ok(UpdateOutcome::Absent) => (misses, "NOT_FOUND".into()),
            Ok(UpdateOutcome::TooLarge | UpdateOutcome::Rejected(NotANumber)) => {
                return "CLIENT_ERROR cannot increment or decrement non-numeric value".into();
            }
            Err(error) => return write_error(error),
        };
        self.server.counts.add(count, 1);
        reply
    }
}

/// An increment wraps around, and a decrement stops at zero.
fn step_counter(value: &[u8], amount: u64, is_increment: bool) -> Result<Vec<u8>, NotANumber> {
    let digits = value.trim_ascii_start().split(u8::is_ascii_whitespace).next();
    let old: u64 = command::number(digits).ok_or(NotANumber)?;
    let new = if is_increment { old.wrapping_add(amount) } else { old.saturating_sub(amount) };
    // memcached pads a number that has become shorter with spaces, and existing programs expect
    // that.
    Ok(format!("{new:<0$}", value.len()).into())
}
