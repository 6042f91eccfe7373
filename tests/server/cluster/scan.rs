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
        for turn in (0..).take_while(|_| !scanner.is_finished()) {
            for (home, slot) in [3300, 7365, 15495].into_iter().enumerate() {
                move_slot(
                    slot,
                    &cluster[(home + turn) % 3],
                    &cluster[(home + turn + 1) % 3],
                    100,
                    || (),
                );
            }
        }
    });
}
