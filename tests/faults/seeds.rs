//! A few seeds of the fault schedule. `benches/faults.rs` runs any number.

use std::thread;

use clap::ValueEnum;

use crate::{
    harness::{
        self,
        schedule::{Kind, Schedule},
    },
    support::Process,
};

const SEEDS: [u64; 3] = [12, 31, 71];

#[test]
fn the_cluster_keeps_its_promises() {
    thread::scope(|scope| {
        for seed in SEEDS {
            scope.spawn(move || {
                let schedule = Schedule::new(seed, &[]);
                harness::run(seed, &schedule, Process::KEYSWEEP)
                    .assert_clean(format_args!("seed {seed} failed\n{schedule}"));
            });
        }
    });
}

#[test]
fn those_seeds_have_every_kind_of_fault() {
    for &kind in Kind::value_variants() {
        assert!(SEEDS.iter().any(|&seed| Schedule::new(seed, &[]).has(kind)), "{kind:?}");
    }
}
