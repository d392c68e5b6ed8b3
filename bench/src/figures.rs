//! The named results, and the statistics behind them.

use std::collections::BTreeMap;

pub type Figures = BTreeMap<String, f64>;

/// The least sample that this share of the samples does not exceed.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)]
}

/// The median of the rounds' own ratios.
pub fn median_ratio(dividends: &[f64], divisors: &[f64]) -> f64 {
    quantile(
        &dividends.iter().zip(divisors).map(|(left, right)| left / right).collect::<Vec<_>>(),
        0.5,
    )
}
