//! Every way in which a wait can begin, crossed with every way in which it can end, on Keysweep and on
//! Redis 8.8.
//!
//! In each case a *waiter* sends requests, one of which has to wait, and an *operator* then does
//! something that may end the wait. The case is played on Redis first. Its one thread has done all that
//! follows from a command by the time that it answers the next, so what it shows then is final, and
//! Keysweep must come to show the same.

use std::{
    net::{Shutdown, TcpListener},
    thread,
    time::Instant,
};

use crate::support::*;

/// What the operator does first, and what the waiter then sends in one write. What comes before a `|`
/// is sent before writes are held. `$s` is a timeout in seconds, and `$m` is one in milliseconds.
type Beginning = (&'static str, &'static str);

const GROUP: &str = "XGROUP CREATE k g $ MKSTREAM";

const FOR_KEYS: [Beginning; 13] = [
    ("", "BLPOP other k $s"),
    ("", "BRPOP k $s"),
    ("", "BLMOVE k to LEFT RIGHT $s"),
    ("SET to string", "BRPOPLPUSH k to $s"),
    ("", "BLMPOP $s 2 other k LEFT COUNT 2"),
    ("", "BZPOPMIN k $s"),
    ("", "BZPOPMAX other k $s"),
    ("", "BZMPOP $s 1 k MAX COUNT 2"),
    ("", "XREAD BLOCK $m STREAMS other k $ $"),
    ("XADD k 1-0 f v", "XREAD BLOCK $m STREAMS k $"),
    (GROUP, "XREADGROUP GROUP g c BLOCK $m STREAMS k >"),
    ("", "GET k; BLPOP k $s; INCR after"),
    ("", "HELLO 3; BLPOP k $s"),
];

const FOR_COPIES: [Beginning; 3] = [
    ("", "INCR n; WAIT 1 $m"),
    ("", "INCR n; WAITAOF 0 1 $m"),
    ("", "INCR n; WAITAOF 1 1 $m; INCR after"),
];

/// While writes are held, by whatever means.
const HELD: [Beginning; 5] = [
    ("", "GET n; SET n 1; GET n"),
    ("", "MULTI; INCR n | EXEC"),
    ("RPUSH k a", "BLPOP k 0"),
    ("", "BLPOP k 0 |"),
    ("", "INCR n | WAIT 2 0"),
];

