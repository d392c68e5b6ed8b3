//! Draws the grid for one viewer at one moment.

use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use maud::{Markup, Render, html};

use super::SCRIPT_URL;
use crate::{
    guide::HOUR,
    queries::{ChannelRow, GuideSummary, ProgrammeRow, WINDOW},
    request::{Request, TIMES},
    zone,
};

/// A cell is at least this wide, so that a programme of zero length can still be seen.
const MIN_CELL_MINUTES: i64 = 1;
const DAY_FORMAT: &str = "%A, %-d %B %Y";
const MOMENT_FORMAT: &str = "%-d %B %Y, %H:%M";

pub struct Grid<'a> {
    pub request: Request,
    /// The start of the time window that the grid shows, in Unix seconds.
    pub from: i64,
    pub now: i64,
    /// Whether `now` differs from the real clock, because the URL sets it or the guide does not
    /// cover the present.
    pub is_clock_overridden: bool,
    pub zone: &'a TimeZone,
    pub guide: &'a GuideSummary,
    pub channels: &'a [ChannelRow],
    pub rows: &'a [Vec<ProgrammeRow<'a>>],
}

impl Grid<'_> {
    pub fn draw(&self) -> String {
        let body = html! {
            body.guide {
                header {
                    h1 { (self.local(self.from).strftime(DAY_FORMAT)) }
                    (self.notices())
                }
                (self.navigation())
                main {
                    (self.table())
                    footer {
                        "Times are " (zone::describe(self.zone, self.from, self.from + WINDOW - 1))
                        ". Grey: not yet on air, or not bought by viewer " (self.request.viewer) ". "
                        @let viewer = self.request.viewer.wrapping_add(1);
                        a.same-time href=(Request { viewer, ..self.request }) { "Another viewer" }
                    }
                }
                (details_dialog())
                script src=(*SCRIPT_URL) {}
            }
        };
        super::document("Programme guide", body)
    }

    fn notices(&self) -> Markup {
        let moment = |unix| self.local(unix).strftime(MOMENT_FORMAT);
        let span = self.guide.span.as_ref();
        let span_outside_window =
            span.filter(|span| self.from + WINDOW <= span.start || span.end < self.from);
        html! {
            @if self.guide.is_made_up {
                p.notice { "This guide is made up. For a real one, run “epg-portal import FILE”." }
            }
            @if self.request.now.is_some() {
                p {
                    "The clock is set to " (moment(self.now)) ". "
                    a href=(Request { at: None, now: None, ..self.request }) { "Reset it" }
                }
            } @else if self.is_clock_overridden {
                p { "The clock is set to " (moment(self.now)) ", to suit this guide." }
            }
            @if let Some(span) = span_outside_window {
                p.notice {
                    "The guide runs from " (moment(span.start)) " to " (moment(span.end)) ". "
                    @let now = self.request.now.filter(|now| span.contains(now));
                    a href=(Request { at: None, now, ..self.request }) { "Go there" }
                }
            }
        }
    }

    fn navigation(&self) -> Markup {
        let (request, last_page) = (self.request, self.guide.last_page());
        let at = |at| TIMES.contains(&at).then_some(Request { at: Some(at), ..request });
        let page = |page| (1..=last_page).contains(&page).then_some(Request { page, ..request });
        html! {
            nav {
                a.button.earlier href=[at(self.from - WINDOW)] { i { "← " } "Earlier" }
                a.button href=(Request { at: None, ..request }) { "Now" }
                a.button href=[at(self.from + WINDOW)] { "Later" i { " →" } }
                a.button.same-time href=[page(request.page - 1)] { i { "↑ " } "Channels" }
                a.button.same-time href=[page(request.page + 1)] { i { "↓ " } "Channels" }
            }
        }
    }

    fn table(&self) -> Markup {
        let elapsed = self.now - self.from;
        let marker = (0..WINDOW)
            .contains(&elapsed)
            .then(|| format!("--now:{}%", (1000 * elapsed / WINDOW) as f64 / 10.0));
        let offset = |unix| zone::offset_at(self.zone, unix);
        let has_clock_change = offset(self.from) != offset(self.from + WINDOW - 1);
        let first = self.local(self.from);
        html! {
            .grid style=[marker] {
                .corner {}
                .times {
                    @for unix in (self.from..self.from + WINDOW).step_by(HOUR as usize / 2) {
                        @let local = self.local(unix);
                        span {
                            (TimeOfDay(local))
                            @if has_clock_change {
                                small { " UTC" (zone::offset_text(offset(unix))) }
                            } @else if local.date() != first.date() {
                                small { (local.strftime(" %a")) }
                            }
                        }
                    }
                }
                @for (channel, programmes) in self.channels.iter().zip(self.rows) {
                    @let is_bought = self.has_bought(channel);
                    .channel.unbought[!is_bought] {
                        small {
                            (format!("{:02}", channel.position))
                            @if !is_bought { " · not bought" }
                        }
                        b dir="auto" { (channel.name) }
                    }
                    .lane {
                        @for programme in without_repeats(programmes) {
                            (self.cell(programme, is_bought, first))
                        }
                        @if programmes.is_empty() { p { "Nothing listed" } }
                    }
                }
            }
        }
    }

    /// Renders one programme. The script reads the description from the tooltip, so that the HTML
    /// holds it only once.
    fn cell(&self, programme: &ProgrammeRow<'_>, is_bought: bool, window: DateTime) -> Markup {
        let minute = |time: i64| (time.saturating_sub(self.from) / 60).clamp(0, WINDOW / 60);
        let first = minute(programme.start).min(WINDOW / 60 - MIN_CELL_MINUTES);
        let minutes = (minute(programme.stop) - first).max(MIN_CELL_MINUTES);
        let state = match (is_bought && programme.start <= self.now, self.now < programme.stop) {
            (false, _) => "grey",
            (true, true) => "live",
            (true, false) => "aired",
        };
        let (start, stop) = (self.local(programme.start), self.local(programme.stop));
        let span = html! { (TimeOfDay(start)) "–" (TimeOfDay(stop)) };
        let day = (start.date() != window.date()).then(|| start.strftime(DAY_FORMAT));
        html! {
            article class=(state)
                style={ "grid-column:" (first + 1) "/span " (minutes) }
                title={ (span) " " (programme.title) "\n" (programme.description) }
                data-minutes=(programme.stop.saturating_sub(programme.start) / 60)
                data-day=[day]
            {
                button { span { b dir="auto" { (programme.title) } small { (span) } } }
            }
        }
    }

    /// Simulates a subscription: each viewer has bought all but every fifth channel.
    fn has_bought(&self, channel: &ChannelRow) -> bool {
        channel.position.wrapping_add(self.request.viewer.into()) % 5 != 0
    }

    fn local(&self, unix: i64) -> DateTime {
        self.zone.to_datetime(Timestamp::from_second(unix).unwrap_or_default())
    }
}

