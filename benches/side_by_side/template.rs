//! Requests written as text, and made quickly enough that the client never sets the pace.
//!
//! Spaces part the arguments, and `; ` parts the requests. Text that ends in a line break is sent
//! as it is.
//!
//! | Placeholder | Becomes |
//! |---|---|
//! | `<id>`, `<id+7>` | The number of this use of the template, or that plus 7 |
//! | `<5..9>` | A random number from 5 to 8 |
//! | `<text:16>` | 16 random letters |
//! | `<text:8..256>` | As many as that range allows, with each doubling as likely as the next |
//! | `<uuid>` | A random UUID |

use std::{mem, ops::Range, sync::LazyLock};

use fastrand::Rng;

use crate::support::{Client, Value};

const BATCH_REQUESTS: usize = 500;
const BATCH_BYTES: usize = 64 << 10;
const MAX_TEXT_BYTES: usize = 128 << 10;

static LETTERS: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(1);
    (0..2 * MAX_TEXT_BYTES).map(|_| rng.alphabetic() as u8).collect()
});

enum Part {
    Literal(String),
    IdPlus(usize),
    Number(Range<usize>),
    Text(Range<usize>),
    Uuid,
}

impl Part {
    fn placeholder(name: &str) -> Self {
        let range = |text: &str| {
            let (start, end) = text.split_once("..").unwrap_or((text, text));
            start.parse().unwrap()..end.parse().unwrap()
        };
        match name {
            "id" => Self::IdPlus(0),
            "uuid" => Self::Uuid,
            _ if let Some(first) = name.strip_prefix("id+") => Self::IdPlus(first.parse().unwrap()),
            _ if let Some(len) = name.strip_prefix("text:") => Self::Text(range(len)),
            _ => Self::Number(range(name)),
        }
    }

    fn append(&self, out: &mut Vec<u8>, id: usize, rng: &mut Rng) {
        match self {
            Self::Literal(text) => out.extend_from_slice(text.as_bytes()),
            Self::IdPlus(first) => append_number(out, first + id),
            Self::Number(range) => append_number(out, rng.usize(range.clone())),
            Self::Text(Range { start, end }) => {
                let len = *start as f64 * (*end as f64 / *start as f64).powf(rng.f64());
                out.extend_from_slice(&LETTERS[rng.usize(..MAX_TEXT_BYTES)..][..len as usize]);
            }
            Self::Uuid => out.extend((0..36).map(|at| match at {
                8 | 13 | 18 | 23 => b'-',
                _ => b"0123456789abcdef"[rng.usize(..16)],
            })),
        }
    }
}

fn append_number(out: &mut Vec<u8>, number: usize) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

fn append_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    out.push(kind);
    append_number(out, len);
    out.extend_from_slice(b"\r\n");
}

type Argument = Vec<Part>;

/// The same text and seed give the same requests, for every server.
pub struct Template {
    inline: Option<String>,
    requests: Vec<Vec<Argument>>,
    next_id: usize,
    rng: Rng,
    argument: Vec<u8>,
}

impl Template {
    pub fn new(text: &str, seed: u64) -> Self {
        let part = |(at, text): (usize, &str)| match at % 2 {
            0 => Part::Literal(text.to_owned()),
            _ => Part::placeholder(text),
        };
        let argument = |word: &str| {
            word.split(['<', '>']).enumerate().filter(|it| !it.1.is_empty()).map(part).collect()
        };
        Self {
            inline: text.ends_with('\n').then(|| text.to_owned()),
            requests: text.split("; ").map(|it| it.split(' ').map(argument).collect()).collect(),
            next_id: 0,
            rng: Rng::with_seed(seed),
            argument: Vec::new(),
        }
    }

    pub fn append(&mut self, out: &mut Vec<u8>) {
        if let Some(line) = &self.inline {
            return out.extend_from_slice(line.as_bytes());
        }
        for request in &self.requests {
            append_header(out, b'*', request.len());
            for parts in request {
                for part in parts {
                    part.append(&mut self.argument, self.next_id, &mut self.rng);
                }
                append_header(out, b'$', self.argument.len());
                out.append(&mut self.argument);
                out.extend_from_slice(b"\r\n");
            }
        }
        self.next_id += 1;
    }

    /// Sends it this many times, and no request may fail.
    pub fn load(&mut self, client: &mut Client, times: usize) {
        self.send(client, times, |error| panic!("{error}"));
    }

    /// The server works on one batch while the client makes the next.
    pub fn send(&mut self, client: &mut Client, mut times: usize, mut on_error: impl FnMut(&str)) {
        let (mut batch, mut awaited) = (Vec::new(), 0);
        while times > 0 || awaited > 0 {
            let mut count = 0;
            while times > 0 && count < BATCH_REQUESTS && batch.len() < BATCH_BYTES {
                self.append(&mut batch);
                (times, count) = (times - 1, count + self.requests.len());
            }
            client.send(&batch);
            batch.clear();
            for _ in 0..mem::replace(&mut awaited, count) {
                if let Value::Error(error) = client.receive() {
                    on_error(&error);
                }
            }
        }
    }
}

pub fn load(client: &mut Client, template: &str, times: usize) {
    Template::new(template, 0).load(client, times);
}
