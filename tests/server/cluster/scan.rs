//! One cursor over all nodes.

use std::{collections::HashSet, thread};

use super::*;

/// Spread keys, and crowds in the slots 3300, 7365 and 15495.
fn fill(cluster: &Cluster) -> HashSet<String> {
    let names: HashSet<String> = (0..1500)
        .flat_map(|id| ["key", "{a}", "{b}", "{c}"].map(|it| format!("{it}{id}")))
        .collect();
    for node in cluster.0.iter().filter(|node| node.is_primary()) {
        let mut client = node.client();
        client.send(names.iter().map(|name| format!("SET {name} v\r\n")).collect::<String>());
        names.iter().for_each(|_| _ = client.receive());
    }
    cluster.wait_for_replicas();
    names
}

#[derive(Default)]
struct Walk {
    cursor: Option<String>,
    seen: HashSet<String>,
}

impl Walk {
    /// Each call goes to another node. Tells whether there is more.
    fn page(&mut self, router: &mut Router, command: &str, count: usize, options: &str) -> bool {
        let reply = router.call(format!(
            "{command} {} COUNT {count} {options}",
            self.cursor.as_deref().unwrap_or("0")
        ));
        let names = reply.items()[1].texts();
        assert!(names.len() <= count);
        names
            .into_iter()
            .for_each(|name| assert!(self.seen.insert(name.clone()), "{name} came twice"));
        self.cursor.insert(reply.items()[0].text()) != "0"
    }

    fn whole(router: &mut Router, command: &str, count: usize, options: &str) -> HashSet<String> {
        let mut walk = Self::default();
        while walk.page(router, command, count, options) {}
        walk.seen
    }

    fn slot(&self) -> usize {
        self.cursor.as_ref().map_or(0, |cursor| cursor.parse::<usize>().unwrap() % 16384)
    }
}

#[test]
fn every_form_of_scan_covers_what_it_should() {
    let cluster = Cluster::form(3, 1, "");
    let (names, router) = (fill(&cluster), &mut cluster.router());
    let matching = |test: fn(&str) -> bool| {
        names.iter().filter(|name| test(name)).cloned().collect::<HashSet<_>>()
    };
    assert!(Walk::whole(router, "SCAN", 77, "CLUSTER") == names);
    assert!(Walk::whole(router, "CLUSTERSCAN", 1000, "TYPE string") == names);
    assert_eq!(
        Walk::whole(router, "SCAN", 3, "cluster MATCH *777"),
        matching(|name| name.ends_with("777"))
    );
    assert!(
        Walk::whole(router, "SCAN", 100, "MATCH {c}* CLUSTER")
            == matching(|name| name.starts_with("{c}"))
    );
    assert_eq!(Walk::whole(router, "CLUSTERSCAN", 100, "SLOT 15495 MATCH *}1?").len(), 10);
    assert!(Walk::whole(router, "SCAN", 10, "CLUSTER TYPE set").is_empty());

    let local = cluster[0].client().walk("SCAN", "COUNT 1000").concat();
    assert_eq!(local.len() as i64, cluster[0].client().call("DBSIZE").integer());
    let tagged = cluster[0].client().call("CLUSTERSCAN 0 MATCH {a}*").items()[0].text();
    cluster[0].client().check(format!("CLUSTER KEYSLOT {tagged}"), "15495");
}

#[test]
fn a_scan_is_exact_through_a_reshard_and_a_killed_primary() {
    let mut cluster = Cluster::form(3, 3, "");
    let (names, mut router, mut walk) = (fill(&cluster), cluster.router(), Walk::default());
    let mut page = |walk: &mut Walk, count| walk.page(&mut router, "SCAN", count, "CLUSTER");

    // The slot under the cursor moves between its pages, and so do slots before and after it.
    while walk.slot() < 3300 {
        page(&mut walk, 50);
    }
    move_slot(3300, &cluster[0], &cluster[2], 40, || _ = page(&mut walk, 20));
    (0..30).for_each(|step| {
        move_slot(3000 + 20 * step + 1, &cluster[0], &cluster[1], 10, || _ = page(&mut walk, 5))
    });

    // The source of a slot dies in mid-migration, under the cursor.
    while walk.slot() < 7365 {
        page(&mut walk, 50);
    }
    let mut source = cluster[1].client();
    cluster[0].client().check(format!("CLUSTER SETSLOT 7365 IMPORTING {}", cluster[1].id), "OK");
    source.check(format!("CLUSTER SETSLOT 7365 MIGRATING {}", cluster[0].id), "OK");
    let every_third: Vec<String> = (0..500).map(|id| format!("{{c}}{}", 3 * id)).collect();
    source.check(
        format!(
            "MIGRATE 127.0.0.1 {} '' 0 10000 KEYS {}",
            cluster[0].process.port,
            every_third.join(" ")
        ),
        "OK",
    );
    cluster.kill(1);
    cluster[0].client().check_error(
        format!("SCAN {} CLUSTER", walk.cursor.as_ref().unwrap()),
        "CLUSTERDOWN Hash slot 7365",
    );
    while page(&mut walk, 30) {}
    assert!(walk.seen == names);
}

