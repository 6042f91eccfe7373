//! TLS and Unix sockets.

use std::{
    fs,
    io::{Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream},
    process::Command,
};

use tempfile::TempDir;

use crate::support::*;

fn secure(certificates: &Certificates, settings: &str) -> (Embedded, u16) {
    let port = free_port();
    (Embedded::start(&format!("--tls-port {port} {} {settings}", certificates.settings())), port)
}

fn scan(port: u16, options: &str) -> Ended {
    Tool::run(port, &format!("scan --retry-for 0 {options}"))
}

#[test]
fn both_sides_must_have_a_certificate_from_the_authority() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let (server, port) = secure(&ours, "");
    server.client().load((0..50_000).map(|id| format!("SET key:{id} v")));
    assert_eq!(
        scan(port, &format!("--count 50000 {}", ours.options())).sorted_lines().len(),
        50_000
    );
    assert_eq!(scan(port, &format!("key:7 --sni localhost {}", ours.options())).text(), "key:7\n");

    let anonymous = format!("--tls --cacert {}", ours.path("ca"));
    let stranger =
        format!("{anonymous} --cert {} --key {}", theirs.path("cert"), theirs.path("key"));
    let misnamed = format!("--sni elsewhere {}", ours.options());
    for options in ["", &anonymous, &stranger, &misnamed, &theirs.options()] {
        assert_eq!(scan(port, options).code, Some(1), "{options}");
    }
    server.client().check("CONFIG SET tls-auth-clients optional", "OK");
    assert_eq!(scan(port, &format!("key:7 {anonymous}")).text(), "key:7\n");
    assert_eq!(scan(port, &stranger).code, Some(1));
    let mut client = server.client();
    wait_until("those who failed have gone", || client.info_number("connected_clients") == 1);
}

#[test]
fn certificates_are_replaced_while_it_runs_or_not_at_all() {
    let (old, new) = (Certificates::new(), Certificates::new());
    let (server, port) = secure(&old, "");
    let refusal = "ERR CONFIG SET failed - Unable to update TLS";
    server.client().check_error(format!("CONFIG SET tls-cert-file {}", new.path("cert")), refusal);
    assert_eq!(scan(port, &old.options()).text(), "");
    server.client().check(format!("CONFIG SET {}", new.settings().replace("--", "")), "OK");
    assert_eq!(
        (scan(port, &new.options()).code, scan(port, &old.options()).code),
        (Some(0), Some(1))
    );
}

#[test]
fn a_bad_set_up_stops_the_start() {
    let (certificates, dir) = (Certificates::new(), TempDir::new().unwrap());
    let (good, other) = (certificates.settings(), Certificates::new());
    for (settings, problem) in [
        (String::new(), "'tls-cert-file' and 'tls-key-file' are needed"),
        (format!("{good} --tls-key-file missing"), "missing"),
        (format!("{good} --tls-key-file {}", other.path("key")), "does not go with the key"),
        (format!("{good} --tls-key-file {}", other.path("cert")), "no private key"),
        (format!("{good} --tls-ca-cert-file ''"), "an authority is needed"),
        (format!("{good} --tls-protocols TLSv1.1"), "'TLSv1.1' is not"),
        (format!("{good} --tls-ciphersuites TLS_NULL"), "no suite"),
    ] {
        let error = Embedded::try_start_in(&dir, &format!("--tls-port {} {settings}", free_port()))
            .err()
            .unwrap();
        assert!(error.contains(problem), "{error}");
    }
}

fn follow(primary: &mut Client, replica: &mut Client) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2 {
        write_at_random(primary, &mut rng, 2000);
        replica.catch_up_with(primary);
    }
    assert_same_data(&contents(replica), &contents(primary));
}

#[test]
fn a_replica_follows_over_tls() {
    let certificates = Certificates::new();
    let (primary, port) = secure(&certificates, "");
    let replica = Embedded::start(&format!(
        "--replicaof 127.0.0.1 {port} --tls-replication yes {}",
        certificates.settings()
    ));
    follow(&mut primary.client(), &mut replica.client());
}

