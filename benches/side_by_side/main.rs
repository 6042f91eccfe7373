//! Runs the same work on Keysweep and on its peers, in turn, and prints a table.
//!
//! ```text
//! cargo bench --bench side_by_side -- [--rounds=N] [--keysweep=/path] [work ...] [peer=/path ...]
//! ```
//!
//! `--keysweep` measures another build in place of this one. A peer may be a Keysweep too.

mod commands;
mod cores;
mod durability;
mod growth;
mod hits;
mod keyspace;
mod load;
mod measure;
mod scans;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tool;
mod tools_of_redis;

use std::{path, process::ExitCode};

use support::Process;

/// What was measured, and its value. Less is better.
type Figures = Vec<(String, f64)>;
/// Starts the given server program, and measures it.
type Work = fn(&str) -> Figures;

const WORKS: &[(&str, Work)] = &[
    ("scan", scans::whole_scans),
    ("strings", commands::strings),
    ("others", commands::others),
    ("cores", cores::one_loop_and_two),
    ("width", scans::with_many_shards),
    ("collections", scans::collections),
    ("neighbour", scans::beside_gets),
    ("default-set", tools_of_redis::redis_benchmark),
    ("memtier", tools_of_redis::memtier),
    ("idle", growth::idle),
    ("10m", growth::ten_million),
    ("prefix", growth::prefix_index),
    ("growth", growth::up_and_down),
    ("keys", scans::keys_beside_gets),
    ("tool", tool::report_and_delete),
    ("order", keyspace::insertion_order),
    ("expiry", keyspace::mass_expiry),
    ("save", durability::many_keys),
    ("save-set", durability::one_huge_set),
    ("evict", durability::eviction),
    ("hits", hits::miss_ratios),
];

fn main() -> ExitCode {
    let mut servers = vec![("keysweep".to_owned(), Process::KEYSWEEP.to_owned())];
    let (mut works, mut rounds) = (Vec::new(), 3);
    for arg in std::env::args().skip(1).filter(|arg| arg != "--bench") {
        match (arg.split_once('='), WORKS.iter().find(|work| work.0 == arg)) {
            (Some(("--rounds", number)), _) if let Ok(number @ 1..) = number.parse() => {
                rounds = number;
            }
            (Some(("--keysweep", program)), _) => servers[0].1 = from_anywhere(program),
            (Some((name, program)), _) if !name.starts_with('-') => {
                servers.push((name.to_owned(), from_anywhere(program)));
            }
            (None, Some(work)) => works.push(*work),
            _ => {
                let names: Vec<&str> = WORKS.iter().map(|work| work.0).collect();
                eprintln!(
                    "{arg} is not --rounds=N, --keysweep=program, peer=program, or one of {}",
                    names.join(", ")
                );
                return ExitCode::FAILURE;
            }
        }
    }
    let names: Vec<&str> = servers.iter().map(|(name, _)| &**name).collect();
    println!("| Median (least to most) | {} | Best peer / keysweep |", names.join(" | "));
    println!("|---{}|", "|---".repeat(names.len() + 1));
    for (_, work) in if works.is_empty() { WORKS } else { &works } {
        let round = |_| servers.iter().map(|(_, program)| work(program)).collect();
        print_rows(&(0..rounds).map(round).collect::<Vec<_>>());
    }
    ExitCode::SUCCESS
}

/// Servers start in directories of their own. A bare name is left to be found in `PATH`.
fn from_anywhere(program: &str) -> String {
    if !program.contains('/') {
        return program.to_owned();
    }
    path::absolute(program).unwrap().display().to_string()
}

/// Each round has the figures of each server.
fn print_rows(rounds: &[Vec<Figures>]) {
    for (row, (label, _)) in rounds[0][0].iter().enumerate() {
        let spread = |server: usize| {
            let mut values: Vec<f64> = rounds.iter().map(|round| round[server][row].1).collect();
            values.sort_by(f64::total_cmp);
            [values.len() / 2, 0, values.len() - 1].map(|at| values[at])
        };
        let spreads: Vec<[f64; 3]> = (0..rounds[0].len()).map(spread).collect();
        let cell = |spread: &[f64; 3]| match spread.map(rounded) {
            [median, least, most] if least != most => format!("{median} ({least} to {most})"),
            [median, ..] => median,
        };
        let best = spreads[1..].iter().map(|spread| spread[0]).fold(f64::NAN, f64::min);
        let cells: Vec<String> = spreads.iter().map(cell).collect();
        println!("| {label} | {} | {} |", cells.join(" | "), rounded(best / spreads[0][0]));
    }
}

/// NaN stands for a figure that a server does not have.
fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&bound| value < bound).count();
    if value.is_finite() { format!("{value:.decimals$}") } else { "-".to_owned() }
}

fn figures<const N: usize>(figures: [(&str, f64); N]) -> Figures {
    figures.map(|(label, value)| (label.to_owned(), value)).into()
}
