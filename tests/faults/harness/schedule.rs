//! The faults that a seed stands for. It does no I/O.

use std::{fmt, time::Duration};

use fastrand::Rng;

use super::layout::{NODE_TIMEOUT, NODES, SHARDS};

const ROUNDS: usize = 2;
const STEPS_PER_BURST: usize = 10;
/// The faults of a burst begin within about this of each other.
const BURST_MILLIS: u64 = 2500;

/// The cluster must heal after each round.
pub struct Schedule {
    pub settings: String,
    pub rounds: Vec<Round>,
}

pub enum Round {
    /// Faults that overlap.
    Burst(Vec<Step>),
    Disaster(Disaster),
}

pub struct Step {
    /// Since its round began.
    pub at: Duration,
    pub who: Who,
    pub fault: Fault,
}

/// A node, by what it is when its fault begins.
#[derive(Clone, Copy, Debug)]
pub enum Who {
    PrimaryOf(usize),
    /// A shard, and a number that picks one of its replicas.
    ReplicaOf(usize, usize),
    Leader,
    /// The one that the last fault was aimed at.
    Same,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// SIGKILL, and then a start from these files.
    Kill {
        down: Duration,
        files: Files,
    },
    Pause(Duration),
    Partition {
        length: Duration,
        shape: Shape,
        ports: Ports,
        manner: Manner,
    },
    /// No file can grow beyond `bytes`.
    FillDisk {
        length: Duration,
        bytes: u64,
    },
    /// A replica of the shard that has a spare one goes to this node's shard, or else to the next.
    MoveReplica(usize),
    /// One slot of this node's shard goes to the shard that is `hops` further on.
    Reshard {
        pick: usize,
        hops: usize,
    },
    Failover,
    ForcedFailover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    Intact,
    Wiped(Part),
    /// From the backup that was taken this many rounds before the present one.
    Older(Part, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Data,
    ClusterFile,
    Folder,
}

/// Each number has a bit for each other node.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Alone,
    /// These nodes are on its side, and the rest on the other.
    With(u8),
    /// It cannot reach these, while everyone else can.
    Without(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ports {
    Both,
    Client,
    Bus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// What was under way arrives when the partition ends.
    Silent,
    /// Connections are closed.
    Loud,
}

/// All but one node of each shard stop. The replicas that are left get CLUSTER FAILOVER TAKEOVER.
/// Once they serve, the others return.
#[derive(Debug)]
pub struct Disaster {
    pub survivors: [Who; SHARDS],
    /// A bit for each node that is paused, and not killed.
    pub paused: u8,
    /// How long the operator takes to act.
    pub delay: Duration,
    /// The time between the returns of two nodes.
    pub stagger: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Kill,
    Wipe,
    OlderFiles,
    Pause,
    Partition,
    FillDisk,
    MoveReplica,
    Reshard,
    Failover,
    ForcedFailover,
    Takeover,
}

/// Some are listed twice, to come up more often.
#[rustfmt::skip]
const KINDS_IN_BURSTS: [Kind; 14] = [
    Kind::Kill, Kind::Wipe, Kind::Wipe, Kind::OlderFiles, Kind::OlderFiles, Kind::Pause, Kind::Partition,
    Kind::Partition, Kind::FillDisk, Kind::MoveReplica, Kind::Reshard, Kind::Reshard, Kind::Failover,
    Kind::ForcedFailover,
];

impl Fault {
    fn kind(self) -> Kind {
        match self {
            Self::Kill { files: Files::Intact, .. } => Kind::Kill,
            Self::Kill { files: Files::Wiped(_), .. } => Kind::Wipe,
            Self::Kill { files: Files::Older(..), .. } => Kind::OlderFiles,
            Self::Pause(_) => Kind::Pause,
            Self::Partition { .. } => Kind::Partition,
            Self::FillDisk { .. } => Kind::FillDisk,
            Self::MoveReplica(_) => Kind::MoveReplica,
            Self::Reshard { .. } => Kind::Reshard,
            Self::Failover => Kind::Failover,
            Self::ForcedFailover => Kind::ForcedFailover,
        }
    }
}

impl Schedule {
    pub fn has(&self, kind: Kind) -> bool {
        self.rounds.iter().any(|round| match round {
            Round::Burst(steps) => steps.iter().any(|step| step.fault.kind() == kind),
            Round::Disaster(_) => kind == Kind::Takeover,
        })
    }

    /// Leaving out some kinds of fault changes nothing else.
    pub fn new(seed: u64, without: &[Kind]) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let settings = format!(
            "--appendfsync {} --cluster-require-full-coverage {}",
            pick(rng, &["always", "everysec"]),
            pick(rng, &["yes", "no"])
        );
        let round = |_| match rng.u8(..7) {
            0 => {
                Some(Round::Disaster(disaster(rng))).filter(|_| !without.contains(&Kind::Takeover))
            }
            _ => {
                let mut steps = burst(rng);
                steps.retain(|step| !without.contains(&step.fault.kind()));
                Some(Round::Burst(steps))
            }
        };
        Self { settings, rounds: (0..ROUNDS).filter_map(round).collect() }
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Half are brief. The rest end a little before a failover is due, or after it.
fn length(rng: &mut Rng) -> Duration {
    let percent = if rng.bool() { rng.u32(..15) } else { rng.u32(70..160) };
    NODE_TIMEOUT * percent / 100
}

fn some_nodes(rng: &mut Rng) -> u8 {
    rng.u8(1..1 << NODES)
}

/// Trouble comes of faults that meet, so most hit one shard, and many follow the last one closely.
/// A burst draws from a few kinds only, so that the rare ones come in numbers too.
fn burst(rng: &mut Rng) -> Vec<Step> {
    let mut menu = [Kind::Kill; 6];
    menu[1..].fill_with(|| pick(rng, &KINDS_IN_BURSTS));
    let (focus, mut millis) = (rng.usize(..SHARDS), 0);
    let step = |_| {
        millis = if rng.bool() { millis + rng.u64(..100) } else { rng.u64(..BURST_MILLIS) };
        let shard = if rng.u8(..3) == 0 { rng.usize(..SHARDS) } else { focus };
        let (primary, replica) = (Who::PrimaryOf(shard), Who::ReplicaOf(shard, rng.usize(..2)));
        let fault = fault(pick(rng, &menu), rng);
        let who = match fault {
            Fault::Failover | Fault::ForcedFailover => replica,
            _ => pick(rng, &[primary, primary, primary, replica, replica, Who::Leader, Who::Same]),
        };
        Step { at: Duration::from_millis(millis), who, fault }
    };
    let mut steps: Vec<Step> = (0..STEPS_PER_BURST).map(step).collect();
    steps.sort_by_key(|step| step.at);
    if rng.u8(..3) == 0 {
        steps.iter_mut().for_each(|step| step.at += NODE_TIMEOUT);
        steps[0] = absence(focus, rng);
    }
    steps
}

/// A node is away from well before the other faults, so that they find it marked as failed.
fn absence(shard: usize, rng: &mut Rng) -> Step {
    let length = NODE_TIMEOUT + Duration::from_millis(rng.u64(BURST_MILLIS / 3..BURST_MILLIS));
    let (shape, ports, manner) = (Shape::Alone, Ports::Both, Manner::Silent);
    let faults = [
        Fault::Kill { down: length, files: Files::Intact },
        Fault::Pause(length),
        Fault::Partition { length, shape, ports, manner },
    ];
    let who = pick(rng, &[Who::PrimaryOf(shard), Who::ReplicaOf(shard, 0)]);
    Step { at: Duration::ZERO, who, fault: pick(rng, &faults) }
}

fn fault(kind: Kind, rng: &mut Rng) -> Fault {
    let length = length(rng);
    let kill = |files| Fault::Kill { down: length, files };
    match kind {
        Kind::Kill => kill(Files::Intact),
        Kind::Wipe => kill(Files::Wiped(pick(rng, &[Part::Data, Part::Data, Part::Folder]))),
        Kind::OlderFiles => {
            let part = pick(rng, &[Part::Data, Part::ClusterFile, Part::Folder]);
            kill(Files::Older(part, rng.usize(..ROUNDS)))
        }
        Kind::Pause => Fault::Pause(length),
        Kind::Partition => {
            let shapes =
                [Shape::Alone, Shape::With(some_nodes(rng)), Shape::Without(some_nodes(rng))];
            Fault::Partition {
                length: length + Duration::from_millis(500),
                shape: pick(rng, &shapes),
                ports: pick(rng, &[Ports::Both, Ports::Both, Ports::Client, Ports::Bus]),
                manner: pick(rng, &[Manner::Silent, Manner::Loud]),
            }
        }
        Kind::FillDisk => {
            Fault::FillDisk { length, bytes: u64::from(rng.bool()) * rng.u64(..20_000) }
        }
        Kind::MoveReplica => Fault::MoveReplica(rng.usize(..2)),
        Kind::Reshard => Fault::Reshard { pick: rng.usize(..60), hops: rng.usize(1..SHARDS) },
        Kind::Failover => Fault::Failover,
        Kind::ForcedFailover => Fault::ForcedFailover,
        Kind::Takeover => unreachable!("it has a round of its own"),
    }
}

fn disaster(rng: &mut Rng) -> Disaster {
    let needs_takeover = rng.usize(..SHARDS);
    let survivors = std::array::from_fn(|shard| match shard == needs_takeover || rng.u8(..3) > 0 {
        true => Who::ReplicaOf(shard, rng.usize(..2)),
        false => Who::PrimaryOf(shard),
    });
    let some = some_nodes(rng);
    let paused = pick(rng, &[0, some, u8::MAX]);
    let stagger = Duration::from_millis(pick(rng, &[0, 200]));
    Disaster { survivors, paused, delay: length(rng), stagger }
}

impl fmt::Display for Schedule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "settings: {}", self.settings)?;
        for (number, round) in self.rounds.iter().enumerate() {
            writeln!(out, "round {number}:")?;
            match round {
                Round::Disaster(disaster) => writeln!(out, "  {disaster:?}")?,
                Round::Burst(steps) => steps.iter().try_for_each(|Step { at, who, fault }| {
                    writeln!(out, "  +{:.3} s {who:?}: {fault:?}", at.as_secs_f64())
                })?,
            }
        }
        Ok(())
    }
}
