//! Walks of the whole command table, and what must never leak or run.

use std::process::Command;

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// The words of each command's name, and its arity.
fn table(client: &mut Client) -> Vec<(Vec<String>, i64)> {
    let names = client.call("COMMAND LIST").texts();
    let describe = |name: String| {
        let arity = client.call(format!("COMMAND INFO {name}")).items()[0].items()[1].integer();
        (name.split('|').map(String::from).collect(), arity)
    };
    names.into_iter().map(describe).collect()
}

#[test]
fn only_four_commands_run_before_auth() {
    let table = table(&mut Embedded::start("").client());
    let server = Embedded::start("--requirepass secret --enable-debug-command yes");
    let mut answered = Vec::new();
    for (mut words, arity) in table.iter().cloned() {
        let name = words.join("|");
        words.resize(words.len().max(arity.unsigned_abs() as usize), "0".to_owned());
        let reply = server.client().call_with(&words).to_string();
        let lacks_subcommand = reply.starts_with("-ERR unknown subcommand '0'");
        if !reply.ends_with("NOAUTH Authentication required.") && !lacks_subcommand {
            answered.push(name);
        }
    }
    answered.sort();
    assert!(table.len() > 350);
    assert_eq!(answered, ["auth", "hello", "quit", "reset"]);
}

/// Requests are made from the syntax that COMMAND DOCS gives, with every mix of keys.
#[test]
fn no_command_reaches_a_key_outside_its_users_patterns() {
    /// docs/security.md lists them.
    const WHOLE_DATABASE: &str = "-@admin -flushall -flushdb -swapdb";
    /// These change how the connection answers.
    const SKIPPED: &str = "-@pubsub -@connection -@transaction +multi +exec";
    const FILL: [&str; 7] = [
        "SET {}s {v}",
        "RPUSH {}l {v} {v}",
        "SADD {}e {v}",
        "HSET {}h {v} {v}",
        "GEOADD {}z 1 1 {v}",
        "XADD {}x 1-1 {v} {v}",
        "XGROUP CREATE {}x 1 0",
    ];

    let server = Embedded::start("--shards 8");
    let (mut admin, mut app, mut rng) = (server.client(), server.client(), Rng::with_seed(1));
    let fill = |prefix, value| FILL.map(|line| line.replace("{}", prefix).replace("{v}", value));
    admin.load(fill("other:", "classified"));
    let before = contents(&mut admin);
    admin.check(format!("ACL SETUSER app on nopass ~own:* +@all {WHOLE_DATABASE} {SKIPPED}"), "OK");
    app.check("AUTH app any", "OK");

    let docs = admin.call("COMMAND DOCS");
    let mut commands = Vec::new();
    for pair in docs.items().chunks(2) {
        commands.push(pair);
        commands.extend(
            optional(&pair[1], "subcommands").into_iter().flat_map(|it| it.items().chunks(2)),
        );
    }
    let (mut denied, mut succeeded) = (0, 0);
    let elsewhere = ["migrate", "multi", "exec", "auth", "hello", "quit", "reset"];
    for pair in commands.into_iter().filter(|pair| !elsewhere.contains(&&*pair[0].text())) {
        for round in 0..100 {
            if round % 25 == 0 {
                admin.call("DEL own:s own:l own:e own:h own:z own:x");
                admin.load(fill("own:", "s"));
            }
            let mut words: Vec<String> = pair[0].text().split('|').map(String::from).collect();
            optional(&pair[1], "arguments")
                .iter()
                .flat_map(|it| it.items())
                .for_each(|it| spell(it, &mut rng, &mut words));
            // In a transaction nothing blocks.
            app.send([encode(&["MULTI"]), encode(&words), encode(&["EXEC"])].concat());
            let replies = [(); 3].map(|()| app.receive().to_string());
            assert!(!replies[2].contains("classified"), "{words:?} gave {replies:?}");
            let repeats_names = words.iter().any(|word| word.starts_with("other:"));
            assert!(repeats_names || !replies[2].contains("other:"), "{words:?} gave {replies:?}");
            denied += usize::from(replies[1].contains("access a key"));
            succeeded += usize::from(replies[2].starts_with('[') && !replies[2].starts_with("[-"));
        }
    }
    let mut after = contents(&mut admin);
    after.retain(|(_, name), _| !name.starts_with("\"own:"));
    assert_same_data(&after, &before);
    assert!(denied > 5000 && succeeded > 3000, "{denied} were denied and {succeeded} succeeded");
    app.check_error("MIGRATE 127.0.0.1 1 '' 0 1 KEYS own:s other:s", "NOPERM");
}

