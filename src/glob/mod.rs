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
    min_len: usize,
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
        let prefix = head.iter().map_while(Token::literal).collect();
        Self { head: Run::new(head), after_star, prefix, min_len }
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The only name that matches, if the pattern has no wildcard.
    pub fn literal(&self) -> Option<&[u8]> {
        (self.after_star.is_none() && self.prefix.len() == self.head.len()).then_some(&self.prefix)
    }

    #[inline]
    pub fn matches(&self, name: &[u8]) -> bool {
        if name.len() < self.min_len {
            return false;
        }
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
            Self::Literal(bytes) => bytes.is_empty() || bytes == text,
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
