//! Seeded faults against a cluster of real processes, for these tests and for `benches/faults.rs`.
//!
//! A seed gives a [`schedule`]. While [`faults`] carries it out, the [`clients`] fill a [`history`],
//! which [`checks`] judges. A seed fixes the faults and their times, but not the servers' own timing.

pub mod checks;
mod clients;
pub mod cluster;
mod faults;
pub mod history;
pub mod layout;
mod links;
mod model;
pub mod network;
mod node;
pub mod operator;
mod restart;
pub mod schedule;
mod transcript;
pub mod trial;

use cluster::Partitions;
use restart::Backup;
use schedule::{Kind, Round, Schedule};
use trial::{Trial, Verdict};

/// Runs a schedule against the server at `program`.
pub fn run(seed: u64, schedule: &Schedule, program: &str) -> Verdict {
    let partitions =
        if schedule.has(Kind::Partition) { Partitions::Possible } else { Partitions::Impossible };
    Trial { seed, program, settings: &schedule.settings, partitions }.run(|cluster| {
        let mut backups = Vec::new();
        for (number, round) in schedule.rounds.iter().enumerate() {
            backups.push(Backup::take(cluster, number));
            cluster.note(format_args!("round {number} begins"));
            match round {
                Round::Burst(steps) => faults::burst(cluster, steps, &backups),
                Round::Disaster(disaster) => faults::disaster(cluster, disaster)?,
            }
            cluster.await_health()?;
            cluster.model.lock().contenders.clear();
        }
        Ok(())
    })
}
