//! Instructions in user space for a request, as callgrind counts them. They show gains that are too
//! small to time, and hardly depend on what else the machine does.

use std::{fs, process::Command, slice};

use tempfile::TempDir;

use crate::{
    Figures, Plan,
    load::{NEW_KEY, Pipeline, RATE_LIMITER, exchange, fill_to_limit},
    measure::*,
    support::{Client, Process, free_port, run},
    table::Table,
    template::{Template, load},
};

/// Callgrind does not count cache misses, so more keys would only take longer.
const KEYS: usize = 50_000;
const FIELDS: usize = 1000;
const MEMORY_LIMIT_BYTES: usize = 8 << 20;
const DEPTH: usize = 100;
const WARM_UP_PIPELINES: usize = 10;
const COUNTED_PIPELINES: usize = 50;

/// What is done before the count.
type Prepare<'a> = &'a (dyn Fn(&mut Client) + Sync);

pub fn for_each_request(plan: &Plan) -> Table {
    let is_installed = |tool: &&str| Command::new(tool).arg("--version").output().is_ok();
    if !["valgrind", "callgrind_control"].iter().all(is_installed) {
        eprintln!(
            "`instructions` needs valgrind and its callgrind_control in PATH: install valgrind."
        );
        return Table::default();
    }
    let keys = plan.scaled(KEYS);
    let key = format!("user_token_<0..{keys}>");
    let limiter = format!("EVALSHA {} 1", sha1_smol::Sha1::from(RATE_LIMITER).digest());
    let filled = |template: &'static str, times| move |it: &mut Client| load(it, template, times);
    let (nothing, counters) = (|_: &mut Client| (), filled("SET count_<id> 1 EX 86400", FIELDS));
    let deadlines = filled("SET user_token_<id> <text:16> EX 86400", keys);
    let fields = filled("HSET hash field_<id> <text:16>", FIELDS);
    let full = |client: &mut Client| {
        client.check("FLUSHALL SYNC", "OK");
        fill_to_limit(client, MEMORY_LIMIT_BYTES);
    };
    let mut jobs: Vec<(&str, String, Prepare)> = vec![
        ("GET", format!("GET {key}"), &nothing),
        ("SET", format!("SET {key} <text:16>"), &nothing),
        ("MGET of 10", format!("MGET{}", format!(" {key}").repeat(10)), &nothing),
        ("SET with a deadline", format!("SET {key} <text:16> EX 86400"), &deadlines),
        ("INCR", format!("INCR count_<0..{FIELDS}>"), &counters),
        ("HSET", format!("HSET hash field_<0..{FIELDS}> <text:16>"), &fields),
        ("LPUSH", "LPUSH list <text:16>".to_owned(), &nothing),
        ("Rate limiter script, known key", format!("{limiter} count_<0..{FIELDS}>"), &counters),
        ("Rate limiter script, new key", format!("{limiter} limit_<id>"), &nothing),
        ("SET under eviction", NEW_KEY.to_owned(), &full),
    ];
    jobs.retain(|job| plan.includes(job.0));

    let figures = plan.at_once(|program| -> Figures {
        let server = Counted::start(program);
        let mut client = server.process.client();
        load(&mut client, "SET user_token_<id> <text:16>", keys);
        client.call_with(&["SCRIPT", "LOAD", RATE_LIMITER]);
        let row = |(label, request, prepare): &(&str, String, Prepare)| {
            prepare(&mut client);
            ((*label).to_owned(), server.per_request(&mut client, request))
        };
        jobs.iter().map(row).collect()
    });
    Table::ranked("for a request, in pipelines of 100", Table::of(&figures).rows)
}

/// A server under callgrind, which runs several times as fast while it does not count.
struct Counted {
    process: Process,
    dir: TempDir,
}

impl Counted {
    fn start(program: &str) -> Self {
        let (dir, mut command) = (TempDir::new().unwrap(), Command::new("valgrind"));
        let options = ["--tool=callgrind", "--instr-atstart=no", "--callgrind-out-file=counts"];
        command.current_dir(&dir).args(options).arg(program);
        // Callgrind's own memory would count as waste.
        let settings =
            format!("{} {} --activedefrag no", base_settings(program), shards(program, 1));
        Self { process: Process::start_on(free_port(), &mut command, &settings), dir }
    }

    fn control(&self, option: &str) {
        run(Command::new("callgrind_control").args([option, &self.process.id().to_string()]), b"");
    }

    fn per_request(&self, client: &mut Client, request: &str) -> f64 {
        let (mut request, mut sample) = (Template::new(request, 1), Vec::new());
        request.append(&mut sample);
        let lines = Pipeline::lines_of_reply(client, &sample);
        let mut send = |count| {
            let pipeline = |_| Pipeline::from_template(&mut request, DEPTH, lines);
            exchange(slice::from_mut(client), &(0..count).map(pipeline).collect::<Vec<_>>());
        };
        self.control("--instr=on");
        send(WARM_UP_PIPELINES);
        self.control("--zero");
        send(COUNTED_PIPELINES);
        self.control("--dump");
        self.control("--instr=off");
        self.take_dump() / (COUNTED_PIPELINES * DEPTH) as f64
    }

    /// The instructions in the one dump that there is.
    fn take_dump(&self) -> f64 {
        let mut files = fs::read_dir(&self.dir).unwrap().flatten().map(|file| file.path());
        let path = files.find(|path| path.extension().is_some()).expect("callgrind made no dump");
        let dump = fs::read(&path).unwrap();
        fs::remove_file(path).unwrap();
        let dump = String::from_utf8_lossy(&dump);
        dump.lines().find_map(|line| line.strip_prefix("totals: ")).unwrap().parse().unwrap()
    }
}
