//! The `keysweep` command.

use std::process::Command;

use serde_json::{Value as Json, json};
use tempfile::TempDir;

use crate::support::*;

/// Each with the line that stands for it. They are in the order of those lines.
const HOSTILE: [(&[u8], &str); 7] = [
    (b"", ""),
    (b"</script><img src=x onerror=\"alert('&')\">", "</script><img src=x onerror=\"alert('&')\">"),
    (b"\\x0a", r"\\x0a"),
    (b"\x1b[2J\xc2\x9b", r"\x1b[2J\xc2\x9b"),
    (b"\xe2\x80\xaegpj.exe", r"\xe2\x80\xaegpj.exe"),
    (b"\xff\xfe", r"\xff\xfe"),
    ("é\nb".as_bytes(), r"é\x0ab"),
];

/// Sorted, and together much more than a pipe holds.
pub fn long_names() -> Vec<String> {
    (0..2000).map(|id| format!("{}:{id:04}", "x".repeat(200))).collect()
}

pub fn start_on(port: u16, dir: &TempDir) -> Process {
    let mut process = Process::spawn(dir, Process::KEYSWEEP, &format!("--shards 2 --port {port}"));
    process.port = port;
    wait_until("the server listens", || Client::connect(port).is_ok());
    process
}

fn server_with(names: &[impl AsRef<[u8]>]) -> Embedded {
    let server = Embedded::start("");
    fill(&mut server.client(), names);
    server
}

fn fill(client: &mut Client, names: &[impl AsRef<[u8]>]) {
    let pairs = names.iter().flat_map(|name| [name.as_ref(), b"v"]);
    let args: Vec<&[u8]> = [&b"MSET"[..]].into_iter().chain(pairs).collect();
    assert_eq!(client.call_with(&args).to_string(), "OK");
}

fn shop() -> Embedded {
    let server = Embedded::start("");
    let mut client = server.client();
    client.load((0..300).map(|id| format!("HSET user:{id}:cart item 1")));
    client.load((0..100).map(|id| format!("SET user:{id}:token secret EX 1000")));
    client.load([format!("RPUSH queue{}", " some-job-to-do".repeat(5000))]);
    server
}

fn is_harmless(text: &str) -> bool {
    !text.contains(|it: char| it.is_control() && it != '\n' || it == '\u{202e}')
}

