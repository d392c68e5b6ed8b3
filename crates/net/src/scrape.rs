//! Renders metrics in Prometheus's text format, from numbers that are kept elsewhere.

use prometheus::{
    CounterVec, GaugeVec, Opts, Registry, TextEncoder, core::Collector, proto::MetricFamily,
};

/// The metrics of one scrape. A metric whose name ends in `_total` is a counter, and any other is a
/// gauge.
#[derive(Default)]
pub struct Scrape(Registry);

impl Scrape {
    pub fn add<const N: usize>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; N],
        series: impl IntoIterator<Item = ([impl AsRef<str> + std::fmt::Debug; N], f64)>,
    ) -> prometheus::Result<()> {
        let (options, series) = (Opts::new(name, help).namespace("epg_cache"), series.into_iter());
        let family: Box<dyn Collector> = if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            series.for_each(|(values, number)| counters.with_label_values(&values).inc_by(number));
            Box::new(counters)
        } else {
            let gauges = GaugeVec::new(options, &labels)?;
            series.for_each(|(values, number)| gauges.with_label_values(&values).set(number));
            Box::new(gauges)
        };
        self.0.register(family)
    }

    pub fn add_one(&self, name_and_help: (&str, &str), number: u64) -> prometheus::Result<()> {
        self.add(name_and_help, [], [([""; 0], number as f64)])
    }

    /// Adds the metric that every service reports, and renders everything together with `others`.
    pub fn into_text(
        self,
        dropped_log_lines: u64,
        others: Vec<MetricFamily>,
    ) -> prometheus::Result<String> {
        let help = "Log lines that standard error did not take.";
        self.add_one(("log_lines_dropped_total", help), dropped_log_lines)?;
        TextEncoder.encode_to_string(&[self.0.gather(), others].concat())
    }
}