#[test]
#[ignore = "needs redis-server and redis-cli, built with TLS"]
fn redis_connects_and_follows_over_tls() {
    let certificates = Certificates::new();
    for protocol in ["TLSv1.2", "TLSv1.3 --tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256"] {
        let (server, port) = secure(&certificates, &format!("--tls-protocols {protocol}"));
        let cli = |args: &str, input: &[u8]| {
            run(
                Command::new("redis-cli")
                    .args(format!("-p {port} {} {args}", certificates.options()).split(' ')),
                input,
            )
        };
        let value = "x".repeat(5_000_000);
        assert_eq!(cli("-x SET big", value.as_bytes()), "OK\n");
        assert!(cli("GET big", b"").trim_end() == value);
        let settings = format!(
            "--replicaof 127.0.0.1 {port} --tls-replication yes {}",
            certificates.settings()
        );
        follow(&mut server.client(), &mut Process::start("redis-server", &settings).client());
    }
}

#[test]
fn one_self_signed_certificate_serves_as_authority_server_and_client() {
    let [own, other] = [(); 2].map(|()| Certificates::all_in_one());
    let (primary, port) = secure(&own, "");
    let replica = Embedded::start(&format!(
        "--replicaof 127.0.0.1 {port} --tls-replication yes {}",
        own.settings()
    ));
    assert_eq!(scan(port, &format!("--sni localhost {}", own.options())).text(), "");
    follow(&mut primary.client(), &mut replica.client());
    let mixed = |trusted: &Certificates, shown: &Certificates| {
        shown.options().replace(&shown.path("ca "), &trusted.path("ca "))
    };
    for options in [mixed(&own, &other), mixed(&other, &own), format!("--sni no {}", own.options())]
    {
        assert_eq!(scan(port, &options).code, Some(1), "{options}");
    }
}

#[test]
fn the_cause_of_a_refused_handshake_is_logged_but_not_each_time() {
    let (ours, theirs, port) = (Certificates::new(), Certificates::all_in_one(), free_port());
    let server =
        Process::start(Process::KEYSWEEP, &format!("--tls-port {port} {}", ours.settings()));
    drop(Client::connect(port));
    for _ in 0..100 {
        assert!(Client::connect(port).unwrap().try_call("PING").is_err());
    }
    let anonymous = format!("--tls --cacert {}", ours.path("ca"));
    let stranger =
        format!("{anonymous} --cert {} --key {}", theirs.path("cert"), theirs.path("key"));
    for (options, cause) in [
        ("", "does not speak TLS"),
        (&anonymous, "showed no certificate"),
        (&stranger, "not from an authority in 'tls-ca-cert-file'"),
        (&theirs.options(), "gave up with the alert UnknownCA"),
    ] {
        assert_eq!(scan(port, options).code, Some(1));
        wait_until(cause, || server.log().contains(cause));
    }
    assert!(server.log().matches("TLS handshake of 127.0.0.1").count() < 20);
    assert!(!server.log().contains("hung up"));
}

const P521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";

fn self_signed(key: &str) -> String {
    format!(
        "openssl req -x509 -nodes -subj /CN=own -newkey {key} -keyout key -out cert; cp cert ca"
    )
}

/// With no extensions, OpenSSL 3.0 makes a certificate of version 1.
fn signed(authority_key: &str, key: &str, options: &str) -> String {
    format!(
        "openssl req -x509 -nodes -subj /CN=ca -newkey {authority_key} -keyout ca-key -out ca
         openssl req -nodes -subj /CN=own -newkey {key} -keyout key -out request
         openssl x509 -req -in request -CA ca -CAkey ca-key -out cert {options}
         openssl x509 -in cert -text | grep 'Version: 1'"
    )
}

