//! Some rows of a table: those that an entry was read from, or those that a change has touched.

/// The rows that have one of the values in the column, and whose time overlaps the window.
///
/// The engine compares the names and values byte by byte, so its caller must normalise them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rows {
    pub table: String,
    /// Empty to select by time alone. In an invalidation, that covers only the entries which do so
    /// too.
    pub column: String,
    /// Empty for any value.
    pub values: Vec<String>,
    pub window: Window,
}

/// A span of time in whole minutes since 1970. Both ends are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Window {
    first: i32,
    last: i32,
}

const MS_PER_MINUTE: i64 = 60_000;
/// A minute fits in 31 bits, which reach two thousand years each way. Times beyond count as the
/// limit.
const MINUTE_BITS: u32 = 31;
const MIN_MINUTE: i32 = -(1 << (MINUTE_BITS - 1));
const MAX_MINUTE: i32 = (1 << (MINUTE_BITS - 1)) - 1;

impl Window {
    pub const ALWAYS: Self = Self { first: MIN_MINUTE, last: MAX_MINUTE };

    /// The smallest window that contains both instants, which may come in either order.
    pub fn spanning(one_unix_ms: i64, other_unix_ms: i64) -> Self {
        let [one, other] = [one_unix_ms, other_unix_ms].map(|ms| ms.div_euclid(MS_PER_MINUTE));
        Self::of_minutes(one.min(other), one.max(other))
    }

    /// The window's start and its excluded end, in Unix milliseconds.
    pub fn unix_ms(self) -> (i64, i64) {
        (i64::from(self.first) * MS_PER_MINUTE, (i64::from(self.last) + 1) * MS_PER_MINUTE)
    }

    /// Moves both ends outwards to multiples of a step.
    #[must_use]
    pub fn widened(self, step_minutes: u32) -> Self {
        let step = i64::from(step_minutes.max(1));
        let [first, last] =
            [self.first, self.last].map(|end| i64::from(end).div_euclid(step) * step);
        Self::of_minutes(first, last + step - 1)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Whether the two windows together leave no gap.
    pub fn touches(self, other: Self) -> bool {
        self.first <= other.last + 1 && other.first <= self.last + 1
    }

    /// The smallest window that contains both.
    #[must_use]
    pub fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// The first and the last minute.
    pub(crate) fn minutes(self) -> (i32, i32) {
        (self.first, self.last)
    }

    fn of_minutes(first: i64, last: i64) -> Self {
        let clamp = |minute: i64| minute.clamp(MIN_MINUTE.into(), MAX_MINUTE.into()) as i32;
        Self { first: clamp(first), last: clamp(last) }
    }

    /// Packs the window into the low 62 bits.
    pub(crate) fn to_bits(self) -> u64 {
        ((self.first - MIN_MINUTE) as u64) << MINUTE_BITS | (self.last - MIN_MINUTE) as u64
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        let minute = |bits: u64| (bits % (1 << MINUTE_BITS)) as i32 + MIN_MINUTE;
        Self { first: minute(bits >> MINUTE_BITS), last: minute(bits) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    #[test]
    fn a_window_is_widened_to_whole_steps_on_both_sides_of_1970() {
        let widened = |from, to| Window::spanning(from, to).widened(6 * 60);
        assert_eq!(widened(7 * HOUR, 12 * HOUR - 1).unix_ms(), (6 * HOUR, 12 * HOUR));
        assert_eq!(widened(12 * HOUR, 7 * HOUR).unix_ms(), (6 * HOUR, 18 * HOUR));
        assert_eq!(widened(-1, -1).unix_ms(), (-6 * HOUR, 0));
        assert_eq!(widened(i64::MIN, i64::MAX), Window::ALWAYS);
    }

    #[test]
    fn a_window_survives_packing() {
        for window in [Window::ALWAYS, Window::spanning(-HOUR, HOUR), Window::spanning(0, 0)] {
            assert_eq!(Window::from_bits(window.to_bits()), window);
        }
    }
}
