//! Figures, and how they are printed.

use crate::{Figures, measure::median};

/// Less is better, and NaN stands for a figure that a server does not have.
pub struct Row {
    pub label: String,
    /// One for each server, Keysweep first.
    pub figures: Vec<f64>,
    /// Further columns.
    pub notes: Vec<f64>,
}

impl Row {
    pub fn new(label: impl Into<String>, figures: Vec<f64>) -> Self {
        Self { label: label.into(), figures, notes: Vec::new() }
    }
}

#[derive(Default)]
pub struct Table {
    pub heading: &'static str,
    pub note_headings: &'static [&'static str],
    /// Rows in one unit are printed worst first, and have a mean.
    pub is_ranked: bool,
    pub rows: Vec<Row>,
}

impl Table {
    /// From the figures of each server.
    pub fn of(servers: &[Figures]) -> Self {
        let row =
            |at: usize| Row::new(&servers[0][at].0, servers.iter().map(|it| it[at].1).collect());
        Self { rows: (0..servers[0].len()).map(row).collect(), ..Self::default() }
    }

    pub fn ranked(heading: &'static str, rows: Vec<Row>) -> Self {
        Self { heading, is_ranked: true, rows, note_headings: &[] }
    }
}

/// The best peer's figure over Keysweep's.
pub fn ratio(figures: &[f64]) -> f64 {
    figures[1..].iter().copied().fold(f64::NAN, f64::min) / figures[0]
}

/// A cell has the median of the rounds, and their range.
pub fn print(work: &str, servers: &[&str], rounds: &[Table]) {
    let table = &rounds[0];
    let line = |(at, row): (usize, &Row)| {
        let (mut cells, mut medians) = (vec![row.label.clone()], Vec::new());
        for server in 0..servers.len() {
            let mut values: Vec<f64> =
                rounds.iter().map(|it| it.rows[at].figures[server]).collect();
            values.sort_by(f64::total_cmp);
            let spread = [values.len() / 2, 0, values.len() - 1].map(|at| values[at]);
            medians.push(spread[0]);
            cells.push(match spread.map(rounded) {
                [median, least, most] if least != most => format!("{median} ({least} to {most})"),
                [median, ..] => median,
            });
        }
        let note = |note| median(rounds.iter().map(|it| it.rows[at].notes[note]));
        let ratio = ratio(&medians);
        cells.extend([ratio].into_iter().chain((0..row.notes.len()).map(note)).map(rounded));
        (ratio, cells.join(" | "))
    };
    let mut lines: Vec<(f64, String)> = table.rows.iter().enumerate().map(line).collect();
    if table.is_ranked {
        lines.sort_by(|left, right| left.0.total_cmp(&right.0));
    }

    let title = format!("`{work}` {}", table.heading);
    let headings =
        [&[title.trim_end()], servers, &["Best peer / keysweep"], table.note_headings].concat();
    println!("| {} |\n{}|", headings.join(" | "), "|---".repeat(headings.len()));
    lines.iter().for_each(|(_, line)| println!("| {line} |"));
    if table.is_ranked {
        let mean = lines.iter().map(|(ratio, _)| ratio.ln()).sum::<f64>() / lines.len() as f64;
        println!("\nGeometric mean of the ratios: {}", rounded(mean.exp()));
    }
    println!();
}

fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&bound| value < bound).count();
    if value.is_finite() { format!("{value:.decimals$}") } else { "-".to_owned() }
}
