//! The background work: deleting expired keys, finishing rehashes, evicting, and minding clients.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    engine::{Engine, Runner, lock_and_serve, make_room},
    keyspace::{ShardIndex, StripeIndex},
};

/// While there is a backlog, upkeep takes turns with the clients of its loop. A turn lasts a share
/// of what theirs did, within these bounds, so that it keeps up however busy they are.
const MIN_TURN: Duration = Duration::from_micros(200);
const MAX_TURN: Duration = Duration::from_millis(5);
const CLIENT_TIME_DIVISOR: u32 = 2;
const MAX_ROUND: Duration = Duration::from_millis(100);

pub async fn run(runner: Runner, shard: ShardIndex) {
    loop {
        next_round(&runner.engine).await;
        let mut stripes: VecDeque<_> = runner.engine.keyspace.stripes_to_keep_up(shard).collect();
        let (mut turn, mut began) = (MIN_TURN, Instant::now());
        while work_for(turn, &runner, shard, &mut stripes).await {
            let yielded = Instant::now();
            tokio::task::yield_now().await;
            turn = (yielded.elapsed() / CLIENT_TIME_DIVISOR).clamp(MIN_TURN, MAX_TURN);
            // A long backlog in some stripes must not hold up the others, nor the time of usages.
            if began.elapsed() > MAX_ROUND {
                began = Instant::now();
                let due = runner.engine.keyspace.stripes_to_keep_up(shard);
                stripes.extend(due.filter(|it| !stripes.contains(it)).collect::<Vec<_>>());
            }
        }
    }
}

/// Takes the stripes in turn, and tells whether work is left. One that something slow holds is left
/// for the next round.
async fn work_for(
    turn: Duration,
    runner: &Runner,
    shard: ShardIndex,
    stripes: &mut VecDeque<StripeIndex>,
) -> bool {
    let (started, engine) = (Instant::now(), &runner.engine);
    while started.elapsed() < turn {
        let Some(stripe) = stripes.pop_front() else { return false };
        let has_ready_keys = engine.keyspace.lock_briefly(stripe).is_some_and(|mut access| {
            stripes.extend(access.upkeep(stripe).then_some(stripe));
            access.has_ready_keys()
        });
        if has_ready_keys {
            let _ = lock_and_serve(runner, stripe.into(), &engine.stats.of_loop(shard.get())).await;
        }
    }
    true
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
