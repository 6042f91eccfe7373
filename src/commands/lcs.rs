//! LCS: the longest common subsequence of two strings.

use super::prelude::*;

/// What Redis spends on each pair of prefixes. We need only a bit, but the same limit bounds the time.
const CHARGED_BYTES_PER_CELL: usize = 4;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    in_category(Categories::STRING, [
        Command::read("lcs", -3, lcs).key(1, READ).key(2, READ).about(
            "<key> <key> [LEN] [IDX] [MINMATCHLEN <length>] [WITHMATCHLEN]",
            "Find the longest subsequence that two strings have in common.",
        ),
    ])
}

#[derive(Default)]
struct Request {
    wants_length: bool,
    wants_matches: bool,
    min_match_length: i64,
    wants_match_lengths: bool,
}

impl Request {
    fn parse(args: Args<'_>) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(args));
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"LEN" => request.wants_length = true,
                b"IDX" => request.wants_matches = true,
                b"MINMATCHLEN" => request.min_match_length = options::integer(options.value()?)?,
                b"WITHMATCHLEN" => request.wants_match_lengths = true,
                _ => return Err(Error::Syntax),
            }
        }
        if request.wants_length && request.wants_matches {
            return Err(Error::other(
                "If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(request)
    }
}

fn lcs(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let max_bytes = cx.max_string_bytes();
    let items = cx.db.get_all(args.skip(1).take(2).iter());
    let text = |index: usize| {
        let text = items[index].as_ref().map_or(Ok(&[][..]), |item| item.value().as_string());
        text.map_err(|_| Error::other("The specified keys must contain string values"))
    };
    let (first, second) = (text(0)?, text(1)?);
    let request = Request::parse(args.skip(3))?;
    if (first.len() + 1).saturating_mul(second.len() + 1) > max_bytes / CHARGED_BYTES_PER_CELL {
        return Err(Error::other(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut matches = common_runs(first, second).ok_or_else(|| {
        Error::other("Insufficient memory, failed allocating transient memory for LCS")
    })?;

    let length = matches.iter().map(|run| run.len).sum();
    if request.wants_matches {
        matches.retain(|run| run.len as i64 >= request.min_match_length);
        cx.reply.map(2);
        cx.reply.field("matches").array(matches.len());
        matches.iter().for_each(|run| write_match(cx.reply, run, &request));
        cx.reply.field("len").count(length);
    } else if request.wants_length {
        cx.reply.count(length);
    } else {
        let parts = matches.iter().rev().map(|run| &first[run.starts[0]..][..run.len]);
        cx.reply.bulk(parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

fn write_match(reply: &mut Reply, run: &Match, request: &Request) {
    reply.array(2 + usize::from(request.wants_match_lengths));
    for start in run.starts {
        reply.array(2);
        reply.count(start);
        reply.count(start + run.len - 1);
    }
    if request.wants_match_lengths {
        reply.count(run.len);
    }
}

/// A part of the subsequence that is unbroken in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

/// From the last to the first. `None` if there is no memory for the table.
fn common_runs(first: &[u8], second: &[u8]) -> Option<Vec<Match>> {
    let choices = Choices::work_out(first, second)?;
    let (mut matches, mut left) = (Vec::<Match>::new(), [first.len(), second.len()]);
    while let [Some(row), Some(column)] = left.map(|left| left.checked_sub(1)) {
        if first[row] != second[column] {
            left[if choices.drops_from_first(row, column) { 0 } else { 1 }] -= 1;
            continue;
        }
        let continued = matches.pop_if(|run| run.starts == left).map_or(0, |run| run.len);
        left = [row, column];
        matches.push(Match { starts: left, len: continued + 1 });
    }
    Some(matches)
}

/// A bit for each pair of prefixes: whether dropping the last byte of the first leaves more in
/// common than dropping that of the second.
struct Choices {
    bits: Vec<u8>,
    columns: usize,
}

impl Choices {
    fn work_out(first: &[u8], second: &[u8]) -> Option<Self> {
        let mut bits: Vec<u8> = zeros((first.len() * second.len()).div_ceil(8))?;
        // What each prefix of `second` has in common with the part of `first` that has been read.
        let mut lengths: Vec<u32> = zeros(second.len())?;
        let mut cell = 0;
        for byte in first {
            let (mut diagonal, mut before) = (0, 0);
            for (other, length) in second.iter().zip(&mut lengths) {
                let above = *length;
                bits[cell / 8] |= u8::from(above > before) << (cell % 8);
                *length = if byte == other { diagonal + 1 } else { above.max(before) };
                (diagonal, before, cell) = (above, *length, cell + 1);
            }
        }
        Some(Self { bits, columns: second.len() })
    }

    fn drops_from_first(&self, row: usize, column: usize) -> bool {
        let cell = row * self.columns + column;
        self.bits[cell / 8] >> (cell % 8) & 1 == 1
    }
}

fn zeros<T: Clone + Default>(len: usize) -> Option<Vec<T>> {
    let mut zeros = Vec::new();
    zeros.try_reserve_exact(len).ok()?;
    zeros.resize(len, T::default());
    Some(zeros)
}
