//! Commands, and the payloads of RESTORE.

use std::{cell::RefCell, fs, iter::successors, sync::Arc, time::Duration};

use tokio::{runtime::Runtime, time::timeout};

use crate::{
    acl::Acl,
    clock::Clock,
    commands::TABLE,
    config::Config,
    engine::{self, Engine},
    keyspace::{Conditions, Keyspace, Layout, StripeIndex},
    position::{Position, Seed},
    rdb,
    resp::{OwnedArgs, Reply, split_words},
    slot::Slot,
    value::Rules,
};

const SETTINGS: &str = "--shards 4 --databases 2 --proto-max-bulk-len 1mb --script-memory-limit 8mb \
    --prefix-index yes --notify-keyspace-events KEA --hash-max-listpack-entries 4 --set-max-intset-entries 4 \
    --set-max-listpack-entries 4 --zset-max-listpack-entries 4 --list-max-listpack-size 3 \
    --stream-node-max-entries 3 --client-output-buffer-limit normal 1mb 0 0";

/// These would lift the limits above, or take long by design.
const SKIPPED_COMMANDS: [&str; 2] = ["CONFIG", "PFSELFTEST"];
const LOOP_WORDS: [&str; 4] = ["while", "repeat", "for", "rep"];
/// After one of these the engine is not used again.
const LASTING_COMMANDS: [&str; 10] = [
    "ACL",
    "BGREWRITEAOF",
    "BGSAVE",
    "CLIENT",
    "FAILOVER",
    "FUNCTION",
    "REPLICAOF",
    "SAVE",
    "SHUTDOWN",
    "SLAVEOF",
];

/// Makes a key `k` of each kind.
pub const SAMPLES: [&str; 10] = [
    "SET k 12345",
    "SET k aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa PXAT 9000000000000",
    "PFADD k a b c",
    "RPUSH k a 1 -70000 b c d e",
    "SADD k 1 2 3",
    "SADD k a b c d e f",
    "HSET k a 1 b 2",
    "ZADD k 1 a 2.5 b",
    "ZADD k 1 a 2 b 3 c 4 d inf e",
    "XADD k 1-1 a 1\nXADD k 1-2 a 2\nXADD k 2-1 b 1\nXADD k 3-1 a 1\nXDEL k 1-2\nXGROUP CREATE k g 0\nXREADGROUP GROUP g c COUNT 2 STREAMS k >",
];

/// Reads and changes `k`, whatever it holds.
const EXERCISES: &str = "MEMORY USAGE k\nCOPY k c\nPFCOUNT k\nPFADD k z\nAPPEND k x\nLRANGE k 0 -1\nLINSERT k BEFORE a z\n\
    RPOP k 2\nSSCAN k 0\nSADD k z\nSPOP k 2\nHGETALL k\nHINCRBY k a 1\nHDEL k b\nZRANGE k 0 -1 WITHSCORES\nZRANK k a\n\
    ZINCRBY k 1 a\nZPOPMAX k\nGEOPOS k a\nXINFO STREAM k FULL\nXINFO GROUPS k\nXREVRANGE k + -\nXADD k * f v\nXPENDING k g\n\
    XREADGROUP GROUP g c STREAMS k >\nXREADGROUP GROUP g c STREAMS k 0\nXAUTOCLAIM k g d 0 0\nXACK k g 1-1\nXDEL k 1-1\n\
    XTRIM k MAXLEN 1\nXGROUP DELCONSUMER k g c\nSORT k ALPHA";

struct Stopped;

impl Clock for Stopped {
    fn unix_millis(&self) -> i64 {
        1_000_000
    }
}

/// An engine with no threads, so nothing that a command leaves for later happens.
pub struct Rig {
    pub engine: Arc<Engine>,
    runtime: Runtime,
    is_spent: bool,
}

impl Rig {
    pub fn new(more_settings: &[&str]) -> Self {
        let config =
            Config::from_args(SETTINGS.split_whitespace().chain(more_settings.iter().copied()));
        let config = config.expect("the settings are valid");
        let layout = Layout::new(config.shards, config.databases);
        let keyspace = Keyspace::new(layout, Seed::from_phrase(b"fuzz"), Arc::new(Stopped));
        let acl = Acl::new(&TABLE.catalog, &config).expect("there are no users");
        let engine =
            keyspace.and_then(|it| Engine::new(config, acl, it)).expect("a thread can start");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        Self { engine: engine.into(), runtime: runtime.expect("it needs nothing"), is_spent: false }
    }