/// Which commands count as writes. The first five are let through.
const HELD_TOO: [Beginning; 17] = [
    ("", "GET n; SCAN 0; PING"),
    ("", "EVAL_RO \"return 1\" 0"),
    ("", "EVAL \"#!lua flags=no-writes\\nreturn 1\" 0"),
    ("", "MULTI; GET n; EXEC"),
    ("", "INCR"),
    ("", "INCR n"),
    ("", "CLIENT REPLY SKIP; INCR n; INCR n"),
    ("", "FLUSHALL ASYNC"),
    ("", "PUBLISH channel message"),
    ("", "PFCOUNT n"),
    ("", "EVAL \"return redis.call('INCR', 'n')\" 0"),
    ("", "EVAL \"#!lua\\nreturn 1\" 0"),
    ("", "FUNCTION FLUSH"),
    ("", "MULTI; GET n; INCR n; EXEC"),
    ("", "WATCH n; MULTI; PUBLISH channel message | EXEC"),
    ("", "BLPOP k 0"),
    ("", "XREAD BLOCK 0 STREAMS k $"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    /// The operator sends these. `$id` is the waiter's.
    Commands(&'static str),
    Timeout,
    HangUp,
    /// The waiter shuts down its own direction only.
    StopSending,
    /// The replica catches up, and so a failover is carried out.
    CatchUp,
}

use Ending::{CatchUp, Commands, HangUp, StopSending, Timeout};

const OF_ANY_WAIT: [Ending; 9] = [
    HangUp,
    StopSending,
    Commands("CLIENT KILL ID $id"),
    Commands("CLIENT UNBLOCK $id"),
    Commands("CLIENT UNBLOCK $id ERROR"),
    Commands("ACL DELUSER waiter"),
    Commands("ACL SETUSER waiter -@all +echo"),
    Commands("ACL SETUSER waiter resetkeys"),
    Commands("CONFIG SET maxmemory 1"),
];

/// `$port` is that of a primary that never answers.
const FOLLOW: &str = "REPLICAOF 127.0.0.1 $port";
const DEMOTION: Ending = Commands(FOLLOW);

const OF_BLOCKING: [Ending; 19] = [
    Timeout,
    DEMOTION,
    Commands("RPUSH k a b c"),
    Commands("ZADD k 1 a 2 b 3 c"),
    Commands("XADD k 2-0 f v"),
    Commands("SET k string"),
    Commands("DEL k"),
    Commands("PEXPIREAT k 1"),
    Commands("FLUSHALL"),
    Commands("XGROUP DESTROY k g"),
    Commands("DEBUG RELOAD"),
    Commands("ZADD from 1 a; COPY from k"),
    Commands("RPUSH from a; RENAME from k"),
    Commands("RPUSH from a; SORT from ALPHA STORE k"),
    Commands("SELECT 1; RPUSH k a; MOVE k 0; SELECT 0"),
    Commands("SELECT 1; RPUSH k a; SWAPDB 0 1; SELECT 0"),
    Commands("MULTI; RPUSH k a; DEL k; EXEC"),
    Commands("EVAL \"redis.call('RPUSH', 'k', 'a') return redis.call('LPUSH', 'k', 'b')\" 0"),
    Commands("ACL SETUSER waiter resetkeys; RPUSH k a; XADD k 2-0 f v"),
];

/// What holds writes. A failover or a shutdown does so for as long as a replica is behind.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Hold {
    None,
    Pause,
    /// A pause of this kind that runs out.
    Brief(&'static str),
    Failover,
    Shutdown,
}

impl Hold {
    fn needs_replica(self) -> bool {
        matches!(self, Self::Failover | Self::Shutdown)
    }

    /// Returns the client that waits for SHUTDOWN's reply.
    fn begin(self, operator: &mut Client, port: u16) -> Option<Client> {
        match self {
            Self::None => {}
            Self::Pause => operator.check("CLIENT PAUSE 1000000 WRITE", "OK"),
            Self::Brief(kind) => operator.check(format!("CLIENT PAUSE 20 {kind}"), "OK"),
            Self::Failover => operator.check("FAILOVER", "OK"),
            Self::Shutdown => {
                let mut stopper = Client::connect(port).unwrap();
                stopper.send("SHUTDOWN\r\n");
                wait_until("SHUTDOWN waits", || {
                    let clients = operator.call("CLIENT LIST").text();
                    let is_stopper = |it: &str| client_field(it, "cmd") == "shutdown";
                    clients.lines().any(|it| is_stopper(it) && client_field(it, "flags") == "b")
                });
                return Some(stopper);
            }
        }
        None
    }

    fn lift(self) -> &'static str {
        match self {
            Self::None | Self::Brief(_) => "PING",
            Self::Pause => "CLIENT UNPAUSE",
            Self::Failover => "FAILOVER ABORT",
            Self::Shutdown => "SHUTDOWN ABORT",
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Case {
    settings: &'static str,
    hold: Hold,
    beginning: Beginning,
    ending: Ending,
}

/// One server, in the middle of a case.
struct Play {
    server: Process,
    replica: Option<Process>,
    silent_primary: TcpListener,
    operator: Client,
    waiter: Option<Client>,
    id: i64,
    /// By the waiter, since it connected.
    bytes_sent: usize,
    replies: Vec<String>,
    operator_replies: Vec<String>,
}

impl Play {
    fn start(program: &str, case: Case) -> Self {
        let own = if program == Process::KEYSWEEP { "--shards 3" } else { "" };
        let settings = format!(
            "--save '' --hz 100 --repl-diskless-sync no --shutdown-timeout 1000 {own} {}",
            case.settings
        );
        let server = Process::start(program, &settings);
        let mut operator = server.client();
        let replica = case.hold.needs_replica().then(|| {
            let replica = server.frozen_replica(program, &settings);
            operator.check("SET behind 1", "OK");
            replica
        });
        operator.check("ACL SETUSER waiter on nopass +@all ~* &*", "OK");
        let (mut waiter, greeting) = (server.client(), "AUTH waiter any\r\nCLIENT ID\r\n");
        waiter.send(greeting);
        assert_eq!(waiter.receive().text(), "OK");
        let (id, bytes_sent) = (waiter.receive().integer(), greeting.len());
        let (waiter, replies, operator_replies) = (Some(waiter), Vec::new(), Vec::new());
        let silent_primary = TcpListener::bind("127.0.0.1:0").unwrap();
        Self {
            server,
            replica,
            silent_primary,
            operator,
            waiter,
            id,
            bytes_sent,
            replies,
            operator_replies,
        }
    }

    fn ask(&mut self, commands: &str) -> Vec<String> {
        let port = self.silent_primary.local_addr().unwrap().port().to_string();
        let commands = commands.replace("$id", &self.id.to_string()).replace("$port", &port);
        split(&commands).map(|line| self.operator.call(line).to_string()).collect()
    }

    fn operate(&mut self, commands: &str) {
        let replies = self.ask(commands);
        self.operator_replies.extend(replies);
    }

    fn wait_until_waiter(&mut self, what: &str, test: impl Fn(&str) -> bool) {
        wait_until(&format!("the waiter {what}"), || test(&self.operator.client_line(self.id)));
    }

    fn send(&mut self, commands: &str) {
        let bytes: String = split(commands).map(|line| format!("{line}\r\n")).collect();
        self.waiter.as_mut().unwrap().send(&bytes);
        self.bytes_sent += bytes.len();
        let sent = self.bytes_sent.to_string();
        self.wait_until_waiter("has been heard", |it| client_field(it, "tot-net-in") == sent);
    }

    fn end(&mut self, ending: Ending) {
        match ending {
            Commands(commands) => return self.operate(commands),
            Timeout => {
                return self.wait_until_waiter("is done", |it| client_field(it, "cmd") == "echo");
            }
            CatchUp => {
                self.replica.as_ref().unwrap().signal("CONT");
                return self.operator.wait_for_info("master_failover_state", "no-failover");
            }
            HangUp => self.waiter.take().unwrap().hang_up(),
            StopSending => {
                self.waiter.as_ref().unwrap().socket().shutdown(Shutdown::Write).unwrap()
            }
        }
        self.wait_until_waiter("is gone", str::is_empty);
    }

    /// All that can be seen of the wait and of what it has done.
    fn look(&mut self) -> String {
        let data = self.ask("MGET n after; LRANGE k 0 -1; LRANGE to 0 -1; ZCARD k; XPENDING k g");
        let line = self.operator.client_line(self.id);
        let fields = ["flags", "cmd", "multi", "watch", "resp"].map(|it| client_field(&line, it));
        let blocked = self.operator.info("blocked_clients");
        while self.waiter.as_mut().is_some_and(Client::has_reply) {
            match self.waiter.as_mut().unwrap().try_receive() {
                // HELLO's reply names the server.
                Ok(Value::Map(items)) if items[0].bytes() == b"server" => {}
                Ok(reply) => self.replies.push(reply.to_string()),
                Err(_) => self.waiter = None,
            }
        }
        let (replies, is_open) = (&self.replies, self.waiter.is_some());
        let operator = &self.operator_replies;
        format!("{replies:?} open={is_open} {fields:?} blocked={blocked} {data:?} {operator:?}")
    }
}

fn split(commands: &str) -> impl Iterator<Item = &str> {
    commands.split("; ").map(str::trim).filter(|line| !line.is_empty())
}

impl Case {
    /// Calls `step` once the wait has begun, after the ending, when writes are let through, and when
    /// what wait is left has been broken off.
    fn play(self, program: &str, mut step: impl FnMut(&mut Play)) {
        let mut play = Play::start(program, self);
        let (setup, requests) = self.beginning;
        let [seconds, millis] = if self.ending == Timeout { ["0.01", "10"] } else { ["0", "0"] };
        let requests = requests.replace("$s", seconds).replace("$m", millis);
        let (early, late) = requests.split_once('|').unwrap_or(("", &requests));
        play.operate(setup);
        play.send(early);
        let _stopper = self.hold.begin(&mut play.operator, play.server.port);
        play.send(&format!("{late}; ECHO done"));
        if self.ending != Timeout {
            step(&mut play);
        }
        play.end(self.ending);
        step(&mut play);
        for commands in [self.hold.lift(), "CLIENT UNBLOCK $id"] {
            play.operate(commands);
            step(&mut play);
        }
    }

    /// docs/compatibility.md lists it.
    fn is_known_to_differ(self) -> bool {
        (self.beginning.1, self.ending)
            == ("MULTI; INCR n | EXEC", Commands("ACL SETUSER waiter resetkeys"))
    }

    fn compare(self) {
        let mut sights = Vec::new();
        self.play(&path_from("REDIS_8_SERVER"), |play| {
            play.operator.check("PING", "PONG");
            sights.push(play.look());
        });
        let mut sights = sights.into_iter().enumerate();
        self.play(Process::KEYSWEEP, |play| {
            let ((step, expected), started) = (sights.next().unwrap(), Instant::now());
            while let got = play.look()
                && got != expected
            {
                let is_late = started.elapsed() > PATIENCE;
                assert!(!is_late, "{self:?}, step {step}\n  got {got}\n  not {expected}");
                thread::yield_now();
            }
        });
    }
}

fn compare_all(
    settings: &'static str,
    hold: Hold,
    beginnings: &[Beginning],
    endings: &[&[Ending]],
) {
    for &beginning in beginnings {
        for &ending in endings.iter().copied().flatten() {
            let case = Case { settings, hold, beginning, ending };
            if !case.is_known_to_differ() {
                case.compare();
            }
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn waits_for_keys_end_as_on_redis() {
    compare_all("--enable-debug-command yes", Hold::None, &FOR_KEYS, &[&OF_ANY_WAIT, &OF_BLOCKING]);
    let on_replica = (FOLLOW, "XREAD BLOCK $m STREAMS k $");
    let endings = [Timeout, Commands("REPLICAOF NO ONE; XADD k 2-0 f v")];
    compare_all("", Hold::None, &[on_replica], &[&OF_ANY_WAIT, &endings]);
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn waits_for_copies_end_as_on_redis() {
    let endings = [Timeout, DEMOTION, Commands("CONFIG SET appendonly no")];
    let settings = "--appendonly yes --appendfsync always";
    compare_all(settings, Hold::None, &FOR_COPIES, &[&OF_ANY_WAIT, &endings]);
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn waits_under_a_pause_end_as_on_redis() {
    let endings = [
        DEMOTION,
        Commands("CLIENT PAUSE 1 WRITE"),
        Commands("CONFIG SET min-replicas-to-write 1"),
    ];
    compare_all("", Hold::Pause, &[&HELD[..], &HELD_TOO].concat(), &[&OF_ANY_WAIT, &endings]);
    let renewal = Commands("MULTI; CLIENT UNPAUSE; CLIENT PAUSE 1000000 WRITE; EXEC");
    compare_all("", Hold::Pause, &HELD, &[&[renewal]]);
    compare_all(
        "",
        Hold::Pause,
        &[("", "BLPOP k $s |"), ("", "INCR n | WAIT 1 $m")],
        &[&[Timeout]],
    );
    let beginnings = [&HELD[..3], &FOR_KEYS].concat();
    for kind in ["WRITE", "ALL"] {
        compare_all("", Hold::Brief(kind), &beginnings, &[&[Timeout]]);
    }
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn waits_during_a_failover_or_a_shutdown_end_as_on_redis() {
    let endings = [HangUp, Commands("CLIENT KILL ID $id"), Commands("CLIENT UNPAUSE")];
    compare_all("", Hold::Failover, &HELD, &[&endings, &[CatchUp]]);
    compare_all("", Hold::Shutdown, &HELD, &[&endings]);
}
