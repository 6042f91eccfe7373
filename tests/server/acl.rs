//! Users and their rights. `tests/transcripts/redis/acl.txt` has the rules' syntax.

use std::fs;

use tempfile::TempDir;

use crate::support::*;

fn user(server: &Embedded, rules: &str) -> Client {
    server.client().check(format!("ACL SETUSER app reset on >secret {rules}"), "OK");
    let mut client = server.client();
    client.check("AUTH app secret", "OK");
    client
}

fn keys(server: &Embedded) -> Vec<String> {
    server.client().call("KEYS *").sorted().texts()
}

#[test]
fn scans_show_only_a_users_own_keys() {
    let server = Embedded::start("");
    server.client().load((0..20_000).map(|id| format!("SET other:{id} v")));
    let mut app = user(&server, "+@all ~own:* %R~seen:* (+get ~other:*)");
    app.check("RANDOMKEY", "nil");
    server.client().check("MSET own:1 v own:2 v seen:1 v", "OK");
    let visible = ["own:1", "own:2", "seen:1"];
    let mut scanned = app.walk("SCAN", "COUNT 1").concat();
    scanned.sort();
    assert_eq!(
        (scanned, app.call("KEYS *").sorted().texts()),
        (visible.map(String::from).into(), visible.map(String::from).into())
    );
    app.check("EVAL \"return #redis.call('KEYS', '*')\" 0", "3");
    for request in ["RANDOMKEY", "EVAL \"return redis.call('RANDOMKEY')\" 0"].repeat(10) {
        assert!(visible.contains(&&*app.call(request).text()));
    }
    app.load(["MULTI", "SCANDEL 0 MATCH * COUNT 100000", "EXEC"].map(String::from));
    app.check("KEYS *", r#"["seen:1"]"#);
    assert_eq!(keys(&server).len(), 20_001);
}

#[test]
fn rights_hold_in_transactions_scripts_and_blocked_commands() {
    let server = Embedded::start("");
    let (mut app, mut admin) = (user(&server, "+@all ~own:*"), server.client());
    app.check_error("EVAL \"return redis.call('SET', 'other', 1)\" 0", "ERR ACL failure in script");
    app.load(["MULTI", "SET own:1 v"].map(String::from));
    admin.check("ACL SETUSER app -set", "OK");
    app.check("EXEC", "[-NOPERM User app has no permissions to run the 'set' command]");

    app.send("BLPOP own:list 0\r\n");
    admin.wait_for_info("blocked_clients", "1");
    admin.check("ACL SETUSER app resetkeys", "OK");
    admin.check("RPUSH own:list a", "1");
    assert_eq!(app.receive().to_string(), "-NOPERM No permissions to access a key");
    assert_eq!(keys(&server), ["own:list"]);

    let log = admin.call("ACL LOG");
    let logged = |entry: &Value| {
        ["reason", "context", "object"].map(|name| entry.field(name).text()).join(" ")
    };
    let log: Vec<String> = log.items().iter().map(logged).collect();
    assert_eq!(log, ["key toplevel own:list", "command multi set", "key lua other"]);
    assert_eq!(admin.info_number("acl_access_denied_key"), 2);
}

#[test]
fn losing_a_user_or_a_channel_disconnects() {
    let server = Embedded::start("");
    let [mut news, mut sport, mut idle] = [(); 3].map(|()| user(&server, "+@all &news &sport"));
    news.call("SUBSCRIBE news");
    sport.call("SUBSCRIBE sport");
    server.client().check("ACL SETUSER app resetchannels &news", "OK");
    assert!(sport.is_closed());
    server.client().check("PUBLISH news hello", "1");
    news.receive();
    idle.check("ACL DELUSER app", "1");
    assert!(news.is_closed() && idle.is_closed());
}

#[test]
fn users_outlive_a_restart_in_either_file() {
    let rules =
        r#"ACL SETUSER app on ">a b" "~\xff\"(" %W~w &c +@read -get +select|1 "(+set ~x) ~y)""#;
    for (line, save) in [("aclfile users.acl", "ACL SAVE"), ("", "CONFIG REWRITE")] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("users.acl"), "").unwrap();
        fs::write(dir.path().join("my.conf"), line).unwrap();
        let start = || Process::start_from(&dir, "my.conf", "");
        let listed = {
            let server = start();
            server.client().check(rules, "OK");
            (0..2).for_each(|_| server.client().check(save, "OK"));
            server.client().call("ACL LIST")
        };
        let server = start();
        assert_eq!(server.client().call("ACL LIST"), listed);
        server.client().check("AUTH app 'a b'", "OK");
    }
}

#[test]
fn a_bad_acl_file_changes_nothing_and_shows_no_password() {
    let dir = TempDir::new().unwrap();
    let write = |text: &str| fs::write(dir.path().join("users.acl"), text).unwrap();
    write("user app on nopass +@all ~*\nuser gone on nopass +@all\n");
    let server = Embedded::start_in(&dir, "--aclfile users.acl --requirepass admin");
    let [mut app, mut gone] = ["app", "gone"].map(|name| {
        let mut client = server.client();
        client.check(format!("AUTH {name} any"), "OK");
        client
    });
    write("user app off\nuser new on >two hunter2\n");
    let error = app.call("ACL LOAD").to_string();
    assert!(error.contains("line 2: bad rule") && !error.contains("hunter2"), "{error}");
    assert!(Embedded::try_start_in(&dir, "--save '' --aclfile users.acl").is_err());
    gone.check("ACL USERS", r#"["app" "default" "gone"]"#);

    write("user app on nopass +acl\n");
    app.check("ACL LOAD", "OK");
    app.check_error("GET k", "NOPERM");
    assert!(gone.is_closed());
    server.client().check_error("GET k", "NOAUTH");
}