#[test]
fn scans_are_exact_while_another_thread_reshards_flat_out() {
    let cluster = Cluster::form(3, 0, "");
    let names = fill(&cluster);
    thread::scope(|scope| {
        let scanner = scope.spawn(|| {
            for count in [7, 100, 5000].into_iter().cycle().take(12) {
                assert!(Walk::whole(&mut cluster.router(), "SCAN", count, "CLUSTER") == names);
            }
        });
        reshard_until(&cluster, || scanner.is_finished());
    });
}

/// Passes the three crowded slots round three nodes.
fn reshard_until(cluster: &Cluster, is_done: impl Fn() -> bool) {
    for turn in (0..).take_while(|_| !is_done()) {
        for (home, slot) in [3300, 7365, 15495].into_iter().enumerate() {
            let (source, target) = (&cluster[(home + turn) % 3], &cluster[(home + turn + 1) % 3]);
            move_slot(slot, source, target, 100, || ());
        }
    }
}

/// Returns the number deleted by each call.
fn delete_all(router: &mut Router, options: &str, mut between: impl FnMut(&str)) -> Vec<i64> {
    let (mut cursor, mut counts) = ("0".to_owned(), Vec::new());
    loop {
        let reply = router.call(format!("SCANDEL {cursor} {options} CLUSTER"));
        cursor = reply.items()[0].text();
        counts.push(reply.items()[1].integer());
        if cursor == "0" {
            return counts;
        }
        between(&cursor);
    }
}

