//! Medians, spreads and ratios, as a table or as JSON.

use std::io::{Write, stdout};

use anyhow::{Context, Result};
use serde::Serialize;

use super::harness::{Figure, Row, Target};

#[derive(Serialize)]
pub struct Report {
    server_version: Option<String>,
    cores: Option<usize>,
    runs: u32,
    figures: Vec<Samples>,
    rows: Vec<Verdict>,
}

#[derive(Serialize)]
struct Samples {
    name: &'static str,
    unit: &'static str,
    median: f64,
    /// In ascending order.
    samples: Vec<f64>,
}

#[derive(Serialize)]
struct Verdict {
    figure: &'static str,
    peer: Option<&'static str>,
    /// The ratio of the medians, or without a peer the median itself.
    value: f64,
    target: Target,
    met: Option<bool>,
}

impl Report {
    pub fn new(server_version: Option<String>, runs: u32) -> Self {
        let cores = std::thread::available_parallelism().ok().map(usize::from);
        Self {
            server_version,
            cores,
            runs,
            figures: Vec::new(),
            rows: Vec::new(),
        }
    }

    pub fn record(&mut self, figures: &[Figure], values: Vec<f64>) {
        for (&(name, unit), value) in figures.iter().zip(values) {
            let index = self
                .figures
                .iter()
                .position(|figure| figure.name == name)
                .unwrap_or_else(|| {
                    self.figures.push(Samples {
                        name,
                        unit,
                        median: value,
                        samples: Vec::new(),
                    });
                    self.figures.len() - 1
                });
            let Samples {
                samples, median, ..
            } = &mut self.figures[index];
            samples.push(value);
            samples.sort_by(f64::total_cmp);
            *median = samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2]);
        }
    }

    fn median(&self, name: &str) -> Result<f64> {
        let figure = self.figures.iter().find(|figure| figure.name == name);
        Ok(figure
            .with_context(|| format!("no case measures {name:?}"))?
            .median)
    }

    pub fn print(mut self, rows: &[Row], json: bool) -> Result<()> {
        for &Row {
            figure,
            peer,
            target,
        } in rows
        {
            let value = self.median(figure)? / peer.map_or(Ok(1.0), |peer| self.median(peer))?;
            let met = match target {
                Target::AtLeast(least) => Some(value >= least),
                Target::AtMost(most) => Some(value <= most),
                Target::None => None,
            };
            self.rows.push(Verdict {
                figure,
                peer,
                value,
                target,
                met,
            });
        }
        let text = if json {
            serde_json::to_string_pretty(&self)?
        } else {
            self.tables()
        };
        writeln!(stdout(), "{text}").context(crate::failure::OUTPUT)
    }

    fn tables(&self) -> String {
        let width = self
            .figures
            .iter()
            .map(|figure| figure.name.len())
            .max()
            .unwrap_or(0);
        let mut lines = vec![format!(
            "{:width$}  {:>11}  {:12}lowest to highest of {}",
            "", "median", "", self.runs
        )];
        for Samples {
            name,
            unit,
            median,
            samples,
        } in &self.figures
        {
            let [median, low, high] = [*median, samples[0], samples[samples.len() - 1]].map(number);
            lines.push(format!(
                "{name:width$}  {median:>11}  {unit:12}{low} to {high}"
            ));
        }
        lines.push(String::new());
        for Verdict {
            figure,
            peer,
            value,
            target,
            met,
        } in &self.rows
        {
            let target = match target {
                Target::AtLeast(least) => format!(" (at least {least}"),
                Target::AtMost(most) => format!(" (at most {most}"),
                Target::None if peer.is_some() => String::new(),
                Target::None => continue,
            };
            let met = met.map_or("", |met| if met { ": met)" } else { ": MISSED)" });
            let peer = peer.map_or(String::new(), |peer| format!(" × {peer}"));
            lines.push(format!(
                "{figure:width$}  {:>11}{peer}{target}{met}",
                number(*value)
            ));
        }
        lines.join("\n")
    }
}

fn number(value: f64) -> String {
    if value < 100.0 {
        return format!("{value:.2}");
    }
    let mut digits = format!("{value:.0}");
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}