fn optional<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    map.items().chunks(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
}

/// Whatever an argument is said to be, it may come out as a key or as a pattern.
fn spell(argument: &Value, rng: &mut Rng, words: &mut Vec<String>) {
    let has_flag =
        |flag: &str| optional(argument, "flags").is_some_and(|it| it.to_string().contains(flag));
    let times = if has_flag("optional") && rng.u8(..3) > 0 {
        0
    } else {
        1 + usize::from(has_flag("multiple") && rng.bool())
    };
    for _ in 0..times {
        words.extend(optional(argument, "token").map(Value::text));
        let parts = optional(argument, "arguments").map_or(&[][..], Value::items);
        let is_name = ["key", "pattern"].iter().any(|it| argument.field("type").text() == *it)
            || rng.u8(..12) == 0;
        match &*argument.field("type").text() {
            "pure-token" => {}
            "oneof" => spell(&parts[rng.usize(..parts.len())], rng, words),
            "block" => parts.iter().for_each(|part| spell(part, rng, words)),
            _ if is_name => words.push(format!(
                "{}:{}",
                ["own", "other"][rng.usize(..2)],
                rng.choice(["s", "l", "e", "h", "z", "x", "*"]).unwrap()
            )),
            _ => words.push(["1", "1", "1", "0", "2", "-1"][rng.usize(..6)].to_owned()),
        }
    }
}

#[test]
fn no_password_is_logged_traced_or_exported() {
    let port = free_port();
    let settings = format!(
        "--slowlog-log-slower-than 0 --loglevel debug --metrics-port {port} --masterauth hunter2"
    );
    let server = Process::start(Process::KEYSWEEP, &settings);
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.check("MONITOR", "OK");
    for line in [
        "AUTH hunter2",
        "AUTH app hunter2",
        "HELLO 2 AUTH app hunter2",
        "ACL SETUSER app >hunter2",
        "ACL SETUSER app <hunter2x",
        "ACL DRYRUN app AUTH hunter2",
        "CONFIG SET masterauth hunter2 cluster-secret hunter2",
        "CONFIG SET tls-key-file-pass hunter2",
        "MIGRATE 127.0.0.1 1 missing 0 1 AUTH hunter2",
        "MIGRATE 127.0.0.1 1 missing 0 1 AUTH2 app hunter2",
        "MULTI",
        "AUTH app hunter2",
        "EXEC",
        "CONFIG SET requirepass hunter2",
        "ECHO done",
    ] {
        client.call(line);
    }
    let shown = std::iter::repeat_with(|| monitor.receive().text())
        .take_while(|line| !line.contains("done"));
    let asked = ["SLOWLOG GET -1", "ACL LOG", "ACL LIST", "INFO ALL", "CLIENT LIST"]
        .map(|line| client.call(line).to_string());
    let all = shown.chain(asked).chain([server.log(), metrics_page(port)]).collect::<String>();
    assert!(all.matches("(redacted)").count() > 15 && !all.contains("hunter2"), "{all}");
}

