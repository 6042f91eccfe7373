//! The background work: deleting expired keys, finishing rehashes, evicting, and minding clients.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    engine::{Engine, Runner, make_room, serve_all_ready_keys},
    keyspace::ShardIndex,
};

/// While there is a backlog, upkeep takes turns with the clients of its loop. A turn lasts a share
/// of what theirs did, within these bounds, so that it keeps up however busy they are.
const MIN_TURN: Duration = Duration::from_micros(200);
const MAX_TURN: Duration = Duration::from_millis(5);
const CLIENT_TIME_DIVISOR: u32 = 2;

pub async fn run(runner: Runner, shard: ShardIndex) {
    loop {
        next_round(&runner.engine).await;
        let mut turn = MIN_TURN;
        while work_for(turn, &runner, shard).await {
            let yielded = Instant::now();
            tokio::task::yield_now().await;
            turn = (yielded.elapsed() / CLIENT_TIME_DIVISOR).clamp(MIN_TURN, MAX_TURN);
        }
    }
}

/// Tells whether work is left.
async fn work_for(turn: Duration, runner: &Runner, shard: ShardIndex) -> bool {
    let (started, engine) = (Instant::now(), &runner.engine);
    while started.elapsed() < turn {
        let (has_more, has_ready_keys) = {
            let mut access = engine.keyspace.lock(shard.into()).await;
            (access.upkeep(shard), access.has_ready_keys())
        };
        if has_ready_keys {
            serve_all_ready_keys(runner, &engine.stats.of_loop(shard.get())).await;
        }
        if !has_more {
            return false;
        }
    }
    true
}

/// Writes make room for themselves. This is for when the limit is lowered and none come.
pub async fn enforce_memory_limit(engine: Arc<Engine>) {
    loop {
        next_round(&engine).await;
        if engine.keyspace.is_over(engine.settings.current().memory.limit) {
            make_room(&engine, &mut fastrand::Rng::new()).await;
        }
    }
}

/// Samples the rates, and wakes the connections that may have been idle, or behind with their replies, for too long.
pub async fn every_second(engine: Arc<Engine>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        engine.take_sample();
        let idle_seconds = engine.settings.current().idle_seconds;
        for client in engine.connections.open.all() {
            let activity = client.status.lock().activity;
            let idle = activity.time.unwrap_or(client.connected).elapsed();
            if activity.output_bytes > 0 || (1..=idle.as_secs()).contains(&idle_seconds) {
                client.mailbox.ring();
            }
        }
    }
}

async fn next_round(engine: &Engine) {
    tokio::time::sleep(Duration::from_secs(1) / engine.settings.current().hz).await;
}
