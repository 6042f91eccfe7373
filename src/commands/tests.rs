use std::sync::Arc;

use fastrand::Rng;

use super::TABLE;
use crate::{
    acl::Acl,
    config::Config,
    engine::{Engine, Next, execute, leave_queues},
    keyspace::Conditions,
    position::Seed,
    resp::{OwnedArgs, Reply},
    script::Argument,
    testing::{ManualClock, keyspace},
};

const WORDS: &str = "a b c d e f a b c d e f 0 1 2 3 1 2 -1 -2 10 1.5 inf -inf nan (1 [a + - * \
    9223372036854775807 -9223372036854775808 NX XX GT CH INCR GET EX PX KEEPTTL PERSIST COUNT MATCH TYPE LIMIT \
    LEFT RIGHT MIN MAX BEFORE WITHSCORES WITHVALUES WEIGHTS AGGREGATE BYSCORE BYLEX REV RANK DB REPLACE";

/// Counts the RESP2 replies in `bytes`.
fn count_replies(mut bytes: &[u8]) -> usize {
    let next = || {
        let (_, len) = redis_protocol::resp2::decode::decode(bytes).unwrap()?;
        bytes = &bytes[len..];
        Some(())
    };
    let count = std::iter::from_fn(next).count();
    assert!(bytes.is_empty());
    count
}

/// A handler that touches a key which its row does not declare panics.
#[tokio::test]
async fn every_command_answers_any_arguments_with_one_reply() {
    let clock = Arc::<ManualClock>::default();
    let limits =
        ["--shards", "64", "--zset-max-listpack-entries", "2", "--set-max-listpack-entries", "2"];
    let config = Config::from_args(limits).unwrap();
    let (acl, keyspace) = (
        Acl::new(&TABLE.catalog, &config).unwrap(),
        keyspace(64, Seed::from_phrase(b"test"), &clock),
    );
    let runner = TABLE.runner(Engine::new(config, acl, keyspace).unwrap().into());
    let engine = &runner.engine;
    engine.keyspace.conditions.set(Conditions::LOADING, false);
    let mut client = engine.nobody(engine.stats.of_loop(0));
    let words: Vec<&str> = WORDS.split_whitespace().collect();
    let answers_otherwise = [
        "hello",
        "migrate",
        "save",
        "shutdown",
        "wait",
        "waitaof",
        "sync",
        "psync",
        "replicaof",
        "slaveof",
    ];
    let changes_replies = |name: &str| {
        name.ends_with("subscribe") || ["monitor", "client|reply", "client|pause"].contains(&name)
    };
    let rows: Vec<_> = TABLE
        .catalog
        .rows()
        .filter(|row| !answers_otherwise.contains(&row.name) && !changes_replies(row.name))
        .collect();
    let mut rng = Rng::with_seed(1);
    for _ in 0..300_000 {
        let row = rows[rng.usize(..rows.len())];
        if row.name.starts_with("flush") && rng.u8(..20) > 0 {
            continue;
        }
        let mut request: Vec<&str> = row.name.split('|').collect();
        let len =
            row.arity.unsigned_abs() as usize + if row.arity < 0 { rng.usize(..5) } else { 0 };
        while request.len() < len {
            let pool = if request.len() == 1 { 20 } else { [20, words.len()][rng.usize(..2)] };
            request.push(words[rng.usize(..pool)]);
        }
        let mut reply = Reply::default();
        let args: OwnedArgs = request.iter().collect();
        let next = match execute(&runner, &mut client, args.as_args(), &mut reply) {
            Some(rest) => rest.await,
            None => None,
        };
        if matches!(next, Some(Next::Wait(wait)) if wait.is_for_keys()) {
            leave_queues(engine, &mut client).await;
            reply.null_array();
        }
        assert_eq!(
            count_replies(&reply.slices().flat_map(|slice| slice.to_vec()).collect::<Vec<_>>()),
            1,
            "{request:?}"
        );
        clock.advance(1);
    }
}

#[test]
fn names_are_unique_and_every_row_is_described() {
    let names: std::collections::HashSet<_> = TABLE.catalog.rows().map(|row| row.name).collect();
    assert_eq!(names.len(), TABLE.catalog.rows().count());
    let undescribed: Vec<_> =
        TABLE.catalog.rows().filter(|row| row.help.1.is_empty()).map(|row| row.name).collect();
    assert_eq!(undescribed, [""; 0]);
    for command in TABLE.catalog.commands() {
        assert!(
            command.subcommands.iter().all(|child| child.name.starts_with(command.name)),
            "{}",
            command.name
        );
    }
}

/// `K` is a declared key and `?` is unknown. With a `+` they are any number of such.
#[test]
fn a_call_is_confined_only_if_every_key_that_it_could_name_is_declared() {
    let is_confined = |call: &str| {
        let argument = |word: &str| match word {
            "K" => Argument::Key,
            "K+" => Argument::Keys,
            "?" => Argument::Other,
            "?+" => Argument::Others,
            _ => Argument::Literal(word.as_bytes().into()),
        };
        crate::spec::is_confined(&TABLE.catalog, &Vec::from_iter(call.split(' ').map(argument)))
    };
    let confined = "get K, SET K ? ?+, del K+, del K K, mset K ? K ?, mset K+, lmove K K ?+, blpop K K ?, \
        zunionstore K 2 K K WEIGHTS ?+, sintercard ? K+, object encoding K, sscan K ?+, time, select ?";
    let open = "get ?, get name, get ?+, ? K, ?+, K+, del K ?, del K ?+, mset K ? ? K, mset K ?+, mset K ? ?+, \
        lmove K ?+, blpop K ?+, blpop ? K, zunionstore K 2 K ?, zunionstore K 2 K ?+, zunionstore K ? K ?, \
        zunionstore K ?+, zunion ?+, object ? K, sort K, xread STREAMS K 0, scan 0, keys K, dbsize, info, randomkey, \
        flushall, publish K ?, spublish K ?, watch K, eval ? 1 K, nothing K";
    confined.split(", ").for_each(|call| assert!(is_confined(call), "{call}"));
    open.split(", ").for_each(|call| assert!(!is_confined(call), "{call}"));
}
