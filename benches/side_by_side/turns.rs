//! Servers that take turns on one core.
//!
//! A machine's speed can drift by a third within a minute, so turns are short and their order
//! rotates. Between its turns a server is stopped. So its background work cannot disturb another's
//! turn, and what it puts off is charged to its own next one.

use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::{
    load::{CONNECTIONS, Pipeline, exchange},
    measure::*,
    support::{Client, Process},
    template::Template,
};

const SLICE: Duration = Duration::from_millis(25);
const SLICES: usize = 21;
/// These are not counted. Each gives the next a better number of requests.
const TRIAL_SLICES: usize = 3;
const MIN_WHOLE_SCANS: usize = 3;

struct Rival {
    process: Process,
    clients: [Client; CONNECTIONS],
}

impl Rival {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id() as i32).unwrap()
    }

    fn stop(&self) {
        kill_process(self.pid(), Signal::STOP).unwrap();
        let (_, status) = waitpid(Some(self.pid()), WaitOptions::UNTRACED).unwrap().unwrap();
        assert!(status.stopped());
    }

    /// The milliseconds of `work`, and those of the server's processor time. The latter are read
    /// while it is stopped, as the count for a running thread may be a whole tick behind.
    fn turn(&mut self, work: impl FnOnce(&mut [Client])) -> [f64; 2] {
        let before = cpu(&self.process);
        kill_process(self.pid(), Signal::CONT).unwrap();
        let took = timed(|| work(&mut self.clients)).1;
        self.stop();
        [took, cpu(&self.process) - before]
    }
}

pub struct Turns(Vec<Rival>);

impl Turns {
    pub fn new(servers: Vec<Process>) -> Self {
        let rival = |process: Process| {
            pin_server(&process);
            let rival = Rival { clients: [(); CONNECTIONS].map(|()| process.client()), process };
            rival.stop();
            rival
        };
        Self(servers.into_iter().map(rival).collect())
    }

    pub fn prepare(&mut self, mut work: impl FnMut(&mut Client)) {
        self.0.iter_mut().for_each(|rival| _ = rival.turn(|clients| work(&mut clients[0])));
    }

    /// One turn for each server, starting with the `first`. The costs are in the servers' order.
    fn rotation(
        &mut self,
        first: usize,
        mut work: impl FnMut(usize, &mut [Client]),
    ) -> Vec<[f64; 2]> {
        let count = self.0.len();
        let mut costs = vec![[0.0; 2]; count];
        for at in (first..first + count).map(|at| at % count) {
            costs[at] = self.0[at].turn(|clients| work(at, clients));
        }
        costs
    }

    /// Each server's nanoseconds for a request, in its median slice. Before each slice, `refill`
    /// is sent once for each request of it, and is not counted.
    pub fn per_request(&mut self, request: &str, depth: usize, refill: Option<&str>) -> Vec<f64> {
        let mut request = Template::new(request, 1);
        let mut refill = refill.map(|refill| Template::new(refill, 2));
        let (mut sample, mut lines) = (Vec::new(), 0);
        request.append(&mut sample);
        self.prepare(|client| lines = Pipeline::lines_of_reply(client, &sample));

        let (mut count, mut slices) = (CONNECTIONS, Vec::new());
        for slice in 0..TRIAL_SLICES + SLICES {
            let pipelines = |template: &mut Template, lines| -> Vec<Pipeline> {
                (0..count).map(|_| Pipeline::from_template(template, depth, lines)).collect()
            };
            if let Some(refill) = &mut refill {
                let pipelines = pipelines(refill, 1);
                self.rotation(slice, |_, clients| exchange(clients, &pipelines));
            }
            let pipelines = pipelines(&mut request, lines);
            let costs = self.rotation(slice, |_, clients| exchange(clients, &pipelines));
            if slice < TRIAL_SLICES {
                let scale = millis(SLICE) / median(costs.iter().map(|cost| cost[0]));
                count = CONNECTIONS.max((count as f64 * scale) as usize);
            } else {
                slices.push(costs);
            }
        }
        let nanos = |at: usize| median(slices.iter().map(|it| it[at][1])) * 1e6;
        (0..self.0.len()).map(|at| nanos(at) / (count * depth) as f64).collect()
    }

    /// Each server's milliseconds for its median scan, which must find so many keys. A scan takes
    /// as many turns as it needs, and quick servers go on scanning until the slowest is done.
    pub fn per_scan(&mut self, options: &str, matches: usize) -> Vec<f64> {
        #[derive(Clone, Default)]
        struct Scanner {
            cursor: u64,
            found: usize,
            spent: f64,
            scans: Vec<f64>,
        }
        let mut scanners = vec![Scanner::default(); self.0.len()];
        let mut slice = 0;
        while slice < SLICES || scanners.iter().any(|it| it.scans.len() < MIN_WHOLE_SCANS) {
            let costs = self.rotation(slice, |at, clients| {
                let (scanner, started) = (&mut scanners[at], Instant::now());
                loop {
                    let reply = clients[0].call(format!("SCAN {} {options}", scanner.cursor));
                    scanner.cursor = reply.items()[0].text().parse().unwrap();
                    scanner.found += reply.items()[1].items().len();
                    if scanner.cursor == 0 || started.elapsed() >= SLICE {
                        break;
                    }
                }
            });
            for (scanner, [_, cpu]) in scanners.iter_mut().zip(costs) {
                scanner.spent += cpu;
                if scanner.cursor == 0 {
                    assert!(scanner.found >= matches);
                    scanner.scans.push(scanner.spent);
                    (scanner.found, scanner.spent) = (0, 0.0);
                }
            }
            slice += 1;
        }
        scanners.into_iter().map(|scanner| median(scanner.scans)).collect()
    }
}
