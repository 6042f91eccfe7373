//! The background work: deleting expired keys, finishing rehashes, evicting, and minding clients.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::JoinHandle;

use crate::{
    allocator,
    engine::{Engine, Runner, lock_and_serve, make_room},
    keyspace::{ShardIndex, StripeIndex},
};

/// While there is a backlog, upkeep takes turns with the clients of its loop. A turn lasts a share
/// of what theirs did, within these bounds, so that it keeps up however busy they are.
const MIN_TURN: Duration = Duration::from_micros(200);
const MAX_TURN: Duration = Duration::from_millis(5);
const CLIENT_TIME_DIVISOR: u32 = 2;
const MAX_LOCKED_TURN: Duration = Duration::from_micros(400);
const MAX_ROUND: Duration = Duration::from_millis(100);

/// Looks after one shard's stripes.
struct Upkeep {
    runner: Runner,
    shard: ShardIndex,
    /// Those that may have work left, in the order of their turns.
    due: VecDeque<StripeIndex>,
    /// One that has to be waited for gets a task of its own, so that it holds up no other.
    apart: BTreeMap<StripeIndex, JoinHandle<()>>,
}

pub async fn run(runner: Runner, shard: ShardIndex) {
    let mut upkeep = Upkeep { runner, shard, due: VecDeque::new(), apart: BTreeMap::new() };
    loop {
        next_round(&upkeep.runner.engine).await;
        let (mut turn, mut looked) = (MIN_TURN, upkeep.look_for_work());
        while upkeep.work_for(turn) {
            let yielded = Instant::now();
            tokio::task::yield_now().await;
            turn = (yielded.elapsed() / CLIENT_TIME_DIVISOR).clamp(MIN_TURN, MAX_TURN);
            // A long backlog in some stripes must not hold up the others, nor the time of usages.
            if looked.elapsed() > MAX_ROUND {
                looked = upkeep.look_for_work();
            }
        }
    }
}

impl Upkeep {
    fn look_for_work(&mut self) -> Instant {
        self.apart.retain(|_, task| !task.is_finished());
        for stripe in self.runner.engine.keyspace.stripes_to_keep_up(self.shard) {
            if !self.apart.contains_key(&stripe) && !self.due.contains(&stripe) {
                self.due.push_back(stripe);
            }
        }
        Instant::now()
    }

    /// Tells whether work is left.
    fn work_for(&mut self, turn: Duration) -> bool {
        let started = Instant::now();
        while started.elapsed() < turn {
            let Some(stripe) = self.due.pop_front() else { return false };
            let access = self.runner.engine.keyspace.lock_if_free(stripe);
            match access.map(|mut access| (access.upkeep(stripe), access.has_ready_keys())) {
                Some((has_more, false)) => self.due.extend(has_more.then_some(stripe)),
                _ => {
                    let task = keep_up_apart(self.runner.clone(), self.shard, stripe);
                    self.apart.insert(stripe, tokio::spawn(task));
                }
            }
        }
        true
    }
}

/// Queues for the stripe as a client does, and holds it for a share of the time that others did.
async fn keep_up_apart(runner: Runner, shard: ShardIndex, stripe: StripeIndex) {
    let (engine, mut released) = (&runner.engine, Instant::now());
    loop {
        let (has_more, has_ready_keys) = {
            let mut access = engine.keyspace.lock(stripe.into()).await;
            let turn = (released.elapsed() / CLIENT_TIME_DIVISOR).clamp(MIN_TURN, MAX_LOCKED_TURN);
            let (started, mut has_more) = (Instant::now(), true);
            while has_more && started.elapsed() < turn {
                has_more = access.upkeep(stripe);
            }
            (has_more, access.has_ready_keys())
        };
        released = Instant::now();
        if has_ready_keys {
            let _ =
                lock_and_serve(&runner, stripe.into(), &engine.stats.of_loop(shard.get())).await;
        }
        if !has_more {
            return;
        }
        tokio::task::yield_now().await;
    }
}

/// Writes make room for themselves. This is for when the limit is lowered and none come.
pub async fn enforce_memory_limit(engine: Arc<Engine>) {
    loop {
        next_round(&engine).await;
        let config = engine.settings.current().memory;
        if (1..engine.keyspace.exact_memory()).contains(&config.limit) {
            make_room(&engine, &config, &mut fastrand::Rng::new()).await;
        }
    }
}

/// Samples the rates, and wakes the connections that have memory to give back, or may have been idle
/// or behind with their replies for too long.
pub async fn every_second(engine: Arc<Engine>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        engine.take_sample();
        let idle_seconds = engine.settings.current().idle_seconds;
        for client in engine.connections.open.all() {
            let activity = client.status.lock().activity;
            let idle = activity.time.unwrap_or(client.connected).elapsed();
            if client.slack.claim(idle)
                || activity.output_bytes > 0
                || (1..=idle.as_secs()).contains(&idle_seconds)
            {
                client.mailbox.ring();
            }
        }
    }
}

/// A page that another thread has emptied stays with the loop that filled it, until that loop looks.
pub async fn release_pages() {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        allocator::collect();
    }
}

async fn next_round(engine: &Engine) {
    tokio::time::sleep(Duration::from_secs(1) / engine.settings.current().hz).await;
}
