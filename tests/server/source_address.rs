//! `bind-source-addr`. Only Linux has all of 127.0.0.0/8 on its loopback interface.

#![cfg(target_os = "linux")]

use std::net::TcpListener;

use crate::support::*;

/// The address from which the server connects when it is given `command`, in which `#` is a port.
fn caller(server: &Process, command: &str) -> String {
    let (listener, mut client) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.client());
    let port = listener.local_addr().unwrap().port().to_string();
    client.send(command.replace('#', &port) + "\r\n");
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    wait_until("the server connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    accepted.unwrap().1.ip().to_string()
}

#[test]
fn every_outgoing_connection_comes_from_it() {
    let settings = "--save '' --bind-source-addr 127.0.0.2";
    let server = Process::start(Process::KEYSWEEP, settings);
    server.client().check("MSET a 1 b 2", "OK");
    assert_eq!(caller(&server, "MIGRATE 127.0.0.1 # a 0 1000"), "127.0.0.2");
    server.client().check("CONFIG SET bind-source-addr ''", "OK");
    assert_eq!(caller(&server, "MIGRATE 127.0.0.1 # b 0 1000"), "127.0.0.1");
    server.client().check("CONFIG SET bind-source-addr 127.0.0.3", "OK");
    assert_eq!(caller(&server, "REPLICAOF 127.0.0.1 #"), "127.0.0.3");

    let settings = format!("{settings} --cluster-enabled yes --cluster-port {}", free_port());
    let node = Process::start(Process::KEYSWEEP, &settings);
    assert_eq!(caller(&node, "CLUSTER MEET 127.0.0.1 # #"), "127.0.0.2");
}

#[test]
fn one_that_cannot_be_used_is_named_in_the_error() {
    let primary = Embedded::start("");
    let settings = format!("--bind-source-addr ::1 --replicaof 127.0.0.1 {}", primary.port);
    let replica = Embedded::start(&settings);
    let mut client = replica.client();
    wait_until("the link fails", || {
        client.info("master_link_error").contains("cannot use 'bind-source-addr' ::1")
    });
}
