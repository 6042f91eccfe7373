//! Redis's glob patterns: bytewise, case-sensitive, and never in error.

mod parse;
#[cfg(any(test, feature = "fuzz"))]
pub mod reference;
#[cfg(test)]
mod tests;

use memchr::memmem::Finder;

use parse::Token;

/// A compiled pattern.
///
/// Stars cut a pattern into runs of fixed length. The first run is anchored at the start of a name
/// and the last at its end. Each run between them is taken at its leftmost match, which leaves the
/// most room for the rest, so nothing is ever retried: the worst case is name × pattern steps.
pub struct Glob {
    head: Run,
    after_star: Option<AfterStar>,
    /// The bytes that every match starts with.
    prefix: Vec<u8>,
    /// The prefix's last eight, and their place. Where names share a start, these differ soonest.
    sieve: Option<(usize, [u8; 8])>,
    min_len: usize,
    is_everything: bool,
}

struct AfterStar {
    middle: Vec<Needle>,
    tail: Run,
}

impl Glob {
    pub fn new(pattern: &[u8]) -> Self {
        let (head, mut rest) = parse::runs(pattern);
        let fixed_len = head.len() + rest.iter().map(Vec::len).sum::<usize>();
        // In Redis `*` matches the empty name, but `**` does not.
        let min_len = if pattern.len() > 1 { fixed_len.max(1) } else { fixed_len };
        let after_star = rest.pop().map(|tail| AfterStar {
            middle: rest.into_iter().map(Needle::new).collect(),
            tail: Run::new(tail),
        });
        let prefix: Vec<u8> = head.iter().map_while(Token::literal).collect();
        let sieve = prefix.split_last_chunk().map(|(before, word)| (before.len(), *word));
        Self {
            head: Run::new(head),
            after_star,
            prefix,
            sieve,
            min_len,
            is_everything: pattern == b"*",
        }
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The only name that matches, if the pattern has no wildcard.
    pub fn literal(&self) -> Option<&[u8]> {
        (self.after_star.is_none() && self.prefix.len() == self.head.len()).then_some(&self.prefix)
    }

    #[inline(always)]
    pub fn matches(&self, name: &[u8]) -> bool {
        let passes_sieve = |(at, word): (usize, [u8; 8])| {
            name.get(at..).and_then(<[u8]>::first_chunk) == Some(&word)
        };
        self.is_everything
            || (name.len() >= self.min_len
                && self.sieve.is_none_or(passes_sieve)
                && self.matches_in_full(name))
    }

    /// `name` is long enough.
    fn matches_in_full(&self, name: &[u8]) -> bool {
        let (head, rest) = name.split_at(self.head.len());
        self.head.matches(head)
            && self.after_star.as_ref().map_or(rest.is_empty(), |after| after.matches(rest))
    }
}

impl AfterStar {
    /// `text` is at least as long as the tail.
    fn matches(&self, text: &[u8]) -> bool {
        let (middle, tail) = text.split_at(text.len() - self.tail.len());
        self.tail.matches(tail)
            && self.middle.iter().try_fold(middle, |rest, needle| needle.skip_past(rest)).is_some()
    }
}

/// A part of a pattern that has no star.
enum Run {
    Literal(Vec<u8>),
    Tokens(Vec<Token>),
}

impl Run {
    fn new(tokens: Vec<Token>) -> Self {
        let literal: Option<Vec<u8>> = tokens.iter().map(Token::literal).collect();
        literal.map_or(Self::Tokens(tokens), Self::Literal)
    }

    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Tokens(tokens) => tokens.len(),
        }
    }

    /// `text` is as long as the run.
    #[inline]
    fn matches(&self, text: &[u8]) -> bool {
        match self {
            // A short comparison is over before a call of `memcmp` has begun.
            Self::Literal(bytes) if bytes.len() <= 8 => {
                bytes.iter().zip(text).all(|(left, right)| left == right)
            }
            Self::Literal(bytes) => bytes == text,
            Self::Tokens(tokens) => Token::all_match(tokens, text),
        }
    }
}

/// A run between two stars. It is never empty.
enum Needle {
    Literal(Box<Finder<'static>>),
    Tokens(Vec<Token>),
}

impl Needle {
    fn new(tokens: Vec<Token>) -> Self {
        match Run::new(tokens) {
            Run::Literal(bytes) => Self::Literal(Box::new(Finder::new(&bytes).into_owned())),
            Run::Tokens(tokens) => Self::Tokens(tokens),
        }
    }

    /// What follows the leftmost match in `text`.
    fn skip_past<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        let end = match self {
            Self::Literal(finder) => finder.find(text)? + finder.needle().len(),
            Self::Tokens(tokens) => {
                let mut windows = text.windows(tokens.len());
                windows.position(|window| Token::all_match(tokens, window))? + tokens.len()
            }
        };
        Some(&text[end..])
    }
}
