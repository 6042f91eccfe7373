//! Scripts lock only what they touch. A *proved* script uses only KEYS, and runs beside others. An
//! *open* one may use any key, and waits for other open ones.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// In ascending order of their stripes.
const KEYS: [&str; 8] = ["{f}k", "{b}k", "{g}k", "{c}k", "{d}k", "{h}k", "{e}k", "{a}k"];
const NEVER_BUSY: &str = "--busy-reply-threshold 100000000";
const READ: &str = "return redis.call('GET', KEYS[1])";
const FOREVER: &str = "while true do end";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Proved,
    Open,
}

use Kind::{Open, Proved};

impl Kind {
    /// `source` speaks of KEYS. An open script gets its keys in ARGV instead.
    fn eval(self, source: &str, keys: &[&str]) -> Vec<u8> {
        let (source, declared) = match self {
            Proved => (source.to_owned(), keys.len()),
            Open => (source.replace("KEYS", "ARGV"), 0),
        };
        encode(&[&["EVAL", &source, &declared.to_string()], keys].concat())
    }

    #[track_caller]
    fn call(self, client: &mut Client, source: &str, keys: &[&str]) -> Value {
        client.send(self.eval(source, keys));
        client.receive()
    }
}

/// A process, since that can be ended whatever its scripts do. Each of KEYS is "v".
struct Stage {
    server: Process,
    /// One on each loop, as connections go to the loops in turn.
    bystanders: Vec<Client>,
}

impl Stage {
    fn new(loops: usize, settings: &str) -> Self {
        let server =
            Process::start(Process::KEYSWEEP, &format!("--save '' --shards {loops} {settings}"));
        server.client().load(KEYS.map(|key| format!("SET {key} v")));
        Self { bystanders: (0..loops).map(|_| server.client()).collect(), server }
    }

    fn send(&self, request: impl AsRef<[u8]>) -> Client {
        let mut client = self.server.client();
        client.send(request);
        client
    }

    /// Returns once the script has run `before`, which it tells through the server log, or has replied.
    fn start(&self, kind: Kind, [before, after]: [&str; 2], keys: &[&str]) -> Client {
        static MARKS: AtomicU32 = AtomicU32::new(0);
        let mark = format!("mark {} reached", MARKS.fetch_add(1, Ordering::Relaxed));
        let source = format!("{before} redis.log(redis.LOG_WARNING, '{mark}') {after}");
        let mut runner = self.send(kind.eval(&source, keys));
        wait_until(&mark, || self.server.log().contains(&mark) || runner.has_reply());
        runner
    }

    /// Starts an endless script that holds the stripe of `key`, and can be killed.
    fn hold(&self, kind: Kind, key: &str) -> Client {
        self.start(kind, ["redis.call('GET', KEYS[1])", FOREVER], &[key])
    }

