//! Some rows of a table, which an entry was read from or an invalidation selects.

use std::{
    ops::{Bound, RangeBounds},
    time::SystemTime,
};

use epg_cache_proto::{self as proto, Window};

/// Selects rows of one table by the values of a column, by time, or by both.
///
/// The daemon's config file must have a `[[table]]` that lists the column among its
/// `scope-columns`, and for a window, has `time-columns`. Otherwise the call fails with
/// [`crate::Error::Refused`].
///
/// ```
/// use std::time::{Duration, SystemTime};
///
/// use epg_cache_client::{Entry, Rows};
///
/// let from = SystemTime::now();
/// let rows = Rows::of("programme").matching("channel_id", [7]);
/// let entry = Entry::new("...").rows(rows.during(from..from + Duration::from_secs(3 * 3600)));
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Rows(pub(crate) proto::Rows);

impl Rows {
    /// Starts a selection. Add [`Self::matching`], [`Self::during`] or both.
    pub fn of(table: impl Into<String>) -> Self {
        Self(proto::Rows { table: table.into(), ..proto::Rows::default() })
    }

    /// Selects the rows in which the column equals one of the values, of which there must be at
    /// least one. A second call replaces the first.
    pub fn matching(
        mut self,
        column: impl Into<String>,
        values: impl IntoIterator<Item: ToString>,
    ) -> Self {
        self.0.column = column.into();
        self.0.values = values.into_iter().map(|value| value.to_string()).collect();
        self
    }

    /// Selects the rows whose time overlaps this range, which may be open at either end.
    pub fn during(self, range: impl RangeBounds<SystemTime>) -> Self {
        let from = match range.start_bound() {
            Bound::Included(&time) | Bound::Excluded(&time) => unix_ns(time).div_euclid(NS_PER_MS),
            Bound::Unbounded => i128::MIN,
        };
        let to = match range.end_bound() {
            Bound::Included(&time) => unix_ns(time).div_euclid(NS_PER_MS) + 1,
            Bound::Excluded(&time) => (unix_ns(time) - 1).div_euclid(NS_PER_MS) + 1,
            Bound::Unbounded => i128::MAX,
        };
        let [from, to] = [from, to].map(|ms| ms.clamp(i64::MIN.into(), i64::MAX.into()) as i64);
        self.during_unix_ms(from, to)
    }

    /// Like [`Self::during`], with times in Unix milliseconds. The end is excluded.
    pub fn during_unix_ms(mut self, from: i64, to: i64) -> Self {
        self.0.window = Some(Window { from_unix_ms: from, to_unix_ms: to });
        self
    }
}

const NS_PER_MS: i128 = 1_000_000;

fn unix_ns(time: SystemTime) -> i128 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

/// A `[[table]]` of the daemon's config file, with its names as they are written there.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableConfig {
    /// The table's name.
    pub name: String,
    /// The columns that [`Rows::matching`] may name.
    pub scope_columns: Vec<String>,
    /// Empty if the table does not allow [`Rows::during`].
    pub time_columns: Vec<String>,
}

impl TableConfig {
    pub(crate) fn from_proto(table: &proto::TableConfig) -> Self {
        let proto::TableConfig { name, scope_columns, time_columns } = table.clone();
        Self { name, scope_columns, time_columns }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn a_range_is_rounded_outwards_to_milliseconds() {
        let at = |micros| UNIX_EPOCH + Duration::from_micros(micros);
        let before_1970 = UNIX_EPOCH - Duration::from_micros(1500);
        for (rows, from, to) in [
            (Rows::of("t").during(at(1000)..at(3000)), 1, 3),
            (Rows::of("t").during(at(1999)..at(3001)), 1, 4),
            (Rows::of("t").during(at(1000)..=at(3000)), 1, 4),
            (Rows::of("t").during(before_1970..), -2, i64::MAX),
            (Rows::of("t").during(..before_1970), i64::MIN, -1),
        ] {
            assert_eq!(rows, Rows::of("t").during_unix_ms(from, to));
        }
    }
}
