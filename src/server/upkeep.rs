//! The background work on a shard: deleting expired keys, and finishing rehashes.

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
        let interval = Duration::from_secs(1) / engine.settings.current().hz;
        tokio::time::sleep(interval).await;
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
        let mut access = engine.keyspace.lock(shard.into()).await;
        let now = access.now();
        if !access.shard_mut(shard).upkeep(now) {
            return false;
        }
    }
    true
}