#[test]
fn scan_applies_each_filter() {
    let server = shop();
    server.advance_clock(500_000);
    let (mut client, wait) = (server.client(), "SCAN 0 MINIDLE 100 COUNT 1000");
    wait_until("every shard has seen the time", || {
        client.call(wait).items()[1].items().len() == 401
    });
    server.client().check("HGET user:7:cart item", r#""1""#);
    let cases = [
        ("", 401),
        ("user:?:*", 20),
        ("nothing*", 0),
        ("--type hash --count 7", 300),
        ("--ttl volatile", 100),
        ("--min-size 10kb", 1),
        ("--min-len 6 --ttl persistent", 1),
        ("--min-idle 100", 400),
    ];
    for (args, count) in cases {
        assert_eq!(
            Tool::run(server.port, &format!("scan {args}")).sorted_lines().len(),
            count,
            "{args}"
        );
    }
    let parts = [0, 1, 2].map(|part| Tool::run(server.port, &format!("scan --part {part}/3")));
    let mut union: Vec<&str> = parts.iter().flat_map(Ended::sorted_lines).collect();
    union.sort_unstable();
    assert_eq!(union, Tool::run(server.port, "scan").sorted_lines());

    let size = server.client().call("MEMORY USAGE user:1:token");
    let line = format!("string\t6\t{size}\t500000\tuser:1:token\n");
    assert_eq!(Tool::run(server.port, "scan user:1:token --meta").text(), line);
}

#[test]
fn hostile_names_stay_text_and_lose_nothing() {
    let server = server_with(&HOSTILE.map(|it| it.0));
    assert_eq!(Tool::run(server.port, "scan").sorted_lines(), HOSTILE.map(|it| it.1));

    let json = Tool::run(server.port, "scan --format json");
    let keys: Vec<Json> =
        json.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let raw = Tool::run(server.port, "scan -0").stdout;
    assert!(is_harmless(json.text()) && keys.len() == HOSTILE.len());
    for (name, _) in HOSTILE {
        assert!(raw.split_inclusive(|&byte| byte == 0).any(|it| it == [name, b"\0"].concat()));
        let (field, text) = str::from_utf8(name).map_or(("key_hex", "fffe"), |text| ("key", text));
        assert!(keys.iter().any(|key| key[field] == text), "{text:?}");
    }

    for format in ["text", "json", "html"] {
        assert!(is_harmless(Tool::run(server.port, &format!("report --format {format}")).text()));
    }
    let page = Tool::run(server.port, "report --format html");
    assert!(
        page.text().contains("&#60;img")
            && !page.text().contains("<img")
            && !page.text().contains("script>")
    );
    assert!(is_harmless(&Tool::run(server.port, "delete *").stderr));
}

#[test]
fn a_name_with_a_nul_cannot_pass_for_two() {
    let server = server_with(&["tmp\0precious", "plain"]);
    let ended = Tool::run(server.port, "scan -0");
    ended.check_failure(1, "left out 1 key");
    assert_eq!(ended.stdout, b"plain\0");
}

#[test]
fn it_logs_in_as_redis_cli_does() {
    let server = Embedded::start("--requirepass p@ss");
    server.client().load(["AUTH p@ss", "SELECT 3", "SET found v"].map(String::from));
    for args in ["-h 127.0.0.1 -a p@ss -n 3 scan", "scan --user default -a p@ss -n 3"] {
        assert_eq!(Tool::run(server.port, args).text(), "found\n");
    }
    let url = format!("redis://default:p%40ss@127.0.0.1:{}/3", server.port);
    let mut by_url = Command::new(Tool::PROGRAM);
    for command in [
        by_url.args(["scan", "-u", &url]),
        Tool::command(server.port, "scan -n 3").env("REDISCLI_AUTH", "p@ss"),
    ] {
        assert_eq!(Tool::spawn(command).wait().text(), "found\n");
    }
    Tool::run(server.port, "scan").check_failure(1, "NOAUTH");
    Tool::run(server.port, "scan -a wrong").check_failure(1, "WRONGPASS");
    Tool::run(server.port, "scan -a p@ss -n 99").check_failure(1, "out of range");
}

#[test]
fn mistakes_fail_at_once() {
    let port = free_port();
    Tool::run(port, "report --retry-for 9999").check_failure(1, "refused");
    for args in [
        "delete",
        "scan --part 3/3",
        "scan --rate 0",
        "scan --cursor x",
        "scan --timeout 1e30",
        "scan -u x",
    ] {
        Tool::run(port, args).check_failure(2, "");
    }
    assert!(Tool::run(port, "delete --help").text().contains("--yes"));
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let server = server_with(&long_names());
    let mut scan = Tool::under_way(server.port, "scan");
    scan.close_pipe();
    let ended = scan.wait();
    assert_eq!((ended.code, &*ended.stderr), (Some(0), ""));
}

#[test]
fn an_interrupted_scan_resumes_where_its_output_ends() {
    let server = server_with(&long_names());
    let mut scan = Tool::under_way(server.port, "scan --rate 10");
    scan.interrupt();
    let first = scan.wait();
    first.check_failure(130, "interrupted");
    let rest = Tool::run(server.port, &format!("scan {}", first.resumption()));
    assert!([first.stdout, rest.stdout].concat() == Tool::run(server.port, "scan").stdout);
}

#[test]
fn an_interrupted_report_or_delete_accounts_for_every_key() {
    let server = server_with(&long_names());
    let interrupt = |args: &str, command: &str| {
        let mut tool = Tool::spawn(&mut Tool::command(server.port, &format!("{args} --rate 10")));
        let series = format!("keysweep_scan_entries_returned_total{{command=\"{command}\"}}");
        wait_until("it is under way", || server.metric(&series) > 1.0);
        tool.interrupt();
        let first = tool.wait();
        first.check_failure(130, "interrupted");
        let rest = Tool::run(server.port, &format!("{args} {}", first.resumption()));
        [first, rest].map(|ended| String::from_utf8(ended.stdout).unwrap())
    };
    let reports = interrupt("report --format json", "scan")
        .map(|it| serde_json::from_str::<Json>(&it).unwrap());
    assert!(reports.iter().all(|report| report["complete"] == false));
    assert_eq!(reports.iter().map(|it| it["total"]["keys"].as_u64().unwrap()).sum::<u64>(), 2000);

    let count =
        |line: String| line.replace(|it: char| !it.is_ascii_digit(), "").parse::<u64>().unwrap();
    assert_eq!(interrupt("delete * --yes", "scandel").map(count).iter().sum::<u64>(), 2000);
    server.client().check("DBSIZE", "0");
}

#[test]
fn a_scan_rides_out_a_restart_or_says_where_it_gave_up() {
    let (dir, port, names) = (TempDir::new().unwrap(), free_port(), long_names());
    let mut server = start_on(port, &dir);
    server.client().wait_for_info("loading", "0");
    fill(&mut server.client(), &names);
    server.client().check("SAVE", "OK");
    let [mut patient, mut hasty] = ["100", "0.1"]
        .map(|time| Tool::under_way(port, &format!("scan --count 50 --retry-for {time}")));
    server.kill();
    let first = hasty.wait();
    first.check_failure(1, "refused");

    let _server = start_on(port, &dir);
    let whole = patient.wait();
    assert!(whole.sorted_lines() == names && whole.stderr.is_empty());
    let rest = Tool::run(port, &format!("scan {}", first.resumption()));
    assert!([first.stdout, rest.stdout].concat() == whole.stdout);
}

#[test]
fn the_rate_is_a_limit() {
    let server = server_with(&long_names()[..100]);
    let started = std::time::Instant::now();
    assert_eq!(Tool::run(server.port, "scan --rate 200").sorted_lines().len(), 100);
    assert!(started.elapsed().as_millis() >= 400);
}

#[test]
fn the_report_adds_up_to_what_the_server_counts() {
    let server = shop();
    let mut client = server.client();
    let mut totals = |pattern: &str| {
        let (mut keys, mut bytes) = ([0; 2], [0; 2]);
        for name in client.call(format!("KEYS {pattern}")).texts() {
            let is_persistent = usize::from(client.call(format!("TTL {name}")).integer() < 0);
            keys[is_persistent] += 1;
            bytes[is_persistent] += client.call(format!("MEMORY USAGE {name}")).integer();
        }
        json!([keys[0] + keys[1], bytes[0] + bytes[1], keys[1], bytes[1]])
    };
    let report = Tool::run(server.port, "report --format json --top 2");
    let report: Json = serde_json::from_str(report.text()).unwrap();
    let rows = [
        ("/total", "*", "", ""),
        ("/prefixes/0", "queue", "prefix", "queue"),
        ("/prefixes/1", "user*", "prefix", "user:<id>:"),
        ("/prefixes/1/children/0", "*cart", "prefix", "user:<id>:cart"),
        ("/prefixes/1/children/1", "*token", "prefix", "user:<id>:token"),
        ("/types/1", "*cart", "type", "hash"),
    ];
    for (path, pattern, field, name) in rows {
        let row = report.pointer(path).unwrap();
        let numbers = ["keys", "bytes", "persistent_keys", "persistent_bytes"].map(|it| &row[it]);
        assert_eq!((json!(numbers), row[field].as_str().unwrap_or("")), (totals(pattern), name));
    }
    assert_eq!(report["biggest"].as_array().unwrap().len(), 2);
    assert_eq!(
        [&report["biggest"][0]["key"], &report["complete"]],
        [&json!("queue"), &json!(true)]
    );
    assert!(
        Tool::run(server.port, "report").text().contains("100         0%  └ user:<id>:token\n")
    );
    assert!(Tool::run(server.port, "report nothing*").text().contains("0 B in 0 keys"));
}

#[test]
fn delete_needs_a_yes() {
    let server = shop();
    let ended = Tool::run(server.port, "delete user:*");
    ended.check_failure(3, "Found 400 keys for 'user:*'");
    assert_eq!(ended.stderr.matches("\n  user:").count(), 10);
    run(
        Command::new("sh").args([
            "-c",
            r#"! "$0" delete '*' -p "$1""#,
            Tool::PROGRAM,
            &server.port.to_string(),
        ]),
        b"y\n",
    );
    server.client().check("DBSIZE", "401");

    assert_eq!(
        Tool::run(server.port, "delete user:* --ttl volatile --yes").text(),
        "Deleted 100 keys.\n"
    );
    assert_eq!(Tool::run(server.port, "delete *token").text(), "Deleted 0 keys.\n");
    server.client().check("DBSIZE", "301");
}

#[test]
#[ignore = "needs script, from util-linux"]
fn on_a_terminal_it_shows_progress_escapes_names_and_asks() {
    let server = server_with(&HOSTILE.map(|it| it.0));
    let on_terminal = |args: &str, typed: &[u8]| {
        let line = format!("'{}' -p {} {args}; echo code $?", Tool::PROGRAM, server.port);
        run(Command::new("script").args(["-qc", &line, "/dev/null"]).env("TERM", "xterm"), typed)
    };
    let screen = on_terminal("scan -0 --rate 10", b"");
    assert!(screen.contains("Scanning [") && screen.contains(" left, "), "{screen}");
    assert!(
        screen.contains(HOSTILE[3].1) && !screen.contains(['\u{9b}', '\u{202e}', '\0']),
        "{screen}"
    );
    assert!(on_terminal("delete '*'", b"\n").contains("code 3"));
    server.client().check("DBSIZE", "7");
    let screen = on_terminal("delete '*'", b"y\n");
    assert!(screen.contains("Delete 7 keys? [y/N]") && screen.contains("code 0"), "{screen}");
    server.client().check("DBSIZE", "0");
}
