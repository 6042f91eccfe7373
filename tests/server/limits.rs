//! Each limit, at it and just past it, on a server whose memory and processor time are capped.

use std::thread;

use crate::support::*;

const MB: usize = 1 << 20;

/// It may have 3 GiB of data, which is mostly the allocator's reserve, and a minute of work.
fn capped(settings: &str) -> Process {
    Process::start_capped("-d 3145728 -t 60", &format!("--shards 2 {settings}"))
}

#[track_caller]
fn check_refused(server: &Process, input: impl AsRef<[u8]>, problem: &str) {
    let mut client = server.client();
    client.send(input);
    assert_eq!(client.receive().to_string(), format!("-ERR Protocol error: {problem}"));
    assert!(client.is_closed());
}

#[test]
fn requests() {
    let server = capped("--proto-max-bulk-len 1mb --client-query-buffer-limit 8mb");
    let (mut client, text) = (server.client(), |len| "x".repeat(len));
    assert_eq!(client.call_with(&["ECHO", &text(MB)]).bytes().len(), MB);
    check_refused(&server, format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MB + 1), "invalid bulk length");

    let line = |len: usize| format!("ECHO {}\n", text(len - 5));
    client.send(line(64 << 10));
    assert_eq!(client.receive().bytes().len(), (64 << 10) - 5);
    check_refused(&server, line((64 << 10) + 1), "too big inline request");

    // As many arguments as would fill the query buffer, at 22 bytes each.
    let most = 8 * MB / 22;
    let mut args = vec![""; most];
    args[0] = "DEL";
    assert_eq!(client.call_with(&args).integer(), 0);
    check_refused(&server, format!("*{}\r\n", most + 1), "invalid multibulk length");

    let request =
        |last| encode(&[vec!["DEL".to_owned()], vec![text(MB); 7], vec![text(last)]].concat());
    let last = MB - 1000 + (8 * MB - request(MB - 1000).len());
    assert_eq!(request(last).len(), 8 * MB);
    client.send(request(last));
    assert_eq!(client.receive().integer(), 0);
    check_refused(&server, request(last + 1), "request is larger than client-query-buffer-limit");
}

#[test]
fn transactions() {
    let server = capped("--client-query-buffer-limit 2mb");
    let (mut client, value) = (server.client(), "x".repeat(MB - 101));
    for (count, outcome) in
        [(2, "[OK OK]"), (3, "-EXECABORT Transaction discarded because of previous errors.")]
    {
        client.check("MULTI", "OK");
        (0..count).for_each(|_| _ = client.call_with(&["SET", "k", &value]));
        client.check("EXEC", outcome);
    }
}

#[test]
fn requests_before_auth() {
    let server = capped("--requirepass secret");
    assert!(
        server
            .client()
            .call_with(&["AUTH", &"x".repeat(16 << 10)])
            .to_string()
            .starts_with("-WRONGPASS")
    );
    check_refused(
        &server,
        format!("*2\r\n$4\r\nAUTH\r\n${}\r\n", (16 << 10) + 1),
        "unauthenticated bulk length",
    );
    assert!(server.client().call_with(&["DEL"; 10]).to_string().starts_with("-NOAUTH"));
    check_refused(&server, "*11\r\n", "unauthenticated multibulk length");

    let stranger = server.client();
    let pings = b"PING\r\n".repeat(10_000);
    wait_until("one who never reads is dropped", || {
        std::io::Write::write_all(&mut stranger.socket(), &pings).is_err()
    });
    let mut client = server.client();
    client.check("AUTH secret", "OK");
    assert!(
        client.info_number("total_net_output_bytes") < 64 * MB as u64
            && client.info_number("used_memory_rss") < 200 * MB as u64
    );
}

#[test]
fn values() {
    let server = capped("--proto-max-bulk-len 1mb");
    let (mut client, too_long) = (server.client(), "ERR string exceeds maximum allowed size");
    client.check(format!("SETRANGE k {} x", MB - 1), "1048576");
    client.check_error(format!("SETRANGE k {MB} x"), too_long);
    client.check_error("APPEND k x", too_long);
    client.check(format!("SETBIT k {} 0", 8 * MB - 1), "0");
    client.check_error(format!("SETBIT k {} 1", 8 * MB), "ERR bit offset");
    client.check_error(format!("BITFIELD k SET u8 {} 1", 8 * MB), "ERR bit offset");
    client.check_error("LCS k k", "ERR Insufficient memory");
    client.check("STRLEN k", "1048576");
}

