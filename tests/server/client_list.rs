//! What CLIENT INFO and CLIENT LIST say of a connection.

use std::fs;

use crate::support::*;

fn start() -> Process {
    Process::start(Process::KEYSWEEP, "--save '' --shards 2")
}

#[track_caller]
fn numbers<const N: usize>(line: &str, names: [&str; N]) -> [usize; N] {
    names.map(|name| {
        client_field(line, name).parse().unwrap_or_else(|_| panic!("no number {name} in {line}"))
    })
}

#[test]
fn traffic_is_counted() {
    let server = start();
    let mut client = server.client();
    client.send("PING\r\nPING\r\nPING\r\n");
    (0..3).for_each(|_| assert_eq!(client.receive().text(), "PONG"));
    client.check("WATCH a b", "OK");
    let line = client.call("CLIENT INFO").text();
    let sent = 3 * "PING\r\n".len() + "WATCH a b\r\n".len() + "CLIENT INFO\r\n".len();
    let received = 3 * "+PONG\r\n".len() + "+OK\r\n".len();
    assert_eq!(numbers(&line, ["tot-net-in", "tot-net-out", "tot-cmds"]), [sent, received, 4]);
    let pipelines = numbers(&line, ["read-events", "avg-pipeline-len-sum", "avg-pipeline-len-cnt"]);
    assert_eq!(pipelines, [3, 5, 3]);
    assert_eq!(numbers(&line, ["watch", "argv-mem", "obl", "oll"]), [2, "CLIENTINFO".len(), 0, 0]);
    assert!(numbers(&line, ["qbuf-free"]) > [0]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn each_client_has_its_socket_and_its_loop() {
    let server = start();
    let mut clients = [(); 2].map(|()| server.client());
    let [[fd, first], [other_fd, second]] =
        clients.each_mut().map(|it| numbers(&it.call("CLIENT INFO").text(), ["fd", "io-thread"]));
    assert!(fd != other_fd && first + second == 1);
    let file = fs::read_link(format!("/proc/{}/fd/{fd}", server.id())).unwrap();
    assert!(file.to_str().unwrap().starts_with("socket:"));
}

#[test]
fn requests_that_have_yet_to_run_are_measured() {
    let server = start();
    let (mut observer, mut client) = (server.client(), server.client());
    let id = client.call("CLIENT ID").integer();
    let mut wait_for = |name, test: &dyn Fn(usize) -> bool| {
        wait_until(name, || test(numbers(&observer.client_line(id), [name])[0]));
    };
    client.load(["MULTI".to_owned(), format!("SET k {}", "x".repeat(5000))]);
    wait_for("multi-mem", &|bytes| (5000..6000).contains(&bytes));
    client.check("DISCARD", "OK");
    wait_for("multi-mem", &|bytes| bytes == 0);
    client.send("BLPOP list 0\r\nPING\r\n");
    wait_for("argv-mem", &|bytes| bytes == "BLPOPlist0".len());
    wait_for("qbuf", &|bytes| bytes == "PING\r\n".len());
}

#[test]
fn replies_that_have_yet_to_be_sent_are_measured() {
    const VALUE_BYTES: usize = 1 << 20;
    const GETS: usize = 64;
    let server = start();
    let (mut observer, mut client) = (server.client(), server.client());
    let id = client.call("CLIENT ID").integer();
    client.call_with(&["SET", "big", &"x".repeat(VALUE_BYTES)]);
    client.send("GET big\r\n".repeat(GETS));
    let mut line = String::new();
    wait_until("the replies pile up", || {
        line = observer.client_line(id);
        numbers(&line, ["omem"]) > [VALUE_BYTES]
    });
    let [all, shared, own, chunks, total] =
        numbers(&line, ["omem", "omem-shared", "omem-unshared", "oll", "tot-mem"]);
    assert!(all == shared + own && shared > own && chunks > 0 && total >= all, "{line}");
    assert_eq!(client_field(&line, "events"), "rw");

    (0..GETS).for_each(|_| assert_eq!(client.receive().bytes().len(), VALUE_BYTES));
    wait_until("they have gone", || {
        line = observer.client_line(id);
        numbers(&line, ["omem", "omem-shared", "obl", "oll"]) == [0; 4]
    });
    assert_eq!(client_field(&line, "events"), "r");
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn the_fields_are_those_of_redis() {
    /// These describe each server's own sockets, buffers and clock.
    const OWN: &str =
        "id addr laddr fd age idle qbuf qbuf-free multi-mem rbs rbp tot-mem io-thread";
    let servers = [start(), Process::start(&path_from("REDIS_8_SERVER"), "--save ''")];
    let [ours, theirs] = servers.map(|server| {
        let mut client = server.client();
        let session = "HELLO 3 SETNAME me; CLIENT SETINFO LIB-NAME lib; CLIENT SETINFO LIB-VER 1; \
            SELECT 2; MULTI; SET a 1; GET a; EXEC; EVAL \"redis.call('PING')\" 0; WATCH a b; \
            NOSUCH; GET; INCRBY a x; CLIENT NO-EVICT ON; CLIENT NO-TOUCH ON; SUBSCRIBE c";
        session.split("; ").for_each(|line| _ = client.call(line));
        let line = client.call("CLIENT INFO").text();
        Vec::from_iter(line.trim_start_matches("txt:").split_whitespace().map(|field| {
            let name = field.split_once('=').unwrap().0;
            // HELLO's reply has another length.
            let is_own = name == "tot-net-out" || OWN.split(' ').any(|it| it == name);
            if is_own { name } else { field }.to_owned()
        }))
    });
    assert_eq!(ours, theirs);
}