    /// No script may hold the last two of KEYS.
    #[track_caller]
    fn check_that_others_are_served(&mut self) {
        let [.., one, other] = KEYS;
        for client in &mut self.bystanders {
            client.check(format!("SET {one} v"), "OK");
            client.check(format!("MGET {one} {other}"), r#"["v" "v"]"#);
            client.load(["MULTI".into(), format!("SET {other} v"), format!("GET {one}")]);
            client.check("EXEC", r#"[OK "v"]"#);
            assert_eq!(Proved.call(client, READ, &[one]).text(), "v");
            client.check("DBSIZE", "8");
            assert!(client.info("db0").starts_with("keys=8,"));
            assert_eq!(client.call("SCRIPT LOAD \"return 1\"").text().len(), 40);
        }
    }

    /// In its first moments a script cannot be killed yet.
    #[track_caller]
    fn kill(&mut self) -> String {
        let mut reply = String::new();
        wait_until("SCRIPT KILL finds a script", || {
            reply = self.bystanders[0].call("SCRIPT KILL").to_string();
            !reply.starts_with("-NOTBUSY")
        });
        reply
    }

    #[track_caller]
    fn check_kill_ends(&mut self, runner: &mut Client) {
        assert_eq!(self.kill(), "OK");
        let reply = runner.receive();
        assert!(is_killed(&reply), "{reply}");
    }
}

fn is_killed(reply: &Value) -> bool {
    reply.to_string().starts_with("-ERR Script killed by user")
}

#[test]
fn the_keys_ascend_by_stripe() {
    assert!(KEYS.map(stripe_of).is_sorted_by(|low, high| low < high));
}

#[test]
fn info_counts_the_runs_of_each_kind() {
    let server = Embedded::start("");
    let mut client = server.client();
    let hash = client.call_with(&["SCRIPT", "LOAD", READ]).text();
    client.check(
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('read', function(keys) return redis.call('GET', keys[1]) end)""##,
        r#""l""#,
    );
    let mut expected = [0, 0];
    for (kind, line) in [
        (Proved, format!("EVAL \"{READ}\" 1 k")),
        (Proved, format!("EVAL_RO \"{READ}\" 1 k")),
        (Proved, format!("EVALSHA {hash} 1 k")),
        (Open, "EVAL \"return redis.call('GET', ARGV[1])\" 1 k other".into()),
        (Open, "EVAL \"return redis.call('GET', KEYS[1] .. 'x')\" 1 k".into()),
        (Open, "EVAL \"return redis.call('GET', 'other')\" 1 k".into()),
        (Open, "EVAL \"return nil\" 0".into()),
        (Open, "FCALL read 1 k".into()),
    ] {
        // On another loop each time.
        server.client().check(&line, "nil");
        expected[usize::from(kind == Open)] += 1;
        let counts = ["scripts_proved", "scripts_open"].map(|field| client.info_number(field));
        assert_eq!(counts, expected, "{line}");
    }
    assert!(client.call("INFO stats").text().contains("scripts_open:5"));
}

#[test]
fn an_open_script_holds_up_only_its_stripes_and_other_open_scripts() {
    for loops in [1, 4] {
        let mut stage = Stage::new(loops, NEVER_BUSY);
        let descending = "redis.call('GET', KEYS[2]) redis.call('GET', KEYS[1])";
        let mut runner = stage.start(Open, [descending, FOREVER], &KEYS[..2]);
        let mut waiters = [
            (encode(&["GET", KEYS[0]]), r#""v""#),
            (encode(&["EXISTS", &format!("{}-neighbour", KEYS[1])]), "0"),
            (Proved.eval(READ, &[KEYS[1]]), r#""v""#),
            (Open.eval(READ, &[KEYS[2]]), r#""v""#),
        ]
        .map(|(request, reply)| (stage.send(request), reply));
        stage.check_that_others_are_served();
        assert!(waiters.iter_mut().all(|(waiter, _)| !waiter.has_reply()));
        stage.check_kill_ends(&mut runner);
        for (mut waiter, reply) in waiters {
            assert_eq!(waiter.receive().to_string(), reply);
        }
    }
}

#[test]
fn a_command_that_waits_for_a_script_keeps_none_of_its_other_stripes() {
    let mut stage = Stage::new(4, NEVER_BUSY);
    let mut runner = stage.hold(Open, KEYS[3]);
    let mut waiter = stage.send(encode(&["MGET", KEYS[0], KEYS[3]]));
    stage.check_that_others_are_served();
    for client in &mut stage.bystanders {
        client.check(format!("SET {} new", KEYS[0]), "OK");
    }
    stage.check_kill_ends(&mut runner);
    assert_eq!(waiter.receive().to_string(), r#"["new" "v"]"#);
}

#[test]
fn a_proved_script_holds_up_only_its_stripes() {
    for loops in [1, 4] {
        let mut stage = Stage::new(loops, NEVER_BUSY);
        let mut runner = stage.hold(Proved, KEYS[0]);
        assert_eq!(Open.call(&mut stage.server.client(), READ, &[KEYS[1]]).text(), "v");
        let first = [encode(&["GET", KEYS[0]]), Proved.eval(READ, &[KEYS[0]])];
        let [reader, proved] = first.map(|request| stage.send(request));
        stage.check_that_others_are_served();
        let mut waiters = [reader, proved, stage.start(Open, ["", READ], &[KEYS[0]])];
        assert!(waiters.iter_mut().all(|waiter| !waiter.has_reply()));
        stage.check_kill_ends(&mut runner);
        assert_eq!(waiters.map(|mut waiter| waiter.receive().text()), ["v"; 3]);
    }
}

#[test]
fn a_queued_script_does_not_wait_for_a_lua_state_that_was_taken_since() {
    let mut stage = Stage::new(1, NEVER_BUSY);
    let mut client = stage.server.client();
    client.check("MULTI", "OK");
    assert_eq!(Proved.call(&mut client, READ, &[KEYS[1]]).to_string(), "QUEUED");
    // There is one state more than there are loops.
    let runners = [KEYS[0], KEYS[2]].map(|key| stage.hold(Proved, key));
    client.check("EXEC", r#"["v"]"#);
    runners.into_iter().for_each(|mut runner| stage.check_kill_ends(&mut runner));
}

#[test]
fn each_kill_ends_the_oldest_script_that_has_not_written() {
    let mut stage = Stage::new(4, NEVER_BUSY);
    let write = "redis.call('SET', KEYS[1], 'v')";
    let mut writer = stage.start(Proved, [write, FOREVER], &[KEYS[0]]);
    let readers = [(Proved, KEYS[3]), (Open, KEYS[1]), (Proved, KEYS[2])].map(|(kind, key)| {
        let runner = stage.hold(kind, key);
        stage.check_that_others_are_served();
        runner
    });
    for mut reader in readers {
        assert!(!reader.has_reply());
        stage.check_kill_ends(&mut reader);
    }
    assert!(stage.kill().starts_with("-UNKILLABLE"));
    assert!(!writer.has_reply());
}

#[test]
fn a_kill_passes_over_an_older_script_that_waits_for_a_lock() {
    const UNTIL_TOLD: &str = "repeat until redis.call('PUBSUB', 'NUMSUB', 'go')[2] > 0";
    const ASK: &str = "redis.log(redis.LOG_WARNING, 'about to wait')";
    // Nothing shows when the script has begun to wait, so a kill may now and then come too soon.
    const ATTEMPTS: usize = 5;
    let is_spared = |_| {
        let mut stage = Stage::new(4, NEVER_BUSY);
        let mut older = stage.start(Open, ["", &[UNTIL_TOLD, ASK, READ].join(" ")], &[KEYS[0]]);
        let mut younger = stage.hold(Proved, KEYS[0]);
        let _subscriber = stage.send("SUBSCRIBE go\r\n");
        wait_until("it is about to wait", || stage.server.log().contains("about to wait"));
        stage.check_that_others_are_served();
        assert_eq!(stage.kill(), "OK");
        wait_until("one has ended", || older.has_reply() || younger.has_reply());
        let reply = older.receive();
        if is_killed(&reply) {
            return false;
        }
        assert_eq!(reply.text(), "v");
        assert!(is_killed(&younger.receive()));
        true
    };
    assert!((0..ATTEMPTS).any(is_spared));
}

#[test]
fn all_get_busy_until_the_last_busy_script_ends() {
    // The second script must start before the first is busy, however slow the machine is.
    let start_both = |threshold: Duration| {
        let stage = Stage::new(4, &format!("--busy-reply-threshold {}", threshold.as_millis()));
        let mut runners = [stage.hold(Open, KEYS[0]), stage.hold(Proved, KEYS[1])];
        (!runners[1].has_reply()).then_some((stage, runners, threshold))
    };
    let mut thresholds = (0..8).map(|doublings| Duration::from_millis(250 << doublings));
    let (mut stage, runners, threshold) = thresholds.find_map(start_both).unwrap();
    let (started, free) = (Instant::now(), format!("GET {}", KEYS[7]));
    stage.server.client().check_error(format!("GET {}", KEYS[1]), "BUSY");
    wait_until("both are well past the threshold", || started.elapsed() > 2 * threshold);
    for mut runner in runners {
        for client in &mut stage.bystanders {
            client.check_error(&free, "BUSY");
            client.check_error("PING", "BUSY");
            client.check_error(format!("EVAL \"{READ}\" 1 {}", KEYS[7]), "BUSY");
        }
        stage.check_kill_ends(&mut runner);
    }
    stage.bystanders.iter_mut().for_each(|client| client.check(&free, r#""v""#));
}

type Writer<'a> = &'a (dyn Fn(&mut Client, &mut Rng) + Sync);

/// Runs each writer `rounds` times on its own connection, and `meanwhile` until they are done.
fn race(port: u16, rounds: usize, writers: &[Writer], meanwhile: impl Fn(&mut Client) + Send) {
    let (connect, is_done) = (|| Client::connect(port).unwrap(), &AtomicBool::new(false));
    thread::scope(|scope| {
        let (_stop, mut client) = (SetOnDrop(is_done), connect());
        scope.spawn(move || {
            while !is_done.load(Ordering::Relaxed) {
                meanwhile(&mut client);
            }
        });
        let spawn = |(seed, write)| {
            let (mut client, mut rng, write): (_, _, Writer) =
                (connect(), Rng::with_seed(seed), write);
            scope.spawn(move || (0..rounds).for_each(|_| write(&mut client, &mut rng)))
        };
        let threads: Vec<_> = (0..).zip(writers.iter().copied()).map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn scripts_that_lock_out_of_order_never_deadlock() {
    // Every writer gives all keys one value, so each must find them equal.
    let check = |values: Value| {
        assert_eq!(values.items(), vec![values.items()[0].clone(); KEYS.len()]);
    };
    let script = |kind: Kind, arrange: fn(&mut [&str], &mut Rng)| {
        move |client: &mut Client, rng: &mut Rng| {
            let (mut keys, value) = (KEYS, rng.u8(..));
            arrange(&mut keys, rng);
            let swap = |at| format!("redis.call('GETSET', KEYS[{at}], {value})");
            let swaps: Vec<String> = (1..=keys.len()).map(swap).collect();
            check(kind.call(client, &format!("return {{{}}}", swaps.join(", ")), &keys));
        }
    };
    let mset = |client: &mut Client, rng: &mut Rng| {
        let value = rng.u8(..);
        client.check(format!("MSET {}", KEYS.map(|key| format!("{key} {value}")).join(" ")), "OK");
    };
    let exec = |client: &mut Client, rng: &mut Rng| {
        let value = rng.u8(..);
        let swaps = KEYS.map(|key| format!("GETSET {key} {value}"));
        client.load(["MULTI".to_owned()].into_iter().chain(swaps));
        check(client.call("EXEC"));
    };
    let script_in_exec = |client: &mut Client, _: &mut Rng| {
        let read = format!("EVAL \"return redis.call('GET', ARGV[1])\" 0 {}", KEYS[0]);
        client.check("MULTI", "OK");
        [format!("GET {}", KEYS[7]), read].iter().for_each(|line| client.check(line, "QUEUED"));
        let values = client.call("EXEC");
        assert_eq!(values.items()[0], values.items()[1]);
    };
    let descending = script(Open, |keys, _| keys.reverse());
    let shuffled = [Open, Proved].map(|kind| script(kind, |keys, rng| rng.shuffle(keys)));
    let writers: [Writer; 7] =
        [&descending, &descending, &shuffled[0], &shuffled[1], &mset, &exec, &script_in_exec];
    let stage = Stage::new(4, NEVER_BUSY);
    race(stage.server.port, 400, &writers, |client| {
        client.check("FLUSHALL", "OK");
        let reply = client.call("BGSAVE").to_string();
        assert!(reply.contains("started") || reply.contains("already in progress"), "{reply}");
    });
    stage.server.client().wait_for_jobs();
}

#[test]
fn dbsize_never_counts_half_of_a_unit() {
    const HOP: &str = "redis.call('SET', KEYS[2], 'v') redis.call('DEL', KEYS[1])
        redis.call('DEL', KEYS[2]) redis.call('SET', KEYS[3], 'v')
        return redis.call('RENAME', KEYS[3], KEYS[1])";
    let server = Embedded::start("--shards 4");
    server.client().load([0, 2, 4, 6].map(|at| format!("SET {} v", KEYS[at])));
    let rename = |client: &mut Client, _: &mut Rng| {
        client
            .load([[0, 7], [7, 0]].map(|[from, to]| format!("RENAME {} {}", KEYS[from], KEYS[to])));
    };
    let exec = |client: &mut Client, _: &mut Rng| {
        let (home, away) = (KEYS[2], KEYS[5]);
        let lines =
            format!("MULTI;SET {away} v;DEL {home};EXEC;MULTI;DEL {away};SET {home} v;EXEC");
        client.load(lines.split(';').map(String::from));
    };
    let script = |kind: Kind, keys: [&'static str; 3]| {
        move |client: &mut Client, _: &mut Rng| {
            assert_eq!(kind.call(client, HOP, &keys).text(), "OK")
        }
    };
    let proved = script(Proved, [KEYS[4], "{a}proved", "{f}proved"]);
    let open = script(Open, [KEYS[6], "{f}open", "{a}open"]);
    race(server.port, 1500, &[&rename, &exec, &proved, &open], |client| {
        client.send("DBSIZE\r\n".repeat(20));
        (0..20).for_each(|_| assert_eq!(client.receive().integer(), 4));
    });
}

#[test]
fn dbsize_leaves_out_what_a_running_script_has_written() {
    const WRITE: &str = "redis.call('SET', KEYS[1], 'v') redis.call('SET', KEYS[2], 'v')";
    for kind in [Proved, Open] {
        let mut stage = Stage::new(2, NEVER_BUSY);
        let mut runner = stage.start(kind, [WRITE, FOREVER], &["{b}new", "{f}new"]);
        stage.check_that_others_are_served();
        assert!(!runner.has_reply());
    }
}

#[test]
fn a_push_in_a_script_serves_clients_that_wait_on_other_stripes_too() {
    const PUSH_TO_BOTH: &str = "redis.call('RPUSH', KEYS[1], 'first')
        redis.call('RPUSH', KEYS[2], 'second')
        return {redis.call('LLEN', KEYS[1]), redis.call('LLEN', KEYS[2])}";
    let server = Embedded::start("--shards 4");
    let mut client = server.client();
    let mut descending = KEYS;
    descending.reverse();
    for (kind, keys) in [Proved, Open].into_iter().flat_map(|it| [(it, KEYS), (it, descending)]) {
        let [pushed, source, destination, empty, ..] = keys;
        let [mut popper, mut mover, mut next] = [
            format!("BLPOP {empty} {pushed} 0"),
            format!("BLMOVE {source} {destination} LEFT RIGHT 0"),
            format!("BLPOP {destination} {empty} 0"),
        ]
        .map(|line| client.see_blocked(server.client(), &line));
        // They are served after the script, and before its client's next command.
        client.send([kind.eval(PUSH_TO_BOTH, &[pushed, source]), encode(&["DBSIZE"])].concat());
        assert_eq!([(); 2].map(|()| client.receive().to_string()), ["[1 1]", "0"], "{kind:?}");
        assert_eq!(popper.receive().texts(), [pushed, "first"]);
        assert_eq!(mover.receive().text(), "second");
        assert_eq!(next.receive().texts(), [destination, "second"]);
        client.wait_for_info("blocked_clients", "0");
    }
}

#[test]
fn the_log_of_concurrent_scripts_replays_to_the_same_data() {
    // No two of these commute if they share a key, so a log in another order gives other lists.
    const MIX: &str = "local length = redis.call('RPUSH', KEYS[1], redis.call('LLEN', KEYS[2]))
        redis.call('RPUSH', KEYS[2], length)
        return redis.call('LMOVE', KEYS[1], KEYS[3], 'LEFT', 'RIGHT')";
    const SETTINGS: &str = "--shards 4 --save '' --appendonly yes";
    let dir = TempDir::new().unwrap();
    let server = Embedded::start_in(&dir, SETTINGS);
    let [proved, open] = [Proved, Open].map(|kind| {
        move |client: &mut Client, rng: &mut Rng| {
            let mut keys = KEYS;
            rng.shuffle(&mut keys);
            assert!(kind.call(client, MIX, &keys[..3]).integer() >= 0);
        }
    });
    race(server.port, 600, &[&proved, &proved, &proved, &open, &open], |client| {
        client.load(KEYS.map(|key| format!("LMOVE {key} {key} LEFT RIGHT")));
    });
    let written = contents(&mut server.client());
    assert_eq!(written.len(), KEYS.len());
    drop(server);
    assert_same_data(&contents(&mut Embedded::start_in(&dir, SETTINGS).client()), &written);
}