/// Guides that were merged from several sources list many programmes twice. Of such duplicates,
/// this keeps the one with the longest description.
fn without_repeats<'a>(rows: &'a [ProgrammeRow<'a>]) -> impl Iterator<Item = &'a ProgrammeRow<'a>> {
    let repeats = rows.chunk_by(|first, second| {
        (first.start, first.stop, &first.title) == (second.start, second.stop, &second.title)
    });
    repeats.filter_map(|rows| rows.iter().max_by_key(|row| row.description.len()))
}

/// An empty dialog, which the script fills with the programme that the viewer selects.
fn details_dialog() -> Markup {
    html! {
        dialog aria-labelledby="title" {
            section tabindex="-1" autofocus {
                p #channel dir="auto" {}
                h2 #title dir="auto" {}
                p #when {}
                p #description dir="auto" {}
            }
            menu {
                button.button #previous { "← Previous" }
                button.button #next { "Next →" }
                button.button #close { "Close" }
            }
        }
    }
}

/// Renders a time as `hh:mm`. A web page has a hundred or so of these, and `strftime` would take
/// much of its rendering time.
struct TimeOfDay(DateTime);

impl Render for TimeOfDay {
    fn render_to(&self, buffer: &mut String) {
        let (hour, minute) = (self.0.hour() as u8, self.0.minute() as u8);
        let digit = |number: u8| char::from(b'0' + number);
        buffer.extend([
            digit(hour / 10),
            digit(hour % 10),
            ':',
            digit(minute / 10),
            digit(minute % 10),
        ]);
    }
}
