//! Clocks and expiry times that mean the same to the daemon and to every reader on its host.

use std::{cell::Cell, time::Duration};

/// The kernel moves its coarse clock on every 1 to 10 ms. This allows for a tick that is very late.
const MAX_COARSE_TICK: Duration = Duration::from_millis(100);

/// Nanoseconds on the host's monotonic clock, which reads the same in every process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Moment(pub u64);

impl Moment {
    /// A deadline that has always passed.
    pub const PAST: Self = Self(0);
    /// A deadline that never passes.
    pub const NEVER: Self = Self(u64::MAX);

    /// This moment plus `duration`, or [`Self::NEVER`] if that is out of range.
    #[must_use]
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// How long after `earlier` this is; zero if it is not later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A source of time. Tests pass their own.
pub trait Clock {
    fn now(&self) -> Moment;
    fn unix_ms(&self) -> u64;

    /// A reading that may be a little ahead, but is never behind, and that may cost less. A deadline
    /// that has not passed by this reading has not passed at all.
    ///
    /// `alive_until` is the daemon's liveness deadline, whose changes are a further sign that time has
    /// passed.
    fn upper_bound(&self, _alive_until: Moment) -> Reading {
        Reading { now: self.now(), unix_ms: self.unix_ms() }
    }
}

/// What a clock showed at one time. It is itself a clock, which stands still.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub now: Moment,
    pub unix_ms: u64,
}

impl Clock for Reading {
    #[inline]
    fn now(&self) -> Moment {
        self.now
    }

    #[inline]
    fn unix_ms(&self) -> u64 {
        self.unix_ms
    }
}

/// The host's clocks. Linux answers both from the vDSO, with no system call.
#[derive(Debug, Clone, Copy, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    /// This clock includes the time that the host was suspended, so deadlines from before a long
    /// sleep have passed on waking.
    #[inline]
    fn now(&self) -> Moment {
        Moment(nanoseconds(libc::CLOCK_BOOTTIME))
    }

    fn unix_ms(&self) -> u64 {
        nanoseconds(libc::CLOCK_REALTIME) / 1_000_000
    }

    /// Reading the exact clock waits for all earlier instructions, so each thread does that only once
    /// for each tick of a coarse clock. That is the wall clock, because the coarse monotonic clock
    /// stands still during a suspend. Only a change of its value matters, so it may be set freely. If a
    /// library such as libfaketime stops it, the daemon's ticks stand in.
    #[inline]
    fn upper_bound(&self, alive_until: Moment) -> Reading {
        type Ticks = (u64, Moment);
        thread_local! {
            /// The latest ticks, and the bound that holds for as long as they stay the same.
            static LATEST: Cell<Option<(Ticks, Reading)>> = const { Cell::new(None) };
        }

        #[cold]
        fn renew(ticks @ (unix_ns, _): Ticks) -> Reading {
            let unix_ms = unix_ns / 1_000_000 + MAX_COARSE_TICK.as_millis() as u64;
            let bound = Reading { now: SystemClock.now().after(MAX_COARSE_TICK), unix_ms };
            LATEST.set(Some((ticks, bound)));
            bound
        }

        let ticks = (nanoseconds(libc::CLOCK_REALTIME_COARSE), alive_until);
        match LATEST.get() {
            Some((known, bound)) if known == ticks => bound,
            _ => renew(ticks),
        }
    }
}

/// The host's clocks, with one upper bound for all the reads of a batch. No time in the batch matters
/// but its start.
pub struct BatchClock(Reading);

impl BatchClock {
    #[inline]
    pub fn new(alive_until: Moment) -> Self {
        Self(SystemClock.upper_bound(alive_until))
    }
}

impl Clock for BatchClock {
    fn now(&self) -> Moment {
        SystemClock.now()
    }

    fn unix_ms(&self) -> u64 {
        SystemClock.unix_ms()
    }

    #[inline]
    fn upper_bound(&self, _: Moment) -> Reading {
        self.0
    }
}

#[inline]
fn nanoseconds(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for writes. The call cannot fail for the clocks that are used here.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// When an entry expires.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    /// At a moment on the monotonic clock, regardless of changes to the wall clock.
    At(Moment),
    /// At a wall-clock time, following any change to the wall clock in the meantime.
    AtUnixMs(u64),
}

impl Expiry {
    const WALL_CLOCK_BIT: u64 = 1 << 63;

    #[inline]
    pub fn has_passed(self, now: Moment, clock: &impl Clock) -> bool {
        self.moment(now, clock) <= now
    }

    /// The expiry that comes this much later, on the same clock.
    #[must_use]
    pub fn after(self, duration: Duration) -> Self {
        match self {
            Self::At(moment) => Self::At(moment.after(duration)),
            Self::AtUnixMs(ms) => Self::AtUnixMs(ms.saturating_add(duration.as_millis() as u64)),
        }
    }

    /// Converts the expiry to the monotonic clock, using the current wall-clock time.
    pub fn moment(self, now: Moment, clock: &impl Clock) -> Moment {
        match self {
            Self::At(moment) => moment,
            Self::AtUnixMs(ms) => {
                now.after(Duration::from_millis(ms.saturating_sub(clock.unix_ms())))
            }
        }
    }

    pub(crate) fn to_word(self) -> u64 {
        match self {
            Self::At(moment) => moment.0.min(!Self::WALL_CLOCK_BIT),
            Self::AtUnixMs(ms) => ms.min(!Self::WALL_CLOCK_BIT) | Self::WALL_CLOCK_BIT,
        }
    }

    pub(crate) fn from_word(word: u64) -> Self {
        if word & Self::WALL_CLOCK_BIT == 0 {
            Self::At(Moment(word))
        } else {
            Self::AtUnixMs(word & !Self::WALL_CLOCK_BIT)
        }
    }
}
