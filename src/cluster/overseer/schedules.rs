//! The overseer under thousands of random schedules of faults, against a model of one shard.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::Overseer;
use crate::{
    cluster::{Change, NodeId, Profile, Topology, message::Beat},
    slot::Slot,
};

const SCHEDULES: u64 = 4000;
const TICK: Duration = Duration::from_millis(100);
const TIMEOUT_TICKS: u64 = 10;
const FAULTY_TICKS: u64 = 150;
const HEALING_TICKS: u64 = 60;
/// Node 0 starts as the shard's primary. The last is another shard's, and never fails.
const NODES: usize = 5;
const STRANGER: usize = NODES - 1;
/// The stranger's only write.
const FOREIGN: u64 = u64::MAX;

#[derive(Clone, Default)]
struct Data {
    /// The era and the offset.
    point: Option<(u64, u64)>,
    writes: BTreeSet<u64>,
}

#[derive(Clone, Default)]
struct Process {
    run: u64,
    /// The one that it leads, or would begin.
    era: u64,
    is_leading: bool,
    is_proven: bool,
    memory: Data,
    /// The primary and the run of it that it is linked to.
    link: Option<(usize, u64)>,
    /// Its primary, by its own view.
    primary: Option<usize>,
    lease_end: u64,
}

#[derive(Clone, Default)]
struct Machine {
    process: Option<Process>,
    disk: Data,
    backup: Data,
    is_cut_off: bool,
}

struct World {
    rng: Rng,
    start: Instant,
    tick: u64,
    serial: u64,
    topology: Topology,
    overseer: Overseer,
    /// Proposed, and not yet committed.
    pending: Vec<Change>,
    machines: Vec<Machine>,
    /// The writes that were on every disk of the shard, and of which a copy is left.
    confirmed: BTreeSet<u64>,
    last_write: u64,
    story: Vec<String>,
}

fn id(index: usize) -> NodeId {
    NodeId::parse(index.to_string().repeat(40).as_bytes()).unwrap()
}

fn profile(process: &Process) -> Profile {
    let timeout_millis = TIMEOUT_TICKS * TICK.as_millis() as u64;
    let era = Some(process.era.to_string());
    Profile { run: process.run, timeout_millis, era, ..Profile::default() }
}

impl World {
    fn new(seed: u64) -> Self {
        let start = Instant::now();
        let mut world = Self {
            rng: Rng::with_seed(seed),
            start,
            tick: 0,
            serial: 0,
            topology: Topology::default(),
            overseer: Overseer::new(start),
            pending: Vec::new(),
            machines: vec![Machine::default(); NODES],
            confirmed: BTreeSet::new(),
            last_write: 0,
            story: vec![format!("seed {seed}")],
        };
        world.machines[STRANGER].disk =
            Data { point: Some((0, 1 << 40)), writes: [FOREIGN].into() };
        for index in 0..NODES {
            world.boot(index);
            let profile = profile(world.machines[index].process.as_ref().unwrap());
            let slots = Slot::new(0).filter(|_| index == 0).into_iter().collect();
            world.topology.apply(Change::Join { id: id(index), profile, slots }).unwrap();
        }
        for (replica, primary) in [(1, 0), (2, 0), (3, STRANGER)] {
            let change = Change::Replicate { replica: id(replica), primary: id(primary) };
            world.topology.apply(change).unwrap();
        }
        world
    }

