//! Runs the same work on Keysweep and on its peers, and prints a table for each work.
//!
//! ```text
//! cargo bench --bench side_by_side -- [option ...] [work[:part] ...] [peer=/path ...]
//! ```
//!
//! - `--keysweep=/path` measures another build in place of this one. A peer may be a Keysweep too.
//! - `--rounds=N` repeats each work. The default is one round for works with parts, and three for others.
//! - `--shrink=N` divides the data of works with parts by N, to try them out.
//! - `shapes:hash` runs the parts of `shapes` that have "hash" in their label, in either case.

mod cores;
mod durability;
mod evict;
mod growth;
mod hits;
mod instructions;
mod keyspace;
mod load;
mod measure;
mod memtier;
mod scans;
mod shapes;
mod speed;
#[path = "../../tests/support/mod.rs"]
mod support;
mod table;
mod template;
mod tool;
mod turns;

use std::{path, process::ExitCode, thread};

use Work::{InParts, Whole};
use support::Process;
use table::Table;

/// What was measured, and its value. Less is better.
type Figures = Vec<(String, f64)>;

#[derive(Clone, Copy)]
enum Work {
    /// Starts the given server program, and measures it.
    Whole(fn(&str) -> Figures),
    /// Measures all the servers.
    InParts(fn(&Plan) -> Table),
}

const WORKS: &[(&str, Work)] = &[
    ("shapes", InParts(shapes::bytes_for_each)),
    ("speed", InParts(speed::cpu_for_each)),
    ("instructions", InParts(instructions::for_each_request)),
    ("growth", InParts(growth::up_and_down)),
    ("evict", InParts(evict::over_the_limit)),
    ("scan", Whole(scans::whole_scans)),
    ("cores", Whole(cores::one_loop_and_two)),
    ("width", Whole(scans::with_many_shards)),
    ("collections", Whole(scans::collections)),
    ("neighbour", Whole(scans::beside_gets)),
    ("memtier", Whole(memtier::memtier)),
    ("idle", Whole(growth::idle)),
    ("10m", Whole(growth::ten_million)),
    ("prefix", Whole(growth::prefix_index)),
    ("keys", Whole(scans::keys_beside_gets)),
    ("tool", Whole(tool::report_and_delete)),
    ("order", Whole(keyspace::insertion_order)),
    ("expiry", Whole(keyspace::mass_expiry)),
    ("save", Whole(durability::many_keys)),
    ("save-set", Whole(durability::one_huge_set)),
    ("hits", Whole(hits::miss_ratios)),
];

/// What the command line asks of a work with parts.
struct Plan<'a> {
    /// Keysweep is first.
    programs: &'a [String],
    part: &'a str,
    shrink: usize,
}

impl Plan<'_> {
    fn includes(&self, label: &str) -> bool {
        label.to_lowercase().contains(&self.part.to_lowercase())
    }

    fn scaled(&self, count: usize) -> usize {
        count.div_ceil(self.shrink)
    }

    /// Runs `work` for all programs at the same time, which suits only what is not timed.
    fn at_once<T: Send>(&self, work: impl Fn(&str) -> T + Sync) -> Vec<T> {
        thread::scope(|scope| {
            measure::join_all(self.programs.iter().map(|it| scope.spawn(|| work(it))).collect())
        })
    }
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let (mut names, mut programs) = (vec!["keysweep"], vec![Process::KEYSWEEP.to_owned()]);
    let (mut works, mut rounds, mut shrink) = (Vec::new(), None, 1);
    for arg in &args {
        let (name, part) = arg.split_once(':').unwrap_or((arg, ""));
        match (arg.split_once('='), WORKS.iter().find(|work| work.0 == name)) {
            (Some(("--rounds", text)), _) if let Ok(number @ 1..) = text.parse() => {
                rounds = Some(number)
            }
            (Some(("--shrink", text)), _) if let Ok(number @ 1..) = text.parse() => shrink = number,
            (Some(("--keysweep", program)), _) => programs[0] = from_anywhere(program),
            (Some((name, program)), _) if !name.starts_with('-') => {
                names.push(name);
                programs.push(from_anywhere(program));
            }
            (None, Some(&(_, work))) if part.is_empty() || matches!(work, InParts(_)) => {
                works.push((name, work, part));
            }
            _ => {
                let usage = |(name, work): &(&str, Work)| match work {
                    Whole(_) => (*name).to_owned(),
                    InParts(_) => format!("{name}[:part]"),
                };
                eprintln!(
                    "{arg} is not --rounds=N, --shrink=N, --keysweep=program, peer=program, or one of {}",
                    WORKS.iter().map(usage).collect::<Vec<_>>().join(", ")
                );
                return ExitCode::FAILURE;
            }
        }
    }
    if works.is_empty() {
        works.extend(WORKS.iter().map(|&(name, work)| (name, work, "")));
    }
    let mut status = ExitCode::SUCCESS;
    for (name, work, part) in works {
        let round = |_| match work {
            Whole(work) => Table::of(&programs.iter().map(|it| work(it)).collect::<Vec<_>>()),
            InParts(work) => work(&Plan { programs: &programs, part, shrink }),
        };
        let rounds = rounds.unwrap_or(if matches!(work, Whole(_)) { 3 } else { 1 });
        let tables: Vec<Table> = (0..rounds).map(round).collect();
        if tables[0].rows.is_empty() {
            eprintln!("No part of `{name}` was measured.");
            status = ExitCode::FAILURE;
        } else {
            table::print(name, &names, &tables);
        }
    }
    status
}

/// Servers start in directories of their own. A bare name is left to be found in `PATH`.
fn from_anywhere(program: &str) -> String {
    if !program.contains('/') {
        return program.to_owned();
    }
    path::absolute(program).unwrap().display().to_string()
}

fn figures<const N: usize>(figures: [(&str, f64); N]) -> Figures {
    figures.map(|(label, value)| (label.to_owned(), value)).into()
}