    /// With no keys.
    fn lend<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        thread_local!(static KEPT: RefCell<Option<Rig>> = const { RefCell::new(None) });
        let mut rig = KEPT.take().unwrap_or_else(|| Self::new(&[]));
        rig.engine.keyspace.conditions.set(Conditions::LOADING, false);
        rig.run_lines(b"FLUSHALL");
        let result = work(&mut rig);
        KEPT.set((!rig.is_spent).then_some(rig));
        result
    }

    pub fn run_lines(&mut self, text: &[u8]) {
        self.run(text.split(|&byte| byte == b'\n').filter_map(split_words));
    }

    /// As one client, which waits for nothing: a command that blocks or is paused is dropped.
    fn run(&mut self, requests: impl Iterator<Item = Vec<Vec<u8>>>) {
        let Self { engine, runtime, is_spent } = self;
        let runner = TABLE.runner(engine.clone());
        let mut client = engine.nobody(engine.stats.of_loop(0));
        runtime.block_on(async {
            let mut reply = Reply::default();
            reply.max_bytes = 1 << 20;
            for words in requests.filter(|words| !words.is_empty() && !is_skipped(words)) {
                *is_spent |= is_among(&words[0], &LASTING_COMMANDS);
                let args: OwnedArgs = words.iter().collect();
                let patience = Duration::from_millis(if *is_spent { 5 } else { 5000 });
                if let Some(rest) =
                    engine::execute(&runner, &mut client, args.as_args(), &mut reply)
                    && timeout(patience, rest).await.is_err()
                {
                    break;
                }
                client.is_closing = false;
                engine::leave_queues(engine, &mut client).await;
                reply = reply.sibling();
            }
            engine::release(engine, &mut client).await;
        });
    }

    /// Whatever is stored must be good for a snapshot.
    pub fn check_values(&self) {
        let access = self.engine.keyspace.lock_all_blocking();
        let rules = Rules { seed: access.seed(), limits: self.engine.settings.current().compact };
        for first in successors(Some(Slot::FIRST), |&slot| StripeIndex::of(slot).slot_after()) {
            let (stripe, mut next) = (access.stripe_of(first), Some(first));
            while let Some(slot) = next {
                for (_, item) in stripe.items_from(access.selected(), Position::new(slot, 0)) {
                    let restored = rdb::restore(&rdb::dump(item.value(), true), &rules);
                    assert!(restored.is_ok(), "{} cannot be restored", item.name().escape_ascii());
                }
                next = stripe.prepare_slot_after(access.selected(), slot);
            }
        }
    }

    pub fn exercise(&mut self) {
        self.check_values();
        self.run_lines(EXERCISES.as_bytes());
        self.check_values();
    }
}

fn is_among(word: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
}

fn is_skipped(words: &[Vec<u8>]) -> bool {
    let may_loop = |word: &Vec<u8>| {
        LOOP_WORDS.iter().any(|it| memchr::memmem::find(word, it.as_bytes()).is_some())
    };
    is_among(&words[0], &SKIPPED_COMMANDS) || words[1..].iter().any(may_loop)
}

/// The input is lines of inline commands.
pub fn dispatch(input: &[u8]) {
    Rig::lend(|rig| {
        rig.run_lines(input);
        rig.check_values();
    });
}

/// Stretches of the transcripts, each after the first lines of its file, which make its keys.
pub fn dispatch_seeds() -> Vec<Vec<u8>> {
    let folders = ["redis", "keysweep"]
        .map(|it| format!("{}/tests/transcripts/{it}", env!("CARGO_MANIFEST_DIR")));
    let entries =
        folders.iter().flat_map(|folder| fs::read_dir(folder).expect("there are transcripts"));
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let mut seeds = Vec::new();
    for text in paths.iter().flat_map(fs::read_to_string) {
        let lines: Vec<&str> =
            text.lines().filter_map(|line| Some(line.split_once(" =>")?.0)).collect();
        seeds.extend(
            lines.chunks(8).map(|some| [&lines[..3], some].concat().join("\n").into_bytes()),
        );
    }
    seeds
}

/// The input is a payload without its version and checksum.
pub fn restore(input: &[u8]) {
    Rig::lend(|rig| {
        rig.run(
            [vec!["RESTORE".into(), "k".into(), "0".into(), rdb::sealed(input.into())]].into_iter(),
        );
        if rig.engine.keyspace.lock_all_blocking().key_count() > 0 {
            rig.exercise();
        }
    });
}

pub fn restore_seeds() -> Vec<Vec<u8>> {
    const TRAILER_BYTES: usize = 10;
    /// Forms that only Redis writes: a ziplist, an intset, a listpack of a set, and compressed text.
    const FOREIGN: [&[u8]; 4] = [
        b"\x0a\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
        b"\x0b\x0c\x02\0\0\0\x02\0\0\0\x01\0\x02\0",
        b"\x14\x0c\x0c\0\0\0\x02\0\x81a\x02\x07\x01\xff",
        b"\0\xc3\x05\x0a\0a\xe0\0\0",
    ];
    let dump = |sample: &str| {
        Rig::lend(|rig| {
            rig.run_lines(sample.as_bytes());
            let payload = rdb::dump(
                rig.engine.keyspace.lock_all_blocking().peek(b"k").expect("it is made").value(),
                false,
            );
            payload[..payload.len() - TRAILER_BYTES].to_vec()
        })
    };
    SAMPLES.map(dump).into_iter().chain(FOREIGN.map(Vec::from)).collect()
}
