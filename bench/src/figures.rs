//! The named results, their targets, and the statistics behind them.

use std::{array, collections::BTreeMap, fmt};

use anyhow::Result;
use comfy_table::{CellAlignment, Table, presets};

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Target {
    fn is_met_by(self, figure: f64) -> bool {
        match self {
            Self::AtLeast(bound) => figure >= bound,
            Self::AtMost(bound) => figure <= bound,
            Self::Under(bound) => figure < bound,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
            Self::Under(bound) => write!(f, "< {bound}"),
        }
    }
}

/// All results of a run, by name. `Display` gives a table of those that have a target.
#[derive(Default)]
pub struct Figures {
    all: BTreeMap<String, f64>,
    targets: Vec<(String, Target)>,
}

impl Figures {
    pub fn note(&mut self, name: impl Into<String>, figure: f64) {
        self.all.insert(name.into(), figure);
    }

    /// Records a figure together with the target that it should meet.
    pub fn note_with_target(&mut self, name: &str, figure: f64, target: Target) {
        self.note(name, figure);
        self.targets.push((name.into(), target));
    }

    pub fn get(&self, name: &str) -> Option<f64> {
        self.all.get(name).copied()
    }

    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self.all))
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |(name, target): &(String, Target)| {
            let verdict = if target.is_met_by(self.all[name]) { "met" } else { "MISSED" };
            [name.clone(), format!("{:.3}", self.all[name]), target.to_string(), verdict.into()]
        };
        table(["figure", "measured", "target", ""], self.targets.iter().map(row)).fmt(f)
    }
}

/// Builds a table whose first column is aligned left, for names, and the others right, for numbers.
pub fn table<const N: usize>(
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(head).add_rows(rows);
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

/// One measurement, taken many times.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    /// The smallest sample that is at least as large as this share of the samples.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Divides each sample by the divisor from the same round, and returns the median of those
    /// ratios.
    pub fn ratio_to(&self, divisors: &Self) -> f64 {
        Self(self.0.iter().zip(&divisors.0).map(|(left, right)| left / right).collect()).median()
    }
}

/// Formats the median, followed by the minimum and the maximum.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, middle, most] = [0.0, 0.5, 1.0].map(|share| self.quantile(share));
        let decimals = f.precision().unwrap_or(0);
        write!(f, "{middle:.decimals$} ({least:.decimals$} to {most:.decimals$})")
    }
}

/// Calls `turn` with the index of each of `N` contenders in every round, and returns each one's
/// samples. Interleaving them like this makes changes in the machine's speed affect all alike.
/// Every other round runs backwards, so that no contender always follows the same one.
pub fn take_turns<const N: usize>(
    rounds: usize,
    mut turn: impl FnMut(usize) -> Result<f64>,
) -> Result<[Samples; N]> {
    let mut samples = array::from_fn(|_| Samples::default());
    for round in 0..rounds {
        for position in 0..N {
            let contender = if round % 2 == 0 { position } else { N - 1 - position };
            samples[contender].0.push(turn(contender)?);
        }
    }
    Ok(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_compares_turns_of_the_same_round() {
        // The machine slows tenfold with each round, and the second contender has one bad turn.
        let mut times = [1.0, 2.0, 20.0, 10.0, 100.0, 9000.0].into_iter();
        let [first, second] = take_turns(3, |_| Ok(times.next().unwrap())).unwrap();
        assert_eq!(first.0, [1.0, 10.0, 100.0]);
        assert_eq!(second.ratio_to(&first), 2.0);
    }

    #[test]
    fn a_figure_on_the_wrong_side_of_its_target_is_marked() {
        for (figure, target, is_missed) in [
            (39.9, Target::AtLeast(40.0), true),
            (40.0, Target::AtLeast(40.0), false),
            (1.13, Target::AtMost(1.12), true),
            (1.0, Target::Under(1.0), true),
            (f64::NAN, Target::AtMost(1.0), true),
        ] {
            let mut figures = Figures::default();
            figures.note_with_target("name", figure, target);
            assert_eq!(figures.to_string().contains("MISSED"), is_missed, "{figures}");
        }
    }
}
