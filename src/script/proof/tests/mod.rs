mod generated;
mod table;

use mlua::Lua;

use super::{Argument, calls_of};
use crate::script::{ScriptCache, Seat, testing::Parrot};

const KEYS: [&str; 3] = ["key:1", "key:2", "key:3"];
const ARGV: [&str; 3] = ["10", "2", "smuggled"];

/// Proves scripts, and runs them to see that the proofs hold.
struct Bench {
    compiler: Lua,
    cache: ScriptCache,
}

impl Bench {
    fn new() -> Self {
        Self { compiler: Lua::new(), cache: ScriptCache::new(1, Box::new(|_| true)) }
    }

    fn prove(&self, source: &str) -> Option<Vec<Vec<Argument>>> {
        let function = self.compiler.load(source).into_function();
        calls_of(&function.unwrap_or_else(|error| panic!("{error} in {source}")).dump(false))
    }

    /// The commands that it calls, whether or not it then fails.
    fn run(&self, source: &str) -> Vec<Vec<Vec<u8>>> {
        let script = self.cache.get_or_compile(0, source.as_bytes(), 0).unwrap();
        let mut polls_left = 0..100;
        let on_poll = Box::new(move || polls_left.next().map(drop).ok_or("too long"));
        let mut host = Parrot { on_poll, ..Parrot::default() };
        _ = host.run(&script, Seat::Loop(0), &KEYS, &ARGV);
        host.calls
    }

    /// Returns how many commands were called.
    fn check(&self, source: &str, listed: &[Vec<Argument>]) -> usize {
        let calls = self.run(source);
        for call in &calls {
            let words: Vec<_> = call.iter().map(|word| String::from_utf8_lossy(word)).collect();
            assert!(
                listed.iter().any(|it| fits(call, it)),
                "{words:?} is not in {listed:?}:\n{source}"
            );
        }
        calls.len()
    }
}

fn is_key(word: &[u8]) -> bool {
    KEYS.iter().any(|key| key.as_bytes() == word)
}

fn fits(call: &[Vec<u8>], listed: &[Argument]) -> bool {
    match (listed, call) {
        ([], []) | ([Argument::Others], _) => true,
        ([Argument::Keys], _) => call.iter().all(|word| is_key(word)),
        ([first, listed @ ..], [word, call @ ..]) => {
            let is_alike = match first {
                Argument::Literal(bytes) => bytes == word,
                Argument::Key => is_key(word),
                Argument::Other => true,
                Argument::Keys | Argument::Others => panic!("{first:?} is not last"),
            };
            is_alike && fits(call, listed)
        }
        _ => false,
    }
}
