//! Runs the same work on Keysweep and on its peers, in turn, and prints a table.
//!
//! ```text
//! cargo bench --bench side_by_side -- [--rounds=N] [work ...] [peer=/path/to/server ...]
//! ```

mod durability;
mod keyspace;
mod measure;
mod scans;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tool;

use std::process::ExitCode;

use support::Process;

/// What was measured, and its value.
type Figures = Vec<(&'static str, f64)>;
/// Starts the given server program, and measures it.
type Work = fn(&str) -> Figures;

const WORKS: &[(&str, Work)] = &[
    ("scan", scans::whole_scans),
    ("keys", scans::keys_beside_gets),
    ("tool", tool::report_and_delete),
    ("order", keyspace::insertion_order),
    ("expiry", keyspace::mass_expiry),
    ("save", durability::many_keys),
    ("save-set", durability::one_huge_set),
    ("evict", durability::eviction),
];

fn main() -> ExitCode {
    let mut servers = vec![("keysweep".to_owned(), Process::KEYSWEEP.to_owned())];
    let (mut works, mut rounds) = (Vec::new(), 3);
    for arg in std::env::args().skip(1).filter(|arg| arg != "--bench") {
        match (arg.split_once('='), WORKS.iter().find(|work| work.0 == arg)) {
            (Some(("--rounds", number)), _) if let Ok(number @ 1..) = number.parse() => {
                rounds = number;
            }
            (Some((name, program)), _) if !name.starts_with('-') => {
                servers.push((name.to_owned(), program.to_owned()));
            }
            (None, Some(work)) => works.push(*work),
            _ => {
                let names: Vec<&str> = WORKS.iter().map(|work| work.0).collect();
                eprintln!("{arg} is not --rounds=N, peer=program, or one of {}", names.join(", "));
                return ExitCode::FAILURE;
            }
        }
    }
    let names: Vec<&str> = servers.iter().map(|(name, _)| &**name).collect();
    println!("| Median (least to most) | {} |", names.join(" | "));
    println!("|---{}|", "|---".repeat(names.len()));
    for (_, work) in if works.is_empty() { WORKS } else { &works } {
        let round = |_| servers.iter().map(|(_, program)| work(program)).collect();
        print_rows(&(0..rounds).map(round).collect::<Vec<_>>());
    }
    ExitCode::SUCCESS
}

/// Each round has the figures of each server.
fn print_rows(rounds: &[Vec<Figures>]) {
    for (row, (label, _)) in rounds[0][0].iter().enumerate() {
        let cell = |server: usize| {
            let mut values: Vec<f64> = rounds.iter().map(|round| round[server][row].1).collect();
            values.sort_by(f64::total_cmp);
            let [median, least, most] = [values.len() / 2, 0, values.len() - 1].map(|at| {
                let decimals = [100.0, 10.0].iter().filter(|&&bound| values[at] < bound).count();
                format!("{:.decimals$}", values[at])
            });
            format!("{median} ({least} to {most})")
        };
        println!(
            "| {label} | {} |",
            (0..rounds[0].len()).map(cell).collect::<Vec<_>>().join(" | ")
        );
    }
}
