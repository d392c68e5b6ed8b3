//! Draws the time of a hit for each cache and size, on a logarithmic scale.

use maud::html;

use crate::{
    figures::Figures,
    parts::hits::{CONTENDERS, SIZES, time_name},
};

const WIDTH: usize = 760;
const BARS_START: f64 = 210.0;
const ROW_HEIGHT: usize = 20;
const TOP: usize = 56;
const DECADE_WIDTH: f64 = 135.0;
/// Each label is ten times the one before.
const AXIS_LABELS: [&str; 4] = ["100 ns", "1 µs", "10 µs", "100 µs"];
const SCALE_START_NS: f64 = 30.0;

fn x_position(nanoseconds: f64) -> f64 {
    (BARS_START + DECADE_WIDTH * (nanoseconds / SCALE_START_NS).log10().max(0.0)).round()
}

pub fn draw(figures: &Figures) -> String {
    let group_height = (CONTENDERS.len() + 2) * ROW_HEIGHT;
    let height = TOP + SIZES.len() * group_height - ROW_HEIGHT;
    let chart = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height)
            font-family="sans-serif" font-size="13" fill="#1f2328"
        {
            rect width="100%" height="100%" fill="#fff" {}
            text x="16" y="24" font-weight="bold" { "The time of one hit. Shorter is better, and the scale is logarithmic." }
            @for (label, decade) in AXIS_LABELS.iter().zip(2..) {
                @let x = x_position(10_f64.powi(decade));
                path d={ "M" (x) " " (TOP) "V" (height - 12) } stroke="#d8dee4" {}
                text x=(x) y=(TOP - 6) text-anchor="middle" fill="#59636e" { (label) }
            }
            @for (index, (bytes, size)) in SIZES.into_iter().enumerate() {
                @let top = TOP + index * group_height;
                text x="16" y=(top + 14) font-weight="bold" { (size) }
                @for ((id, name), row) in CONTENDERS.into_iter().zip(1..) {
                    @if let Some(time) = figures.get(&time_name(id, bytes)) {
                        @let y = top + row * ROW_HEIGHT;
                        @let colour = if name.starts_with("epg-cache") { "#0969da" } else { "#9aa4af" };
                        text x="16" y=(y + 12) { (name) }
                        rect x=(BARS_START) y=(y) width=(x_position(time) - BARS_START) height=(ROW_HEIGHT - 5) fill=(colour) {}
                        text x=(x_position(time) + 6.0) y=(y + 12) {
                            @if time < 1000.0 { (format!("{time:.0} ns")) } @else { (format!("{:.1} µs", time / 1000.0)) }
                        }
                    }
                }
            }
        }
    };
    chart.into_string() + "\n"
}
