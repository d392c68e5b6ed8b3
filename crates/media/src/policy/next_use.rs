//! The `next-use` policy, which keeps the chunks that are expected to be read soonest.
//!
//! A chunk's *wait* is the expected time for which it occupies memory per hit that it earns. The
//! chunk could be kept for the nearest viewer behind it, for the nearest two and so on, or until a
//! viewer who has not yet arrived reaches it. The shortest of those waits is used.

use super::{Seconds, TitleId, TitleRange, audience::Audience};

const VIEWERS_CONSIDERED: usize = 6;

pub fn wait(
    audience: &Audience,
    title: TitleId,
    chunk: TitleRange,
    now: Seconds,
) -> Option<Seconds> {
    let title_audience = audience.title_audience(title)?;
    let position = chunk.from * title_audience.title.seconds;
    let reached = audience.retention.share(position);
    // Over the viewers considered so far: `unread` is the chance that all of them leave before the
    // chunk, `held` is the expected time for which the chunk is held, `horizon` is when the last of
    // them is due, and `pace` is that viewer's pace.
    let (mut unread, mut held, mut horizon, mut pace) = (1.0, 0.0, 0.0, 1.0);
    let mut shortest = f64::INFINITY;
    for run in title_audience.behind(chunk.to, now).take(VIEWERS_CONSIDERED) {
        let viewer_position = position.min(run.next * title_audience.title.seconds);
        let (due, chance) = (
            (position - viewer_position) / run.pace,
            reached / audience.retention.share(viewer_position),
        );
        // A viewer who leaves does so halfway on average, and the chunk can be evicted then.
        let span = (due - horizon).max(0.0);
        shortest = shortest
            .min((held + unread * span * (1.0 + chance) / 2.0) / (1.0 - unread * (1.0 - chance)));
        (held, horizon, pace) = (held + unread * span, horizon + span, run.pace);
        unread *= 1.0 - chance;
    }
    let rate = audience.arrival_rate(title_audience, now) * reached;
    let newcomer = (position / pace - horizon).max(0.0) + rate.recip();
    Some(shortest.min(held + unread * newcomer)).filter(|wait| wait.is_finite())
}
