//! Scripts and functions, beyond what one connection can show. The transcripts have the rest.

use std::thread;

use tempfile::TempDir;

use crate::support::*;

const LIBRARY: &str = r##""#!lua name=stock\nredis.register_function('restock', function(keys) return redis.call('incr', keys[1]) end)""##;
const SPARE: &str =
    r##""#!lua name=spare\nredis.register_function('spare', function() return 7 end)""##;

fn eval(client: &mut Client, script: &str) -> String {
    client.call_with(&["EVAL", script, "0"]).to_string()
}

#[track_caller]
fn assert_fails(client: &mut Client, script: &str, message: &str) {
    let reply = eval(client, script);
    assert!(reply.starts_with('-') && reply.contains(message), "{script}: {reply:.300}");
}

fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || client.call("GET k").to_string().starts_with("-BUSY"));
}

fn library_names(client: &mut Client) -> Vec<String> {
    let mut names: Vec<_> =
        client.call("FUNCTION LIST").items().iter().map(|it| it.items()[1].text()).collect();
    names.sort();
    names
}

#[test]
fn a_script_is_atomic_over_keys_that_it_does_not_declare() {
    const MOVE: &str =
        "for i = 1, 8 do redis.call('decr', 'from' .. i) redis.call('incr', 'to' .. i) end";
    let server = Embedded::start("--shards 4");
    thread::scope(|scope| {
        for _ in 0..2 {
            let mut client = server.client();
            scope.spawn(move || (0..300).for_each(|_| assert_eq!(eval(&mut client, MOVE), "nil")));
        }
        let mut client = server.client();
        for _ in 0..300 {
            let values = client.call("MGET from1 to8");
            let [from, to] = [0, 1].map(|at| values.items()[at].to_string().replace('-', ""));
            assert_eq!(from, to);
        }
    });
    server.client().check("GET to8", r#""600""#);
}

#[test]
fn no_endless_script_escapes_a_kill() {
    let endless = [
        "while true do end",
        "while true do pcall(function() while true do redis.pcall('ping') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do xpcall(error, function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function fork(n) if n > 0 then coroutine.wrap(fork)(n - 1) coroutine.wrap(fork)(n - 1) end end fork(60)",
        "while true do load(function() while true do end end) end",
        "local t = {} for _ = 1, 99 do t = {t, t} end while true do pcall(cjson.encode, t) end",
        "local t = {} for _ = 1, 99 do t = {t, t} end return t",
    ];
    for shards in [1, 4] {
        let server = Embedded::start(&format!("--shards {shards} --busy-reply-threshold 10"));
        let (mut runner, mut other) = (server.client(), server.client());
        for script in endless {
            runner.send(encode(&["EVAL", script, "0"]));
            wait_until_busy(&mut other);
            other.check_error("FUNCTION KILL", "BUSY");
            other.check("SCRIPT KILL", "OK");
            let reply = runner.receive().to_string();
            assert!(reply.starts_with("-ERR Script killed by user"), "{script}: {reply:.300}");
            other.check("GET k", "nil");
        }
    }
}

#[test]
fn a_running_function_is_described_and_killed() {
    let server = Embedded::start("--shards 1 --busy-reply-threshold 10");
    let (mut runner, mut other) = (server.client(), server.client());
    runner.check(
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('spin', function() while true do end end)""##,
        r#""l""#,
    );
    runner.send("FCALL spin 0 x\r\n");
    wait_until_busy(&mut other);
    other.check_error("PING", "BUSY");
    let stats = other.call("FUNCTION STATS").to_string();
    assert!(stats.contains(r#"["name" "spin" "command" ["FCALL" "spin" "0" "x"]"#), "{stats}");
    other.check("FUNCTION KILL", "OK");
    assert!(runner.receive().to_string().starts_with("-ERR Script killed by user"));
}

#[test]
fn a_shutdown_ends_a_script_that_has_written_and_keeps_none_of_its_unit() {
    for settings in ["--save '' --appendonly yes", "--save '1 1'"] {
        let (dir, settings) =
            (TempDir::new().unwrap(), format!("{settings} --busy-reply-threshold 10"));
        let mut server = Process::start_in(&dir, Process::KEYSWEEP, &settings);
        let (mut runner, mut other) = (server.client(), server.client());
        runner.load(["SET k whole", "SAVE", "MULTI", "SET before 1"].map(String::from));
        runner.check(r#"EVAL "redis.call('set', 'k', 'half') while true do end" 0"#, "QUEUED");
        runner.load(["SET after 1", "BGSAVE"].map(String::from));
        runner.send("EXEC\r\n");
        wait_until_busy(&mut other);
        other.check_error("SCRIPT KILL", "UNKILLABLE");
        other.check_error("SHUTDOWN", "BUSY");
        other.send("SHUTDOWN NOSAVE\r\n");
        assert!(server.wait().success());
        assert!(runner.try_receive().is_err());
        let server = Process::start_in(&dir, Process::KEYSWEEP, &settings);
        server.client().check("MGET before k after", r#"[nil "whole" nil]"#);
    }
}

#[test]
fn a_script_that_outgrows_a_bound_fails_and_the_next_one_runs() {
    const DOUBLED: &str = "local t = {('x'):rep(1000)} for _ = 1, 15 do t = {t, t, t} end";
    let server = Embedded::start("--script-memory-limit 8mb");
    let mut client = server.client();
    let cases = [
        ("local s = 'x' while true do s = s .. s end", "not enough memory"),
        ("local t = {} for i = 1, 1e9 do t[i] = {} end", "not enough memory"),
        ("local t = {} for i = 1, 1e9 do t[i] = redis.call('time') end", "not enough memory"),
        (&format!("{DOUBLED} return cjson.encode(t)"), "not enough memory"),
        (&format!("{DOUBLED} return cmsgpack.pack(t)"), "not enough memory"),
        (&format!("{DOUBLED} return t"), "reply is too large"),
        ("return struct.pack('b!1073741824 i32' .. ('x'):rep(9), 1)", "bad argument"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() return (('x'):gsub('x', f)) end return f()", "stack overflow"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return unpack({}, 0, 2^31 - 1)", "too many results"),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested"),
        ("return cmsgpack.unpack(('\\160'):rep(1e5))", "too many return values"),
        ("return cmsgpack.unpack('\\129\\192\\1')", "index is nil"),
        ("return struct.unpack(('c1'):rep(1e4), ('x'):rep(1e4))", "too many results"),
        ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("return assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ("error({})", "unknown error"),
        ("coroutine.yield()", "attempt to yield"),
    ];
    for (script, message) in cases {
        assert_fails(&mut client, script, message);
        assert_eq!(eval(&mut client, "return #('x'):rep(1e6)"), "1000000", "after {script}");
    }
}

#[test]
fn the_deepest_nesting_fits_the_stack() {
    const DEEPEST: &str = "local t = {} for _ = 1, 999 do t = {t} end
        local function f(n)
            if n == 0 then return #cjson.decode(cjson.encode(t)) + ('a'):rep(2000):find(('a?'):rep(2000)) end
            return (('x'):gsub('x', function() return f(n - 1) end))
        end
        return f(185)";
    assert_eq!(eval(&mut Embedded::start("").client(), DEEPEST), r#""2""#);
}

#[test]
fn a_command_takes_thousands_of_arguments() {
    let server = Embedded::start("");
    let mut client = server.client();
    for count in (7900..8000).step_by(3) {
        let script = format!(
            "local t = {{}} for i = 1, {count} do t[i] = 'm' .. i end return #redis.call('mget', unpack(t))"
        );
        let reply = eval(&mut client, &script);
        assert!(
            reply == count.to_string() || (count > 7950 && reply.starts_with("-ERR")),
            "{count}: {reply}"
        );
    }
}

#[test]
fn only_scripts_that_eval_brought_are_evicted() {
    let server = Embedded::start("");
    let mut client = server.client();
    assert_eq!(client.info("used_memory_lua"), "0");
    let sha_of = |client: &mut Client, source: &str| {
        client.call_with(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", source]).text()
    };
    let [used, unused] = ["return 0", "return 1"].map(|source| sha_of(&mut client, source));
    client.check("SCRIPT FLUSH", "OK");
    let loaded = client.call("SCRIPT LOAD \"return 'loaded'\"").text();
    for number in 0..600 {
        eval(&mut client, &format!("return {number}"));
        client.check(format!("EVALSHA {used} 0"), "0");
    }
    client.check(format!("SCRIPT EXISTS {loaded} {used} {unused}"), "[1 1 0]");
    client.check(format!("SCRIPT SHOW {used}"), r#""return 0""#);
    assert_eq!(
        ["number_of_cached_scripts", "evicted_scripts"].map(|it| client.info_number(it)),
        [501, 100]
    );
}

#[test]
fn writes_reach_the_log_and_replicas_as_effects_where_the_script_sends_them() {
    let dir = TempDir::new().unwrap();
    let primary = Embedded::start_in(&dir, "--save '' --appendonly yes");
    let replica = Embedded::start(&format!("--replicaof 127.0.0.1 {}", primary.port));
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.catch_up_with(&mut writer);
    let script = "redis.call('set', 'random', math.random())
        for _, to in ipairs{'NONE', 'AOF', 'REPLICA'} do
            redis.set_repl(redis['REPL_' .. to])
            redis.call('set', to, 1)
        end
        error('too late')";
    assert_fails(&mut writer, script, "too late");
    writer.check("SET ALL 1", "OK");
    let random = writer.call("GET random").to_string();
    reader.catch_up_with(&mut writer);
    reader.check("MGET NONE AOF REPLICA ALL random", &format!(r#"[nil nil "1" "1" {random}]"#));
    assert_eq!(eval(&mut reader, "return redis.call('exists', 'ALL')"), "1");
    assert_fails(&mut reader, "return redis.call('del', 'ALL')", "READONLY");
    assert_fails(&mut reader, "#!lua\nreturn 1", "READONLY");
    drop(primary);
    let primary = Embedded::start_in(&dir, "--save '' --appendonly yes");
    primary
        .client()
        .check("MGET NONE AOF REPLICA ALL random", &format!(r#"[nil "1" nil "1" {random}]"#));
}

/// Each of `programs` in turn finds the libraries that the last one left, and changes them.
fn hand_libraries_on(programs: &[&str], settings: &str) {
    let (dir, mut expected) = (TempDir::new().unwrap(), Vec::new());
    for (turn, program) in programs.iter().enumerate() {
        let mut server = Process::start_in(&dir, program, settings);
        let mut client = server.client();
        assert_eq!(library_names(&mut client), expected, "{program} {settings}");
        client.check(format!("FUNCTION LOAD REPLACE {LIBRARY}"), r#""stock""#);
        client.check("FCALL restock 1 n", &(turn + 1).to_string());
        if turn == 2 {
            client.call("BGREWRITEAOF");
            client.wait_for_jobs();
        }
        client.call(if turn % 3 == 1 {
            "FUNCTION DELETE spare".into()
        } else {
            format!("FUNCTION LOAD {SPARE}")
        });
        expected = library_names(&mut client);
        server.signal("TERM");
        assert!(server.wait().success());
    }
}

const FILE_SETTINGS: [&str; 2] = ["--save '3600 1'", "--save '' --appendonly yes"];

#[test]
fn libraries_outlast_a_restart() {
    FILE_SETTINGS.iter().for_each(|settings| hand_libraries_on(&[Process::KEYSWEEP; 4], settings));
}

fn replicate_libraries(primary: u16, replica: u16) {
    let [mut writer, mut reader] = [primary, replica].map(|port| Client::connect(port).unwrap());
    writer.check(format!("FUNCTION LOAD {LIBRARY}"), r#""stock""#);
    reader.check(format!("FUNCTION LOAD {SPARE}"), r#""spare""#);
    let spare = reader.call("FUNCTION DUMP");
    reader.check(format!("REPLICAOF 127.0.0.1 {primary}"), "OK");
    let mut expect = |writer: &mut Client, names: &[&str]| {
        reader.catch_up_with(writer);
        assert_eq!([library_names(writer), library_names(&mut reader)], [names; 2]);
    };
    expect(&mut writer, &["stock"]);
    for (policy, names) in [("APPEND", &["spare", "stock"][..]), ("FLUSH", &["spare"])] {
        let reply =
            writer.call_with(&[b"FUNCTION", &b"RESTORE"[..], spare.bytes(), policy.as_bytes()]);
        assert_eq!(reply.to_string(), "OK");
        expect(&mut writer, names);
    }
    writer.check(format!("FUNCTION LOAD {LIBRARY}"), r#""stock""#);
    writer.check("FUNCTION DELETE spare", "OK");
    writer.check("FCALL restock 1 n", "1");
    expect(&mut writer, &["stock"]);
    writer.check("FUNCTION FLUSH", "OK");
    expect(&mut writer, &[]);
    reader.check("GET n", r#""1""#);
}

#[test]
fn a_replica_has_the_libraries_of_its_primary() {
    let (primary, replica) = (Embedded::start(""), Embedded::start(""));
    replicate_libraries(primary.port, replica.port);
}

#[test]
#[ignore = "needs redis-server and REDIS_8_SERVER"]
fn libraries_pass_to_and_from_redis() {
    let redis_8 = path_from("REDIS_8_SERVER");
    for (peer, settings) in
        ["redis-server", &redis_8].iter().flat_map(|peer| FILE_SETTINGS.map(|it| (peer, it)))
    {
        hand_libraries_on(
            &[Process::KEYSWEEP, peer, Process::KEYSWEEP, peer, Process::KEYSWEEP],
            settings,
        );
    }
    let start = |peer| {
        (Embedded::start(""), Process::start(peer, "--save '' --repl-diskless-sync-delay 0"))
    };
    let (ours, theirs) = start("redis-server");
    replicate_libraries(ours.port, theirs.port);
    let (ours, theirs) = start(&redis_8);
    replicate_libraries(theirs.port, ours.port);
}
