//! Resident memory for everyday data, each shape on a fresh server.

use std::thread;

use crate::{
    Plan,
    measure::*,
    support::{Client, Process},
    table::{Row, Table, ratio},
    template::Template,
};

const SAMPLED_KEYS: usize = 2000;

struct Shape {
    label: &'static str,
    /// Keys, or the members of the one key.
    count: usize,
    /// In each, every key is written once. So collections grow side by side, as they do in use.
    passes: u64,
    template: String,
}

#[rustfmt::skip]
fn shapes() -> Vec<Shape> {
    let grown = |label, count, passes, template: &str| Shape { label, count, passes, template: template.into() };
    let shape = |label, count, template: &str| grown(label, count, 1, template);
    let fields = |count| (0..count).map(|at| format!(" field_{at} <text:4..32>")).collect::<String>();
    let ids = |count| " <1..10000000>".repeat(count);
    let user = "HSET user:<id> name name_<id> email user_<id>@example.com age <18..80> visits <0..1000> plan free";
    vec![
        shape("String: `user_token_N`, 16 B", MILLION, "SET user_token_<id> <text:16>"),
        shape("String: `user_token_N`, 16 B, with a deadline", MILLION, "SET user_token_<id> <text:16> EX 86400"),
        shape("String: `session:` and a UUID, 300 B, with a deadline", MILLION, "SET session:<uuid> <text:300> EX 86400"),
        shape("String: `cache:page:N`, 150 B", MILLION, "SET cache:page:<id> <text:150>"),
        shape("Hash of 5 short fields", MILLION, user),
        shape("Set of 3 words", MILLION, "SADD tags:<id> red green blue"),
        shape("Sorted set of 3", MILLION, "ZADD rank:<id> 1 red 2 green 3 blue"),
        shape("List of 3", MILLION, "RPUSH list:<id> red green blue"),

        shape("Counter", MILLION, "INCRBY views:<id> <1..100000>"),
        shape("Counter with a deadline", MILLION, "INCR rate:<id>; EXPIRE rate:<id> 86400"),
        shape("String of 64 B", MILLION, "SET item:<id> <text:64>"),
        shape("String of 200 B", 500_000, "SET item:<id> <text:200>"),
        shape("String of 500 B", 500_000, "SET item:<id> <text:500>"),
        shape("String of 1 KB", 200_000, "SET item:<id> <text:1000>"),
        shape("String of 4 KiB", 50_000, "SET item:<id> <text:4096>"),
        shape("String of 8 B to 4 KiB", 300_000, "SET item:<id> <text:8..4096>"),
        shape("String: a name of 100 B, 16 B", MILLION, "SET cache:<text:57>:<uuid> <text:16>"),
        shape("Hash of 5 short fields, with a deadline", 500_000, &format!("{user}; EXPIRE user:<id> 86400")),
        shape("Hash of 20 fields", 150_000, &format!("HSET object:<id>{}", fields(20))),
        shape("Hash of 100 fields", 100_000, &format!("HSET object:<id>{}", fields(100))),
        shape("Set of 10 integers", 500_000, &format!("SADD friends:<id>{}", ids(10))),
        shape("Set of 200 integers", 100_000, &format!("SADD friends:<id>{}", ids(200))),
        shape("Set of 20 UUIDs", 300_000, &format!("SADD devices:<id>{}", " <uuid>".repeat(20))),
        grown("Sorted set of 30, scored by timestamps", 60_000, 10,
            &format!("ZADD feed:<id>{}", " <1760000000000..1770000000000> post:<0..100000000>".repeat(3))),
        grown("List of 50", 50_000, 10, &format!("RPUSH log:<id>{}", " <text:10..60>".repeat(5))),
        grown("Stream of 5 entries", 100_000, 5, "XADD events:<id> * kind click user <0..1000000>"),

        shape("Member of one large set", MILLION, "SADD large member_<id>"),
        shape("Member of one large hash", MILLION, "HSET large member_<id> <id>"),
        shape("Member of one large list", MILLION, "RPUSH large member_<id>"),
        shape("Member of one large sorted set", MILLION, "ZADD large <id> member_<id>"),
    ]
}

pub fn bytes_for_each(plan: &Plan) -> Table {
    let rows = thread::scope(|scope| {
        // The servers of one shape settle while those of the next are filled.
        let start_row = |shape: Shape| {
            let count = plan.scaled(shape.count);
            let mut servers = plan.at_once(|program| Filled::new(program, &shape, count));
            scope.spawn(move || {
                thread::sleep(TIME_TO_SETTLE);
                let growth: Vec<f64> = servers.iter().map(Filled::growth).collect();
                let at_once: Vec<f64> = servers.iter().map(|it| it.growth_at_once).collect();
                let [used, usage] = servers[0].reported().map(|bytes| bytes / growth[0]);
                Row {
                    label: shape.label.to_owned(),
                    figures: growth.iter().map(|bytes| bytes / count as f64).collect(),
                    notes: vec![ratio(&at_once), used, usage, count as f64],
                }
            })
        };
        let chosen = shapes().into_iter().filter(|shape| plan.includes(shape.label));
        join_all(chosen.map(start_row).collect())
    });
    let note_headings = &[
        "The same, before settling",
        "Keysweep's `used_memory` / resident",
        "Its MEMORY USAGE / resident",
        "Count",
    ];
    Table { note_headings, ..Table::ranked("resident bytes for each", rows) }
}

struct Filled {
    process: Process,
    client: Client,
    resident_when_empty: f64,
    used_when_empty: f64,
    growth_at_once: f64,
}

impl Filled {
    fn new(program: &str, shape: &Shape, count: usize) -> Self {
        let process = start(program, "");
        let mut client = process.client();
        let used_when_empty = client.info_number("used_memory") as f64;
        let resident_when_empty = resident(&process);
        for pass in 0..shape.passes {
            Template::new(&shape.template, pass).load(&mut client, count);
        }
        let growth_at_once = resident(&process) - resident_when_empty;
        Self { process, client, resident_when_empty, used_when_empty, growth_at_once }
    }

    fn growth(&self) -> f64 {
        resident(&self.process) - self.resident_when_empty
    }

    /// The bytes of the data by the server's own account: from INFO, and from a sample of keys.
    fn reported(&mut self) -> [f64; 2] {
        let client = &mut self.client;
        let used = client.info_number("used_memory") as f64 - self.used_when_empty;
        let keys = client.call("DBSIZE").integer() as usize;
        let usage = |_| {
            let key = client.call("RANDOMKEY").text();
            client.call_with(&["MEMORY", "USAGE", &key, "SAMPLES", "0"]).integer() as f64
        };
        let samples = keys.min(SAMPLED_KEYS);
        [used, (0..samples).map(usage).sum::<f64>() * keys as f64 / samples as f64]
    }
}
