//! A client that is light enough to keep a server busy from one core.

use std::io::Read;

use fastrand::Rng;

use crate::{
    measure::*,
    support::{Client, Process, Value},
    template::Template,
};

pub const CONNECTIONS: usize = 50;
pub const RATE_LIMITER: &str = "local count = redis.call('INCR', KEYS[1])
    if count == 1 then redis.call('PEXPIRE', KEYS[1], 600000) end
    return count";
/// The template for writes under eviction.
pub const NEW_KEY: &str = "SET user_token_<0..1000000000000000000> <text:64>";

pub type Request = Vec<Vec<u8>>;

#[derive(Default)]
pub struct Pipeline {
    bytes: Vec<u8>,
    /// Counting lines costs the client much less than parsing replies.
    reply_lines: usize,
}

impl Pipeline {
    pub fn of(depth: usize, mut request: impl FnMut() -> Request) -> Self {
        let mut pipeline = Self::default();
        for _ in 0..depth {
            let args = request();
            append_request(&mut pipeline.bytes, &args);
            pipeline.reply_lines += match &*args[0] {
                b"GET" => 2,
                b"BRPOP" => 5,
                _ => 1,
            };
        }
        pipeline
    }

    pub fn from_template(template: &mut Template, depth: usize, lines_of_reply: usize) -> Self {
        let mut bytes = Vec::new();
        (0..depth).for_each(|_| template.append(&mut bytes));
        Self { bytes, reply_lines: depth * lines_of_reply }
    }

    /// Finds out by sending the request.
    pub fn lines_of_reply(client: &mut Client, request: &[u8]) -> usize {
        fn lines(reply: &Value) -> usize {
            match reply {
                Value::Array(items) => 1 + items.iter().map(lines).sum::<usize>(),
                Value::Bulk(_) => 2,
                _ => 1,
            }
        }
        client.send(request);
        lines(&client.receive())
    }

    fn await_replies(&self, client: &Client, buffer: &mut [u8]) {
        let mut lines = 0;
        while lines < self.reply_lines {
            let len = client.socket().read(buffer).unwrap();
            let piece = &buffer[..len];
            // Only an error or a null has a hyphen.
            assert!(len > 0 && memchr::memchr(b'-', piece).is_none(), "{}", piece.escape_ascii());
            lines += memchr::memchr_iter(b'\n', piece).count();
        }
        assert_eq!(lines, self.reply_lines);
    }
}

/// Each connection has one pipeline under way at a time.
pub fn exchange(clients: &mut [Client], pipelines: &[Pipeline]) {
    let (mut buffer, count) = (vec![0; 128 << 10], clients.len());
    for turn in 0..pipelines.len() + count {
        let client = &mut clients[turn % count];
        if let Some(earlier) = turn.checked_sub(count) {
            pipelines[earlier].await_replies(client, &mut buffer);
        }
        pipelines.get(turn).inspect(|pipeline| client.send(&pipeline.bytes));
    }
}

/// The server's nanoseconds of processor time for each of `count` requests, sent `depth` at a time.
pub fn per_request(
    server: &Process,
    count: usize,
    depth: usize,
    request: impl Fn(&mut Rng) -> Request,
) -> f64 {
    let (mut clients, mut rng) = ([(); CONNECTIONS].map(|()| server.client()), Rng::with_seed(1));
    let pipeline = |_| Pipeline::of(depth, || request(&mut rng));
    let pipelines: Vec<Pipeline> = (0..count / depth).map(pipeline).collect();
    cost(server, || exchange(&mut clients, &pipelines))[1] * 1e6 / count as f64
}

/// Sets a memory limit with `allkeys-lru`, and writes until keys are evicted.
pub fn fill_to_limit(client: &mut Client, limit_bytes: usize) {
    client.check(format!("CONFIG SET maxmemory {limit_bytes} maxmemory-policy allkeys-lru"), "OK");
    let mut template = Template::new(NEW_KEY, 0);
    while client.info_number("evicted_keys") == 0 {
        template.load(client, 10_000);
    }
}

pub fn token(rng: &mut Rng, keys: usize) -> Vec<u8> {
    format!("user_token_{}", rng.usize(..keys)).into()
}

pub fn get(keys: usize) -> impl Fn(&mut Rng) -> Request {
    move |rng| vec!["GET".into(), token(rng, keys)]
}

pub fn set(keys: usize, value: &[u8]) -> impl Fn(&mut Rng) -> Request {
    move |rng| vec!["SET".into(), token(rng, keys), value.into()]
}
