//! The background work on the keys: deleting expired ones, finishing rehashes, and evicting.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{command::Engine, keyspace::ShardIndex};

/// While there is a backlog, upkeep takes turns with the clients of its loop. A turn lasts a share
/// of what theirs did, within these bounds, so that it keeps up however busy they are.
const MIN_TURN: Duration = Duration::from_micros(200);
const MAX_TURN: Duration = Duration::from_millis(5);
const CLIENT_TIME_DIVISOR: u32 = 2;

pub async fn run(engine: Arc<Engine>, shard: ShardIndex) {
    loop {
        next_round(&engine).await;
        let mut turn = MIN_TURN;
        while work_for(turn, &engine, shard).await {
            let yielded = Instant::now();
            tokio::task::yield_now().await;
            turn = (yielded.elapsed() / CLIENT_TIME_DIVISOR).clamp(MIN_TURN, MAX_TURN);
        }
    }
}

/// Tells whether work is left.
async fn work_for(turn: Duration, engine: &Engine, shard: ShardIndex) -> bool {
    let started = Instant::now();
    while started.elapsed() < turn {
        if !engine.keyspace.lock(shard.into()).await.upkeep(shard) {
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
            engine.make_room(&mut fastrand::Rng::new()).await;
        }
    }
}

async fn next_round(engine: &Engine) {
    tokio::time::sleep(Duration::from_secs(1) / engine.settings.current().hz).await;
}