#[test]
fn filters_parts_and_metadata_reach_every_node() {
    let cluster = Cluster::form(3, 0, "");
    let (names, router) = (fill(&cluster), &mut cluster.router());
    let parts =
        [0, 1, 2].map(|it| Walk::whole(router, "SCAN", 500, &format!("PART {it} 3 CLUSTER")));
    assert!(parts.iter().all(|part| (1700..2300).contains(&part.len())));
    assert_eq!(parts.iter().map(HashSet::len).sum::<usize>(), names.len());
    assert!(parts.into_iter().flatten().collect::<HashSet<_>>() == names);

    let mut expected = Vec::new();
    for name in ["{b}list", "{c}list", "{a}list"] {
        router.call(format!("RPUSH {name} x y z"));
        let size = router.call(format!("MEMORY USAGE {name}"));
        expected.push(format!(r#"["{name}" "list" 3 {size} -1]"#));
    }
    for (command, option) in [("SCAN", "CLUSTER"), ("CLUSTERSCAN", "")] {
        let reply = router.call(format!("{command} 0 MINLEN 2 WITHMETA COUNT 10000 {option}"));
        assert_eq!(reply.to_string(), format!(r#"["0" [{}]]"#, expected.join(" ")));
    }
}

#[test]
fn scandel_is_durable_on_every_owner_and_may_be_sent_to_a_replica() {
    let mut cluster = Cluster::form(3, 1, "--appendonly yes --appendfsync always");
    let mut names = fill(&cluster);
    cluster[3].client().check_error("SCANDEL 0 MATCH *", "READONLY");
    let reply = cluster[3].client().call("SCANDEL 0 MATCH *7 COUNT 10000 CLUSTER");
    assert_eq!(reply.to_string(), r#"["0" 600]"#);
    names.retain(|name| !name.ends_with('7'));
    cluster.kill(2);
    cluster.restart(2);
    cluster.wait_until_sound();
    assert!(Walk::whole(&mut cluster.router(), "SCAN", 1000, "CLUSTER") == names);
    cluster.wait_for_replicas();
    assert_eq!(cluster[3].client().call("DBSIZE"), cluster[0].client().call("DBSIZE"));

    // Without CLUSTER it keeps to one node.
    let own = cluster[1].client().call("DBSIZE").integer();
    cluster[1].client().check("SCANDEL 0 MATCH * COUNT 10000", &format!(r#"["0" {own}]"#));
    let left = Walk::whole(&mut cluster.router(), "SCAN", 1000, "CLUSTER");
    assert_eq!(left.len(), names.len() - own as usize);
}

#[test]
fn scandel_deletes_just_its_page_of_a_slot_that_lies_on_two_nodes() {
    let cluster = Cluster::form(2, 0, "");
    fill(&cluster);
    let mut source = cluster[0].client();
    cluster[1].client().check(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id), "OK");
    source.check(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id), "OK");
    // A third of the keys move, and another third are on both nodes.
    for (first, option) in [(0, ""), (1, "COPY")] {
        let keys: Vec<String> = (0..500).map(|id| format!("{{b}}{}", 3 * id + first)).collect();
        let port = cluster[1].process.port;
        source.check(
            format!("MIGRATE 127.0.0.1 {port} '' 0 10000 {option} KEYS {}", keys.join(" ")),
            "OK",
        );
    }
    let mut left = || source.walk("SCAN", "MATCH {b}* COUNT 2000 CLUSTER").concat();
    let (all, mut calls) = (left(), 0);
    let counts = delete_all(&mut cluster.router(), "MATCH {b}* COUNT 100", |_| {
        calls += 1;
        assert!(left() == all[100 * calls..]);
    });
    assert_eq!(counts, [100; 15]);
    cluster.0.iter().for_each(|node| node.client().check("CLUSTER COUNTKEYSINSLOT 3300", "0"));
}

#[test]
fn scandel_is_exact_while_another_thread_reshards_flat_out() {
    let cluster = Cluster::form(3, 0, "");
    let mut names = fill(&cluster);
    thread::scope(|scope| {
        let deleter = scope.spawn(|| {
            for (digit, count) in (0..8).zip([3, 20, 1000].into_iter().cycle()) {
                let options = format!("MATCH *{digit} COUNT {count}");
                let counts = delete_all(&mut cluster.router(), &options, |_| ());
                assert!(counts.iter().all(|&deleted| deleted <= count));
                assert_eq!(counts.iter().sum::<i64>(), 600);
            }
        });
        reshard_until(&cluster, || deleter.is_finished());
    });
    names.retain(|name| name.ends_with(['8', '9']));
    assert!(Walk::whole(&mut cluster.router(), "SCAN", 1000, "CLUSTER") == names);
}

#[test]
fn scandel_waits_for_a_paused_owner_and_reports_one_that_cannot_write() {
    let cluster = Cluster::form(2, 0, "");
    fill(&cluster);
    let (mut client, mut other) = (cluster[0].client(), cluster[1].client());
    other.check("CLIENT PAUSE 100000 WRITE", "OK");
    let own = client.call("KEYS *1").items().len() as i64;
    let (before, others) = (client.call("DBSIZE").integer(), other.call("DBSIZE"));
    client.send("SCANDEL 0 MATCH *1 COUNT 10000 CLUSTER\r\n");
    wait_until("the first node has deleted", || {
        cluster[0].client().call("DBSIZE").integer() == before - own
    });
    assert!(other.call("DBSIZE") == others && !client.has_reply());
    other.check("CLIENT UNPAUSE", "OK");
    assert_eq!(client.receive().to_string(), r#"["0" 600]"#);

    // The page ends where the refusal begins, and the next call meets it.
    other.check("CONFIG SET min-replicas-to-write 1", "OK");
    let own = client.call("KEYS *2").items().len() as i64;
    let reply = client.call("SCANDEL 0 MATCH *2 COUNT 10000 CLUSTER");
    assert_eq!(reply.items()[1].integer(), own);
    let resume = format!("SCANDEL {} MATCH *2 COUNT 10000 CLUSTER", reply.items()[0].text());
    client.check_error(&resume, "NOREPLICAS");
    other.check("CONFIG SET min-replicas-to-write 0", "OK");
    client.check(&resume, &format!(r#"["0" {}]"#, 600 - own));
}
