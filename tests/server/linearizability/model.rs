//! What a server that ran one request at a time would answer.

use std::collections::VecDeque;

use porcupine_rs::Model;

/// The keys of each group lie in different stripes, and the groups share stripes.
pub const COUNTERS: [&str; 3] = ["{a}n", "{b}n", "{c}n"];
pub const LISTS: [&str; 2] = ["{a}l", "{d}l"];
/// These have deadlines, so a volatile policy may evict them.
pub const CACHED: [&str; 2] = ["{b}c", "{e}c"];

/// What makes one unit of several commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Transaction,
    /// A script that has all its keys in KEYS.
    Proved,
    /// A script that has its first key in KEYS, and the others in ARGV.
    PartlyDeclared,
    /// A script that has all its keys in ARGV.
    Undeclared,
}

/// Each `usize` is an index into a group of keys.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    Add(usize),
    ReadAll,
    WriteAll(i64),
    ReadInTurn(Unit, [usize; 3]),
    Transfer(Unit, usize, usize),
    Push(usize, i64),
    /// Pushes to the given list, and then to the other.
    PushToBoth(Unit, usize, i64),
    Move(usize),
    PopFromEither,
    Cache(usize, i64),
    ReadCached(usize),
    /// Adds one, gives the key a deadline, and reads it. It cannot vanish in between.
    AddToCached(Unit, usize),
    /// Writes a large key that the model knows nothing of.
    Fill(usize),
    /// Its reply is what the file holds.
    Save,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Data {
    counters: [i64; 3],
    lists: [VecDeque<i64>; 2],
    cached: [Option<i64>; 2],
}

fn bulk(value: i64) -> String {
    format!("\"{value}\"")
}

fn bulk_or_nil(value: Option<i64>) -> String {
    value.map_or("nil".to_owned(), bulk)
}

pub fn array(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(" "))
}

impl Data {
    /// Returns the reply.
    fn apply(&mut self, request: Request) -> String {
        let Self { counters, lists, cached } = self;
        let mut add = |index: usize, amount| {
            counters[index] += amount;
            counters[index].to_string()
        };
        let mut push = |index: usize, value| {
            lists[index].push_back(value);
            lists[index].len().to_string()
        };
        match request {
            Request::Add(index) => add(index, 1),
            Request::ReadAll => array(counters.map(bulk)),
            Request::WriteAll(value) => {
                *counters = [value; 3];
                "OK".to_owned()
            }
            Request::ReadInTurn(_, order) => array(order.map(|index| bulk(counters[index]))),
            Request::Transfer(_, from, to) => array([add(from, -1), add(to, 1)]),
            Request::Push(index, value) => push(index, value),
            Request::PushToBoth(_, first, value) => {
                array([push(first, value), push(1 - first, value)])
            }
            Request::Move(from) => {
                let moved =
                    lists[from].pop_front().inspect(|&value| lists[1 - from].push_back(value));
                bulk_or_nil(moved)
            }
            Request::PopFromEither => {
                let popped =
                    (0..2).find_map(|index| Some((LISTS[index], lists[index].pop_front()?)));
                popped.map_or("nil".to_owned(), |(name, value)| format!("[\"{name}\" \"{value}\"]"))
            }
            Request::Cache(index, value) => {
                cached[index] = Some(value);
                "OK".to_owned()
            }
            Request::ReadCached(index) => bulk_or_nil(cached[index]),
            Request::AddToCached(_, index) => {
                let sum = *cached[index].insert(cached[index].unwrap_or(0) + 1);
                array([sum.to_string(), "1".to_owned(), bulk(sum)])
            }
            Request::Fill(_) => "OK".to_owned(),
            Request::Save => {
                let [first, second] =
                    lists.each_ref().map(|it| array(it.iter().copied().map(bulk)));
                array([array(counters.map(bulk)), first, second, array(cached.map(bulk_or_nil))])
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Server;

impl Model for Server {
    type State = Data;
    type Op = (Request, String);
    type Metadata = ();

    fn init() -> Data {
        Data { counters: [0; 3], lists: Default::default(), cached: [Some(0); 2] }
    }

    fn step(state: &Data, (request, reply): &Self::Op) -> (bool, Data) {
        // A cached key may be evicted at any time. The model lets it go only when a reply shows
        // that, and from then on it is gone until it is written again.
        let evictions: &[&[usize]] = match *request {
            // A wait that has timed out promises nothing, and must have taken nothing.
            Request::Move(_) | Request::PopFromEither if reply == "nil-array" => {
                return (true, state.clone());
            }
            Request::ReadCached(_) | Request::AddToCached(..) | Request::Save => {
                &[&[], &[0], &[1], &[0, 1]]
            }
            _ => &[&[]],
        };
        let explain = |evicted: &&[usize]| {
            let mut next = state.clone();
            evicted.iter().for_each(|&index| next.cached[index] = None);
            (next.apply(*request) == *reply).then_some((true, next))
        };
        evictions.iter().find_map(explain).unwrap_or_else(|| (false, state.clone()))
    }
}

#[test]
fn an_evicted_key_neither_comes_back_nor_goes_backwards() {
    let allows = |reads: &[&str]| {
        let written = Server::step(&Server::init(), &(Request::Cache(1, 7), "OK".to_owned())).1;
        let read = |state: Data, reply: &&str| {
            let (is_allowed, next) =
                Server::step(&state, &(Request::ReadCached(1), (*reply).into()));
            is_allowed.then_some(next)
        };
        reads.iter().try_fold(written, read).is_some()
    };
    assert!(allows(&[r#""7""#, "nil", "nil"]));
    assert!(!allows(&["nil", r#""7""#]));
    assert!(!allows(&[r#""0""#]));
}
