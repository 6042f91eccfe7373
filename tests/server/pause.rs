//! Clients that wait because CLIENT PAUSE or a failover holds writes.

use std::time::Instant;

use crate::support::*;

/// A server that holds writes.
struct Holding {
    server: Process,
    operator: Client,
    /// The command that lets them through.
    release: &'static str,
    /// It is stopped and behind, so a failover or a shutdown waits for it.
    replica: Option<Process>,
}

/// The commands that begin and end a hold.
const PAUSE: [&str; 2] = ["CLIENT PAUSE 1000000 WRITE", "CLIENT UNPAUSE"];
const FAILOVER: [&str; 2] = ["FAILOVER", "FAILOVER ABORT"];

const SETTINGS: &str = "--save '' --shards 3";

fn start() -> Process {
    Process::start(Process::KEYSWEEP, SETTINGS)
}

impl Holding {
    /// The key `list` holds one element.
    fn by([hold, release]: [&'static str; 2]) -> Self {
        let server = start();
        let mut operator = server.client();
        let replica =
            (hold == FAILOVER[0]).then(|| server.frozen_replica(Process::KEYSWEEP, SETTINGS));
        operator.check("RPUSH list element", "1");
        operator.check(hold, "OK");
        Self { server, operator, release, replica }
    }

    fn in_each_way() -> impl Iterator<Item = Self> {
        [PAUSE, FAILOVER].into_iter().map(Self::by)
    }

    fn held(&mut self, line: &str) -> Client {
        self.operator.see_blocked(self.server.client(), line)
    }

    /// The operator is one of them.
    fn wait_until_clients_are(&mut self, count: usize) {
        wait_until(&format!("{count} clients are left"), || {
            self.operator.call("CLIENT LIST TYPE normal").text().lines().count() == count
        });
    }

    fn release(&mut self) {
        self.operator.check(self.release, "OK");
    }
}

#[test]
fn a_pop_whose_client_has_left_takes_nothing() {
    for mut holding in Holding::in_each_way() {
        holding.held("BLPOP list 0").hang_up();
        holding.release();
        holding.wait_until_clients_are(1);
        holding.operator.check("LRANGE list 0 -1", r#"["element"]"#);
    }
}

#[test]
fn the_writes_of_clients_that_gave_up_do_not_run() {
    for mut holding in Holding::in_each_way() {
        let [first, second, third, mut patient] = [(); 4].map(|()| holding.held("INCR n"));
        [first, second, third].into_iter().for_each(Client::hang_up);
        holding.release();
        assert_eq!(patient.receive().integer(), 1);
        holding.wait_until_clients_are(2);
        holding.operator.check("GET n", r#""1""#);
    }
}

#[test]
fn clients_that_leave_free_their_places_under_maxclients() {
    for mut holding in Holding::in_each_way() {
        let waiters = [(); 3].map(|()| holding.held("SET k v"));
        holding.wait_until_clients_are(4);
        let places = 4 + usize::from(holding.replica.is_some());
        holding.operator.check(format!("CONFIG SET maxclients {places}"), "OK");
        assert!(holding.server.client().receive().to_string().contains("max number of clients"));
        drop(waiters);
        holding.wait_until_clients_are(1);
        let mut newcomers = [(); 3].map(|()| holding.server.client());
        newcomers.iter_mut().for_each(|newcomer| newcomer.check("PING", "PONG"));
        assert_eq!(holding.operator.info_number("blocked_clients"), 0);
    }
}

#[test]
fn replies_that_come_before_a_held_write_are_sent_at_once() {
    for mut holding in Holding::in_each_way() {
        let mut client = holding.held("GET a\r\nSET a 1\r\nGET a");
        assert_eq!(client.receive(), Value::Null);
        assert!(!client.has_reply());
        holding.release();
        assert_eq!([client.receive().text(), client.receive().text()], ["OK", "1"]);
    }
}

#[test]
fn a_held_client_is_listed_as_blocked_and_closes_when_killed() {
    for mut holding in Holding::in_each_way() {
        let mut client = holding.server.client();
        let id = client.call("CLIENT ID").integer();
        let mut client = holding.operator.see_blocked(client, "SET k v");
        let line = holding.operator.client_line(id);
        assert_eq!(["flags", "cmd"].map(|name| client_field(&line, name)), ["b", "set"]);
        holding.operator.check(format!("CLIENT UNBLOCK {id}"), "0");
        holding.operator.check(format!("CLIENT KILL ID {id}"), "1");
        assert!(client.is_closed());
        holding.release();
        holding.operator.check("EXISTS k", "0");
    }
}

#[test]
fn held_writes_run_in_the_order_in_which_they_came() {
    for mut holding in Holding::in_each_way() {
        let mut clients = [(); 12].map(|()| holding.held("INCR n\r\nINCR n"));
        holding.release();
        let replies = clients.iter_mut().flat_map(|it| [it.receive(), it.receive()]);
        assert_eq!(Vec::from_iter(replies), Vec::from_iter((1..=24).map(Value::Integer)));
    }
}

#[test]
fn unpause_replies_once_the_held_writes_have_run() {
    let mut holding = Holding::by(PAUSE);
    let _clients = [(); 12].map(|()| holding.held("INCR n"));
    holding.operator.send("CLIENT UNPAUSE\r\nGET n\r\n");
    assert_eq!([(); 2].map(|()| holding.operator.receive().text()), ["OK", "12"]);
}

#[test]
fn a_held_write_is_refused_if_its_rights_have_gone_meanwhile() {
    let mut holding = Holding::by(PAUSE);
    let mut client = holding.held("SET k v");
    holding.operator.check("ACL SETUSER default -set", "OK");
    holding.release();
    assert!(client.receive().to_string().starts_with("-NOPERM"));
}

#[test]
fn a_write_that_a_failover_held_is_refused_by_the_new_replica() {
    let mut holding = Holding::by(FAILOVER);
    let mut writer = holding.held("SET k v");
    let mut reader = holding.held("XREAD BLOCK 0 STREAMS stream $");
    holding.replica.as_ref().unwrap().signal("CONT");
    assert!(writer.receive().to_string().starts_with("-READONLY"));
    assert!(reader.receive().to_string().starts_with("-UNBLOCKED") && reader.is_closed());
}

#[test]
fn a_pause_of_everything_ends_by_itself() {
    let server = start();
    let (mut operator, mut client) = (server.client(), server.client());
    let started = Instant::now();
    operator.check("CLIENT PAUSE 50 ALL", "OK");
    client.check("GET k", "nil");
    assert!(started.elapsed().as_millis() >= 50);
}

#[test]
fn a_held_client_is_not_idle() {
    let mut holding = Holding::by(PAUSE);
    let (mut client, mut idler) = (holding.held("INCR n"), holding.server.client());
    holding.operator.check("CONFIG SET timeout 1", "OK");
    wait_until("the idler is dropped", || {
        holding.operator.check("PING", "PONG");
        idler.has_reply()
    });
    holding.release();
    assert_eq!(client.receive().integer(), 1);
    client.check("PING", "PONG");
}
