//! Our request parser beside the one in `redis-protocol`.

// These modules are private to the library, and only a part of them is used here.
#[allow(dead_code, unused_imports)]
#[path = "../src"]
mod library {
    pub mod number;

    pub mod resp {
        mod args;
        pub mod request;
        mod words;
    }
}

use std::hint::black_box;

use criterion::Criterion;
use library::{
    number,
    resp::request::{Limits, Parser},
};
use redis_protocol::resp2::decode::decode_range;

/// Parses all of `input`, which arrives `piece` bytes at a time. `parse` gives a request's length.
fn feed(input: &[u8], piece: usize, mut parse: impl FnMut(&[u8]) -> Option<usize>) {
    let (mut start, mut end) = (0, 0);
    while start < input.len() {
        end = input.len().min(end + piece);
        while let Some(len) = parse(&input[start..end]) {
            start += len;
        }
    }
}

fn main() {
    let pipeline = "*3\r\n$3\r\nSET\r\n$17\r\nuser_token_123456\r\n$16\r\n0123456789abcdef\r\n";
    let long = format!("*100000\r\n{}", "$10\r\n0123456789\r\n".repeat(100_000));
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    for (name, input) in [("32 SETs", pipeline.repeat(32)), ("100,000 arguments", long)] {
        let mut group = criterion.benchmark_group(name);
        let mut parser = Parser::default();
        let mut ours =
            |input: &[u8]| Some(black_box(parser.parse(input, Limits::NONE).unwrap()?).len);
        let theirs = |input: &[u8]| Some(black_box(decode_range(input).unwrap()?).1);
        let input = input.as_bytes();
        group.bench_function("keysweep", |it| it.iter(|| feed(input, 16 << 10, &mut ours)));
        group.bench_function("redis-protocol", |it| it.iter(|| feed(input, 16 << 10, theirs)));
    }
}
