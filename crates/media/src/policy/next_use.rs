//! Keeps the chunks that are expected to be read soonest.
//!
//! A chunk's *wait* is the time for which it would take up memory, for each hit that this brings.
//! It could be kept for the nearest viewer behind it, for the nearest two and so on, or until someone
//! who has yet to arrive gets there. The shortest of those waits counts.

use super::{Seconds, Stretch, TitleId, audience::Audience};

const VIEWERS_CONSIDERED: usize = 6;

pub fn wait(audience: &Audience, title: TitleId, chunk: Stretch, now: Seconds) -> Option<Seconds> {
    let crowd = audience.crowd(title)?;
    let position = chunk.from * crowd.title.seconds;
    let reached = audience.reach.share(position);
    // The chance that all so far have left, the time held until then, and when the last was due.
    let (mut unread, mut held, mut horizon, mut pace) = (1.0, 0.0, 0.0, 1.0);
    let mut least = f64::INFINITY;
    for run in crowd.behind(chunk.to, now).take(VIEWERS_CONSIDERED) {
        let own = position.min(run.next * crowd.title.seconds);
        let (due, chance) = ((position - own) / run.pace, reached / audience.reach.share(own));
        // A viewer who leaves does so halfway on average, and the chunk can go then.
        let span = (due - horizon).max(0.0);
        least = least
            .min((held + unread * span * (1.0 + chance) / 2.0) / (1.0 - unread * (1.0 - chance)));
        (held, horizon, pace) = (held + unread * span, horizon + span, run.pace);
        unread *= 1.0 - chance;
    }
    let rate = audience.arrival_rate(crowd, now) * reached;
    let newcomer = (position / pace - horizon).max(0.0) + rate.recip();
    Some(least.min(held + unread * newcomer)).filter(|it| it.is_finite())
}
