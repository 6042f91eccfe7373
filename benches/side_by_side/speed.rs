//! The server's processor time for everyday work on 1M keys, with one core each for server and client.

use crate::{
    Plan,
    load::{NEW_KEY, RATE_LIMITER, fill_to_limit},
    measure::*,
    table::{Row, Table},
    template::load,
    turns::Turns,
};

/// It holds about a million of the keys that are written.
const MEMORY_LIMIT_BYTES: usize = 128 << 20;
/// Also what redis-benchmark would be given as `-r`.
const FEW_KEYS: usize = 100_000;

struct Job {
    label: String,
    request: String,
    depth: usize,
    /// A template, and how often it is sent beforehand.
    data: Option<(String, usize)>,
    /// Adds one of what a request takes away.
    refill: Option<String>,
}

impl Job {
    fn new(name: &str, depth: usize, request: &str) -> Self {
        let label = match depth {
            1 => format!("{name}, no pipeline"),
            _ => format!("{name}, pipelines of {depth}"),
        };
        Self { label, request: request.to_owned(), depth, data: None, refill: None }
    }

    fn after(self, template: &str, times: usize) -> Self {
        Self { data: Some((template.to_owned(), times)), ..self }
    }
}

fn everyday(plan: &Plan) -> Vec<Job> {
    let keys = plan.scaled(MILLION);
    let key = format!("user_token_<0..{keys}>");
    let limiter = sha1_smol::Sha1::from(RATE_LIMITER).digest();
    let mget = format!("MGET{}", format!(" {key}").repeat(10));
    let mut jobs = vec![
        Job::new("GET", 100, &format!("GET {key}")),
        Job::new("SET", 100, &format!("SET {key} <text:16>")),
        Job::new("GET", 1, &format!("GET {key}")),
        Job::new("MGET of 10", 1, &mget),
        Job::new("MGET of 10", 10, &mget),
        Job::new("Rate limiter script", 100, &format!("EVALSHA {limiter} 1 limit_<0..{FEW_KEYS}>")),
        Job::new("SET with a deadline", 100, &format!("SET {key} <text:16> EX 86400"))
            .after("SET user_token_<id> <text:16> EX 86400", keys),
    ];
    for (size, bytes, keys) in [("1 KB", 1000, 50_000), ("100 KB", 100_000, 500)] {
        let (keys, value) = (plan.scaled(keys), format!("<text:{bytes}>"));
        let (key, fill) =
            (format!("blob_{bytes}_<0..{keys}>"), format!("SET blob_{bytes}_<id> {value}"));
        for (name, request) in
            [("GET", format!("GET {key}")), ("SET", format!("SET {key} {value}"))]
        {
            jobs.push(Job::new(&format!("{name} of {size}"), 1, &request).after(&fill, keys));
        }
    }
    jobs
}

/// The requests of redis-benchmark's default set, which itself cannot run in slices. Unlike there,
/// every GET finds its key and every pop finds a member.
fn default_set(plan: &Plan, depth: usize) -> Vec<Job> {
    // Its numbers have twelve digits.
    const FIRST: usize = 100_000_000_000;
    let keys = plan.scaled(FEW_KEYS);
    let (any, each) = (format!("<{FIRST}..{}>", FIRST + keys), format!("<id+{FIRST}>"));
    let job = |name: &str, request: &str| {
        Job::new(&format!("Default set: {name}"), depth, &request.replace('#', &any))
    };
    let on_full =
        |name, request, fill: &str| job(name, request).after(&fill.replace('#', &each), keys);
    let write = |name, request| on_full(name, request, request);
    let pop = |name: &str, push: &str| {
        let push = push.replace('@', &format!("{name}_{depth}")).replace('%', &any);
        let refill = Some(push.replace('#', &format!("<id+{}>", FIRST + keys)));
        let job = job(name, &format!("{name} {name}_{depth}"));
        Job { refill, ..job.after(&push.replace('#', &each), keys / 2) }
    };
    let range = |len: usize| {
        job(&format!("LRANGE_{len}"), &format!("LRANGE range 0 {}", len - 1))
            .after("LPUSH range xxx", len)
    };
    vec![
        job("PING_INLINE", "PING\r\n"),
        job("PING_MBULK", "PING"),
        write("SET", "SET key:# xxx"),
        on_full("GET", "GET key:#", "SET key:# xxx"),
        write("INCR", "INCR counter:#"),
        job("LPUSH", "LPUSH mylist xxx"),
        job("RPUSH", "RPUSH mylist xxx"),
        pop("LPOP", "RPUSH @ xxx"),
        pop("RPOP", "LPUSH @ xxx"),
        write("SADD", "SADD myset element:#"),
        write("HSET", "HSET myhash element:# xxx"),
        pop("SPOP", "SADD @ element:#"),
        write("ZADD", "ZADD myzset # element:#"),
        pop("ZPOPMIN", "ZADD @ % element:#"),
        range(100),
        range(300),
        range(500),
        range(600),
        on_full("MSET", &format!("MSET{}", " key:# xxx".repeat(10)), "SET key:# xxx"),
    ]
}

pub fn cpu_for_each(plan: &Plan) -> Table {
    let rows = on_tokens(plan).into_iter().chain(under_eviction(plan)).collect();
    Table::ranked("CPU ns for a request", rows)
}

fn on_tokens(plan: &Plan) -> Vec<Row> {
    let keys = plan.scaled(MILLION);
    let rare = format!("MATCH user_token_{}* COUNT 1000", keys / 10 - 1);
    let mut scans = vec![
        ("Scan for a rare pattern, COUNT 1000, for each key", &*rare, 11),
        ("Scan of all keys, COUNT 1000, for each key", "COUNT 1000", keys),
    ];
    let mut jobs = everyday(plan);
    jobs.extend([1, 32].into_iter().flat_map(|depth| default_set(plan, depth)));
    scans.retain(|scan| plan.includes(scan.0));
    jobs.retain(|job| plan.includes(&job.label));
    if scans.is_empty() && jobs.is_empty() {
        return Vec::new();
    }

    let mut turns = Turns::new(plan.at_once(|program| {
        let server = start(program, &shards(program, 1));
        let mut client = server.client();
        load(&mut client, "SET user_token_<id> <text:16>", keys);
        client.call_with(&["SCRIPT", "LOAD", RATE_LIMITER]);
        server
    }));
    on_second_core(|| {
        let mut rows = Vec::new();
        for (label, options, matches) in scans {
            let scans = turns.per_scan(options, matches);
            rows.push(Row::new(label, scans.iter().map(|it| it * 1e6 / keys as f64).collect()));
        }
        for job in jobs {
            if let Some((template, times)) = &job.data {
                turns.prepare(|client| load(client, template, *times));
            }
            let nanos = turns.per_request(&job.request, job.depth, job.refill.as_deref());
            rows.push(Row::new(job.label, nanos));
        }
        rows
    })
}

fn under_eviction(plan: &Plan) -> Option<Row> {
    let job = Job::new("SET under eviction", 100, NEW_KEY);
    plan.includes(&job.label).then(|| {
        let mut turns = Turns::new(plan.at_once(|program| {
            let server = start(program, &shards(program, 1));
            fill_to_limit(&mut server.client(), plan.scaled(MEMORY_LIMIT_BYTES));
            server
        }));
        Row::new(job.label, on_second_core(|| turns.per_request(&job.request, job.depth, None)))
    })
}
