//! Draws the grid for one viewer at one moment. Maud escapes all text.

use jiff::{Timestamp, tz::Offset};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::{
    guide::HOUR,
    queries::{CHANNELS_PER_PAGE, ChannelRow, ProgrammeRow, WINDOW},
};

/// So that a programme of no length can still be seen.
const LEAST_MINUTES: i64 = 1;

pub struct Grid<'a> {
    pub page: i64,
    pub viewer: u32,
    pub from: i64,
    pub now: i64,
    pub is_pretending: bool,
    pub utc_offset: i64,
    pub channels: &'a [ChannelRow],
    pub rows: &'a [Vec<ProgrammeRow<'a>>],
}

impl Grid<'_> {
    pub fn draw(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    link rel="icon" href="data:,";
                    title { "Programme guide" }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    header {
                        h1 { (self.time(self.from, "%A, %-d %B %Y")) }
                        (self.navigation())
                    }
                    main { (self.table()) }
                    footer {
                        "Grey: not yet on air, or not bought by viewer " (self.viewer) ". Times are UTC"
                        (self.time(self.from, "%:z")) "."
                        @if self.is_pretending {
                            " The clock is set to " (self.time(self.now, "%-d %B %Y, %H:%M")) ", to suit this guide."
                        }
                    }
                }
            }
        };
        page.into_string()
    }

    fn navigation(&self) -> Markup {
        let Self { page, from, viewer, .. } = *self;
        let has_more =
            self.channels.first().is_some_and(|it| page * CHANNELS_PER_PAGE < it.channel_count);
        let now = if self.is_pretending { format!("&now={}", self.now) } else { String::new() };
        let link =
            |page: i64, at: i64, viewer: u32| format!("?page={page}&at={at}&viewer={viewer}{now}");
        html! {
            nav {
                a href=(link(page, from - WINDOW, viewer)) { "← Earlier" }
                a href=(link(page, self.now - HOUR / 2, viewer)) { "Now" }
                a href=(link(page, from + WINDOW, viewer)) { "Later →" }
                a href=[(page > 1).then(|| link(page - 1, from, viewer))] { "↑ Channels" }
                a href=[has_more.then(|| link(page + 1, from, viewer))] { "↓ Channels" }
                a href=(link(page, from, viewer.wrapping_add(1))) { "Another viewer" }
            }
        }
    }

    fn table(&self) -> Markup {
        let elapsed = self.now - self.from;
        let marker = (0..WINDOW)
            .contains(&elapsed)
            .then(|| format!("--now:{}%", (1000 * elapsed / WINDOW) as f64 / 10.0));
        html! {
            .grid style=[marker] {
                .corner {}
                .times {
                    @for step in (0..WINDOW).step_by(HOUR as usize / 2) {
                        span { (self.time(self.from + step, "%H:%M")) }
                    }
                }
                @for (channel, programmes) in self.channels.iter().zip(self.rows) {
                    @let is_bought = self.has_bought(channel);
                    .channel.unbought[!is_bought] {
                        small { (format!("{:02}", channel.position)) @if !is_bought { " · not bought" } }
                        b dir="auto" { (channel.name) }
                    }
                    .lane {
                        @for programme in programmes { (self.cell(programme, is_bought)) }
                        @if programmes.is_empty() { p { "Nothing listed" } }
                    }
                }
            }
            @if self.channels.is_empty() { p { "There are no channels on this page." } }
        }
    }

    fn cell(&self, it: &ProgrammeRow<'_>, is_bought: bool) -> Markup {
        let minute = |time: i64| (time.saturating_sub(self.from) / 60).clamp(0, WINDOW / 60);
        let first = minute(it.start).min(WINDOW / 60 - LEAST_MINUTES);
        let minutes = (minute(it.stop) - first).max(LEAST_MINUTES);
        let state = match (is_bought && it.start <= self.now, self.now < it.stop) {
            (false, _) => "grey",
            (true, true) => "live",
            (true, false) => "aired",
        };
        let span = format!("{}–{}", self.time(it.start, "%H:%M"), self.time(it.stop, "%H:%M"));
        html! {
            article class=(state)
                style={ "grid-column:" (first + 1) "/span " (minutes) }
                title={ (span) " " (it.title) "\n" (it.description) }
            {
                b dir="auto" { (it.title) }
                small { (span) }
            }
        }
    }

    /// Stands in for a subscription: every viewer lacks every fifth channel.
    fn has_bought(&self, channel: &ChannelRow) -> bool {
        channel.position.wrapping_add(self.viewer.into()) % 5 != 0
    }

    fn time(&self, unix: i64, format: &str) -> String {
        let zone =
            Offset::from_seconds(self.utc_offset as i32).unwrap_or(Offset::UTC).to_time_zone();
        Timestamp::from_second(unix)
            .map_or("?".into(), |it| it.to_zoned_datetime(zone).strftime(format).to_string())
    }
}
