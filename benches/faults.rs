//! Runs many seeds of the fault schedule, and fails if any of them does.
//!
//! ```text
//! cargo bench --bench faults -- --seeds 0..200 --jobs 5
//! ```

// The tests use the rest of it.
#[allow(dead_code)]
#[path = "../tests/faults/harness/mod.rs"]
mod harness;
#[path = "../tests/support/mod.rs"]
mod support;

use std::{ops::Range, process::ExitCode, thread};

use clap::Parser;
use harness::schedule::{Kind, Schedule};
use parking_lot::Mutex;
use support::Process;

#[derive(Parser)]
#[command(about = "Runs seeded faults against clusters on loopback")]
struct Options {
    /// One seed, or a range that leaves out its end
    #[arg(long, default_value = "0..200", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// How many clusters run at once
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// How often each seed runs
    #[arg(long, default_value_t = 1)]
    repeat: usize,
    /// The server to test
    #[arg(long, default_value = Process::KEYSWEEP)]
    server: String,
    /// Kinds of fault to leave out
    #[arg(long, value_delimiter = ',')]
    without: Vec<Kind>,
    /// Print what happened in the seeds that pass too
    #[arg(long)]
    verbose: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.parse::<u64>().map_err(|error| error.to_string());
    let seeds = match text.split_once("..") {
        Some((first, end)) => number(first)?..number(end)?,
        None => number(text)?..number(text)?.saturating_add(1),
    };
    if seeds.is_empty() { Err("the range is empty".to_owned()) } else { Ok(seeds) }
}

fn passes(seed: u64, options: &Options) -> bool {
    let schedule = Schedule::new(seed, &options.without);
    let verdict = harness::run(seed, &schedule, &options.server);
    let has_passed = verdict.problems.is_empty();
    let details = (options.verbose || !has_passed).then(|| format!("\n{schedule}{verdict}"));
    let outcome = if has_passed { "passed" } else { "FAILED" };
    println!("seed {seed} {outcome}: {}{}", verdict.summary, details.unwrap_or_default());
    has_passed
}

fn main() -> ExitCode {
    let mut options = Options::parse();
    // Each node runs in a folder of its own.
    options.server = std::path::absolute(&options.server).unwrap().display().to_string();
    let seeds = options.seeds.clone().flat_map(|seed| std::iter::repeat_n(seed, options.repeat));
    let (seeds, outcomes) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let next_seed = || seeds.lock().next();
    thread::scope(|scope| {
        for _ in 0..options.jobs {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let has_passed = passes(seed, &options);
                    outcomes.lock().push((seed, has_passed));
                }
            });
        }
    });
    let outcomes = outcomes.into_inner();
    let mut failed: Vec<u64> = outcomes.iter().filter(|it| !it.1).map(|it| it.0).collect();
    failed.sort_unstable();
    println!(
        "{} of {} runs passed. Seeds that failed: {failed:?}",
        outcomes.len() - failed.len(),
        outcomes.len()
    );
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