#[test]
fn counts_that_would_build_a_giant_reply() {
    let server = capped("");
    let mut client = server.client();
    client.load(
        ["SADD s a", "HSET h a 1", "ZADD z 1 a", "RPUSH l a", "XADD x 1 a 1"].map(String::from),
    );
    for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
        assert_eq!(client.call(format!("{command} -100000")).items().len(), 100_000);
        client.check_error(format!("{command} -1000000000000"), "ERR");
        assert_eq!(client.call(format!("{command} 1000000000000")).items().len(), 1);
    }
    for command in
        ["SCAN 0 COUNT", "SSCAN s 0 COUNT", "XRANGE x - + COUNT", "LPOP l", "SPOP s", "ZPOPMIN z"]
    {
        assert!(!client.call(format!("{command} 9223372036854775807")).items().is_empty());
    }
}

#[test]
fn replies_that_are_not_read() {
    let server = capped("--client-output-buffer-limit normal 4mb 0 0 pubsub 2mb 0 0");
    let (mut client, value) = (server.client(), "x".repeat(MB - 100));
    client.call_with(&["SET", "k", &value]);
    assert_eq!(client.call("MGET k k k k").items().len(), 4);
    assert!(server.client().try_call("MGET k k k k k").is_err());

    let mut subscriber = server.client();
    subscriber.call("SUBSCRIBE c");
    client.call_with(&["PUBLISH", "c", &value]);
    assert_eq!(subscriber.receive().items().len(), 3);
    wait_until("the subscriber is dropped", || {
        client.call_with(&["PUBLISH", "c", &value]).integer() == 0
    });

    client.check("CONFIG SET client-output-buffer-limit 'normal 0 2mb 1'", "OK");
    let mut slow = server.client();
    slow.send("CLIENT SETNAME slow\r\n".to_owned() + &"GET k\r\n".repeat(50));
    slow.receive();
    wait_until("the slow reader is dropped", || {
        !client.call("CLIENT LIST").text().contains("name=slow")
    });
}

#[test]
fn idle_clients() {
    let server = capped("");
    let [mut subscriber, mut blocked, mut client, mut idle] = [(); 4].map(|()| server.client());
    subscriber.call("SUBSCRIBE c");
    blocked.send("BLPOP l 0\r\n");
    client.wait_for_info("blocked_clients", "1");
    idle.check("CONFIG SET timeout 2", "OK");
    wait_until("the idle one is dropped", || client.info_number("connected_clients") == 3);
    assert!(idle.is_closed());
    client.check("PUBLISH c m", "1");
    client.check("RPUSH l a", "1");
    assert_eq!(blocked.receive().texts(), ["l", "a"]);
}

#[test]
fn scripts() {
    let server = capped("--script-memory-limit 16mb");
    let mut client = server.client();
    let mut eval = |script: &str| client.call_with(&["EVAL", script, "0"]).to_string();
    assert_eq!(eval("return #string.rep('x', 2^22)"), "4194304");
    for greedy in ["return #string.rep('x', 2^24)", "local t = {} for i = 1, 1e9 do t[i] = {} end"]
    {
        assert!(eval(greedy).contains("memory"), "{greedy}");
    }
    let nested = |depth| format!("local t = {{}} for i = 1, {depth} do t = {{t}} end");
    assert!(eval(&format!("{} return #cjson.encode(t)", nested(900))).starts_with("180"));
    for deep in [
        format!("{} return cjson.encode(t)", nested(1001)),
        "local function f() return 1 + f() end return f()".into(),
    ] {
        assert!(eval(&deep).starts_with("-ERR"), "{deep}");
    }
    assert_eq!(eval("return 1"), "1");
}

#[test]
fn a_deep_pipeline_or_a_huge_count_lets_others_in() {
    let server = Embedded::start("--shards 1 --scan-time-budget 60000000");
    let (mut greedy, mut other) = (server.client(), server.client());
    other.load((0..300_000).map(|id| format!("SET key:{id} v")));
    let pipeline = format!("INCR begun\r\n{}INCR ended\r\n", "LCS key:1 key:2\r\n".repeat(200_000));
    for requests in
        [&pipeline, "INCR begun\r\nSCAN 0 MATCH *[a-z]?[a-z]x* COUNT 999999999\r\nINCR ended\r\n"]
    {
        wait_until("a command runs in the middle", || {
            let replies = requests.lines().count();
            thread::scope(|scope| {
                let sender = scope.spawn(|| {
                    greedy.send(requests);
                    (0..replies).for_each(|_| _ = greedy.receive());
                });
                let mut is_midway =
                    || other.call("MGET begun ended").items().windows(2).any(|it| it[0] != it[1]);
                std::iter::from_fn(|| (!sender.is_finished()).then(&mut is_midway))
                    .filter(|&it| it)
                    .count()
                    >= 5
            })
        });
    }
}