#[test]
fn an_http_request_runs_nothing() {
    let server = Embedded::start("");
    for start in [
        "POST / HTTP/1.1",
        "PUT /x HTTP/1.1",
        "GET /a%20b HTTP/1.0",
        "OPTIONS * HTTP/1.1",
        "X /\r\nhost: a",
    ] {
        let mut client = server.client();
        client.send(format!("{start}\r\nSET header v\r\n\r\nSET body v\r\n"));
        while !client.is_closed() {
            assert!(matches!(client.receive(), Value::Error(_)));
        }
    }
    server.client().check("DBSIZE", "0");
    server.client().check("SET /path HTTP/1.1", "OK");
}

#[test]
fn files_move_only_where_that_is_enabled() {
    let dir = TempDir::new().unwrap();
    let change = format!("CONFIG SET dir {} dbfilename moved.rdb", dir.path().display());
    assert!(
        Embedded::start("")
            .client()
            .call(&change)
            .to_string()
            .ends_with("can't set protected config")
    );
    let server = Embedded::start("--enable-protected-configs local");
    ["SAVE", &change, "SAVE", "CONFIG SET appendonly yes"]
        .iter()
        .for_each(|line| server.client().check(line, "OK"));
    assert!(dir.path().join("moved.rdb").exists());
    server.client().check_error("CONFIG SET dbfilename again.rdb", "ERR CONFIG SET failed");
}

#[test]
fn a_clients_text_forges_no_reply_and_no_line() {
    let server = Process::start(Process::KEYSWEEP, "--enable-debug-command yes --loglevel debug");
    let (mut client, mut monitor, forged) = (server.client(), server.client(), "x\r\n+FORGED\r\n");
    monitor.check("MONITOR", "OK");
    for request in [
        &[forged][..],
        &["CONFIG", forged],
        &["CLIENT", "SETNAME", forged],
        &["ACL", "SETUSER", forged],
        &["DEBUG", "LOG", forged],
        &["EVAL", "return {ok=ARGV[1]}", "0", forged],
        &["EVAL", "return {err=ARGV[1]}", "0", forged],
        &["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", "0", forged],
        &["REPLICAOF", forged, "1"],
        &["SET", forged, forged],
    ] {
        client.call_with(request);
        client.check("PING", "PONG");
    }
    client.call("ECHO done");
    assert!(
        std::iter::repeat_with(|| monitor.receive().text())
            .take_while(|it| !it.contains("done"))
            .all(|it| it != "FORGED")
    );
    assert!(server.log().contains("FORGED") && !server.log().contains("\n+FORGED"));
}

#[test]
fn a_panic_ends_the_process_and_leaves_no_half_change() {
    let (dir, settings) = (
        TempDir::new().unwrap(),
        "--appendonly yes --appendfsync always --enable-debug-command yes",
    );
    let mut server = Process::start_in(&dir, Process::KEYSWEEP, settings);
    let mut client = server.client();
    client.load(["MSET a 1 b 1", "MULTI", "SET a 2", "DEBUG PANIC", "SET b 2"].map(String::from));
    assert!(client.try_call("EXEC").is_err());
    assert!(server.wait().code().is_none() && server.log().contains("stopping because of a bug"));
    Process::start_in(&dir, Process::KEYSWEEP, settings).client().check("MGET a b", r#"["1" "1"]"#);
}

/// It runs itself again, as the program that embeds the server.
#[test]
fn a_panic_under_a_lock_ends_an_embedding_program_too() {
    if std::env::var_os("KEYSWEEP_TEST_CHILD").is_some() {
        let server = Embedded::start("--enable-debug-command yes");
        let _ = server.client().try_call("DEBUG PANIC");
        return;
    }
    let (mut again, dir) =
        (Command::new(std::env::current_exe().unwrap()), TempDir::new().unwrap());
    again
        .arg("a_panic_under_a_lock")
        .env("KEYSWEEP_TEST_CHILD", "1")
        .env("TMPDIR", dir.path())
        .current_dir(&dir);
    assert_eq!(again.output().unwrap().status.code(), None);
}