#[test]
#[ignore = "needs OpenSSL 3.0's openssl, and redis-server and redis-cli built with TLS"]
fn what_the_common_openssl_recipes_make_works_with_redis_on_either_side() {
    for recipe in [
        self_signed("rsa:2048"),
        self_signed("ed25519"),
        self_signed(P521) + "; openssl ec -in key -out key",
        signed("rsa:2048", "rsa:2048", ""),
        signed(P521, P521, "-sha512"),
        signed(P521, "rsa:2048", "-sha384"),
    ] {
        println!("{recipe}");
        let (certificates, redis_port) = (Certificates::made_by(&recipe), free_port());
        let settings = certificates.settings();
        for protocol in ["TLSv1.2", "TLSv1.3"] {
            let (_server, port) = secure(&certificates, &format!("--tls-protocols {protocol}"));
            let args = format!("-p {port} {} PING", certificates.options());
            assert_eq!(run(Command::new("redis-cli").args(args.split(' ')), b""), "PONG\n");
            assert_eq!(scan(port, &certificates.options()).text(), "");
        }
        let _redis = Process::start(
            "redis-server",
            &format!("--tls-port {redis_port} {settings} --repl-diskless-sync-delay 0"),
        );
        Embedded::start(&format!(
            "--replicaof 127.0.0.1 {redis_port} --tls-replication yes {settings}"
        ))
        .client()
        .wait_for_info("master_link_status", "up");
    }
}

#[test]
#[ignore = "needs OpenSSL 3.0's openssl"]
fn a_key_or_a_signature_that_cannot_be_used_is_named() {
    let secp256k1 = "ec -pkeyopt ec_paramgen_curve:secp256k1";
    for (recipe, problem) in [
        (self_signed("rsa:1024"), "key: the key must be RSA of 2048"),
        (self_signed(secp256k1), "key: the key must be RSA of 2048"),
        (signed("rsa:1024", "rsa:2048", ""), "the authority's key must be"),
        (signed("ed448", "rsa:2048", ""), "the authority's key must be"),
        (
            self_signed("ed25519")
                + "; openssl pkey -in key -aes128 -passout pass:word >new; mv new key",
            "is encrypted",
        ),
    ] {
        let (certificates, dir) = (Certificates::made_by(&recipe), TempDir::new().unwrap());
        let settings = format!("--tls-port {} {}", free_port(), certificates.settings());
        let error = Embedded::try_start_in(&dir, &settings).err().unwrap();
        assert!(error.contains(problem), "{recipe}: {error}");
    }
    let (weak, port) =
        (Certificates::made_by(&signed("rsa:2048", "rsa:2048", "-sha1")), free_port());
    let ours = Certificates::new();
    let settings =
        format!("--tls-port {port} {} --tls-ca-cert-file {}", ours.settings(), weak.path("ca"));
    let server = Process::start(Process::KEYSWEEP, &settings);
    assert_eq!(
        scan(port, &weak.options().replace(&weak.path("ca "), &ours.path("ca "))).code,
        Some(1)
    );
    wait_until("the cause is logged", || server.log().contains("such as SHA-1"));
}

#[test]
fn a_unix_socket_serves_and_is_cleared_away() {
    let dir = TempDir::new().unwrap();
    let (path, settings) =
        (dir.path().join("socket"), "--save '' --unixsocket socket --unixsocketperm 660");
    Process::start_in(&dir, Process::KEYSWEEP, settings).kill();
    let mut server = Process::start_in(&dir, Process::KEYSWEEP, settings);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
    let error = Embedded::try_start_in(&dir, settings).err().unwrap();
    assert!(error.starts_with("cannot listen on unixsocket"), "{error}");

    let (mut socket, mut replies) = (UnixStream::connect(&path).unwrap(), String::new());
    socket.write_all(b"SET k v\r\nCLIENT INFO\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut replies).unwrap();
    assert!(replies.contains("socket:0 ") && replies.contains(" flags=U "), "{replies}");
    assert_eq!(run(Command::new(Tool::PROGRAM).args(["scan", "-s"]).arg(&path), b""), "k\n");
    server.signal("TERM");
    assert!(server.wait().success() && !path.exists());
}
