//! Draws the time of a hit for each cache and size, on a logarithmic scale.

use maud::html;

use crate::{
    figures::Figures,
    parts::hits::{CONTENDERS, SIZES, time_name},
};

const WIDTH: usize = 760;
const BARS_START: f64 = 210.0;
const ROW: usize = 20;
const TOP: usize = 56;
const DECADE: f64 = 135.0;
/// The scale, a decade apart.
const MARKS: [&str; 4] = ["100 ns", "1 µs", "10 µs", "100 µs"];
const SCALE_START_NS: f64 = 30.0;

fn place(nanoseconds: f64) -> f64 {
    (BARS_START + DECADE * (nanoseconds / SCALE_START_NS).log10().max(0.0)).round()
}

pub fn draw(figures: &Figures) -> String {
    let group = (CONTENDERS.len() + 2) * ROW;
    let height = TOP + SIZES.len() * group - ROW;
    let chart = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height)
            font-family="sans-serif" font-size="13" fill="#1f2328"
        {
            rect width="100%" height="100%" fill="#fff" {}
            text x="16" y="24" font-weight="bold" { "The time of one hit. Shorter is better, and the scale is logarithmic." }
            @for (mark, decade) in MARKS.iter().zip(2..) {
                @let x = place(10_f64.powi(decade));
                path d={ "M" (x) " " (TOP) "V" (height - 12) } stroke="#d8dee4" {}
                text x=(x) y=(TOP - 6) text-anchor="middle" fill="#59636e" { (mark) }
            }
            @for (index, (bytes, size)) in SIZES.into_iter().enumerate() {
                @let top = TOP + index * group;
                text x="16" y=(top + 14) font-weight="bold" { (size) }
                @for ((id, name), row) in CONTENDERS.into_iter().zip(1..) {
                    @if let Some(time) = figures.get(&time_name(id, bytes)) {
                        @let y = top + row * ROW;
                        @let colour = if name.starts_with("epg-cache") { "#0969da" } else { "#9aa4af" };
                        text x="16" y=(y + 12) { (name) }
                        rect x=(BARS_START) y=(y) width=(place(time) - BARS_START) height=(ROW - 5) fill=(colour) {}
                        text x=(place(time) + 6.0) y=(y + 12) {
                            @if time < 1000.0 { (format!("{time:.0} ns")) } @else { (format!("{:.1} µs", time / 1000.0)) }
                        }
                    }
                }
            }
        }
    };
    chart.into_string() + "\n"
}