    fn fresh(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn now(&self) -> Instant {
        self.start + TICK * self.tick as u32
    }

    fn boot(&mut self, index: usize) {
        let (run, era, memory) = (self.fresh(), self.fresh(), self.machines[index].disk.clone());
        self.machines[index].process.get_or_insert(Process {
            run,
            era,
            memory,
            ..Process::default()
        });
    }

    fn owner(&self) -> usize {
        (0..NODES).find(|&index| self.topology.owner(Slot::FIRST) == Some(id(index))).unwrap()
    }

    fn primary_of(&self, index: usize) -> Option<usize> {
        (0..NODES).find(|&other| self.topology.nodes[&id(index)].primary == Some(id(other)))
    }

    fn shard(&self) -> Vec<&Machine> {
        let is_member = |&index: &usize| self.primary_of(index).unwrap_or(index) == self.owner();
        (0..NODES).filter(is_member).map(|index| &self.machines[index]).collect()
    }

    fn inject_a_fault(&mut self) {
        let index = self.rng.usize(..STRANGER);
        let is_replica = self.primary_of(index).is_some();
        let machine = &mut self.machines[index];
        let what = match self.rng.u32(..16) {
            0..=2 => {
                machine.process = None;
                "is killed"
            }
            3 => {
                (machine.process, machine.disk) = (None, Data::default());
                "is wiped"
            }
            4 if is_replica => {
                (machine.process, machine.disk) = (None, machine.backup.clone());
                "gets older files"
            }
            5 => {
                machine.backup = machine.disk.clone();
                "is backed up"
            }
            6 | 7 => {
                machine.is_cut_off = !machine.is_cut_off;
                "is cut off, or no longer"
            }
            8 if is_replica && machine.process.is_some() => {
                let primary = id(if self.rng.u32(..3) == 0 { STRANGER } else { self.owner() });
                self.topology.apply(Change::Replicate { replica: id(index), primary }).unwrap();
                "is moved"
            }
            9 => {
                self.pending.retain(|_| self.rng.bool());
                self.commit();
                self.overseer = Overseer::new(self.now());
                "sees a new leader"
            }
            _ => {
                self.boot(index);
                "is up"
            }
        };
        self.story.push(format!("{}: {index} {what}", self.tick));
        let holds = |it: &&Machine, write| {
            let memory = it.process.iter().map(|process| &process.memory);
            memory.chain([&it.disk]).any(|data| data.writes.contains(write))
        };
        let shard = self.shard();
        let left = self.confirmed.iter().filter(|write| shard.iter().any(|it| holds(it, *write)));
        self.confirmed = left.copied().collect();
    }

    fn commit(&mut self) {
        for change in std::mem::take(&mut self.pending) {
            self.story.push(match &change {
                Change::Describe(id, it) => format!("{}: {id:?} has era {:?}", self.tick, it.era),
                other => format!("{}: {other}", self.tick),
            });
            let _ = self.topology.apply(change);
        }
    }

    fn beat(&mut self, index: usize) {
        let (now, primary, next_era) = (self.now(), self.primary_of(index), self.fresh());
        let Machine { process: Some(process), is_cut_off: false, .. } = &mut self.machines[index]
        else {
            return;
        };
        let beat = Beat {
            from: id(index),
            profile: profile(process),
            offset: process.memory.point.map(|(_, offset)| offset),
            era: process.memory.point.map(|(era, _)| era.to_string()),
            following: process.link.map(|(primary, _)| id(primary)),
            is_behind: false,
            is_loading: false,
            wants_offsets: false,
        };
        if self.overseer.hear(beat, &self.topology, now) {
            (process.lease_end, process.is_proven) = (self.tick + TIMEOUT_TICKS - 1, true);
        }
        if process.primary != primary {
            (process.primary, process.link) = (primary, None);
        }
        if primary.is_some() && std::mem::take(&mut process.is_leading) {
            process.era = next_era;
        } else if primary.is_none() && process.is_proven && !process.is_leading {
            let offset = process.memory.point.map_or(0, |(_, offset)| offset);
            (process.is_leading, process.memory.point) = (true, Some((process.era, offset)));
        }
    }

    fn serving(&self, index: usize) -> Option<&Process> {
        self.machines[index].process.as_ref().filter(|it| it.is_leading && self.tick < it.lease_end)
    }

    /// A replica takes all that its primary has. It may take a while to link up, and to save.
    fn replicate(&mut self, index: usize) {
        let Some(Process { primary: Some(primary), link, is_proven: true, .. }) =
            self.machines[index].process
        else {
            return;
        };
        let is_reachable = !self.machines[index].is_cut_off && !self.machines[primary].is_cut_off;
        let source =
            self.serving(primary).filter(|_| is_reachable).map(|it| (it.run, it.memory.clone()));
        let process = self.machines[index].process.as_mut().unwrap();
        match source {
            Some((run, data)) if link == Some((primary, run)) || self.rng.u32(..3) == 0 => {
                (process.link, process.memory) = (Some((primary, run)), data);
            }
            _ => process.link = None,
        }
    }

    fn write_and_check(&mut self) {
        let writers: Vec<usize> = (0..STRANGER).filter(|&it| self.serving(it).is_some()).collect();
        assert!(writers.len() <= 1, "two writers\n{}", self.story.join("\n"));
        let Some(&writer) = writers.first() else { return };
        let data = &mut self.machines[writer].process.as_mut().unwrap().memory;
        assert!(!data.writes.contains(&FOREIGN), "another shard's data\n{}", self.story.join("\n"));
        assert!(
            data.writes.is_superset(&self.confirmed),
            "a lost write\n{}",
            self.story.join("\n")
        );
        data.point = data.point.map(|(era, offset)| (era, offset + 1));
        self.last_write = self.tick;
        if self.tick.is_multiple_of(4) {
            data.writes.insert(self.tick);
        }
    }

    fn step(&mut self) {
        self.tick += 1;
        (0..NODES).for_each(|index| self.beat(index));
        self.commit();
        self.write_and_check();
        (0..NODES).for_each(|index| self.replicate(index));
        for machine in &mut self.machines {
            if let Some(process) = machine.process.as_ref().filter(|_| self.rng.bool()) {
                machine.disk = process.memory.clone();
            }
        }
        if let Some(writer) = self.serving(self.owner()) {
            let shard = self.shard();
            let is_everywhere = |write: &&u64| {
                shard.iter().all(|it| {
                    it.disk.writes.contains(write)
                        && it.process.as_ref().is_some_and(|it| it.is_leading || it.link.is_some())
                })
            };
            let newest = writer.memory.writes.iter().rev().take(2).filter(is_everywhere);
            self.confirmed.extend(newest.copied().collect::<Vec<_>>());
        }
        self.pending = self.overseer.review(&self.topology, self.now());
    }
}

#[test]
fn no_schedule_gives_two_writers_or_loses_a_confirmed_write_and_each_heals() {
    let (mut failovers, mut confirmed) = (0, 0);
    for seed in 0..SCHEDULES {
        let mut world = World::new(seed);
        while world.tick < FAULTY_TICKS {
            // Faults come in bursts.
            if world.tick > TIMEOUT_TICKS && world.rng.u32(..6) == 0 {
                (0..world.rng.u32(1..5)).for_each(|_| world.inject_a_fault());
            }
            world.step();
        }
        for index in 0..NODES {
            world.machines[index].is_cut_off = false;
            world.boot(index);
        }
        (0..HEALING_TICKS).for_each(|_| world.step());
        assert_eq!(world.last_write, world.tick, "it does not heal\n{}", world.story.join("\n"));
        failovers += world.topology.failovers;
        confirmed += world.confirmed.len() as u64;
    }
    // Otherwise the schedules are too mild to show anything.
    assert!(failovers > SCHEDULES / 2 && confirmed > 10 * SCHEDULES, "{failovers} {confirmed}");
}
