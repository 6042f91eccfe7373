//! The syntax of patterns.

/// Matches exactly one byte.
pub enum Token {
    Byte(u8),
    Any,
    Class(Box<ByteSet>),
}

impl Token {
    pub fn literal(&self) -> Option<u8> {
        match self {
            Self::Byte(byte) => Some(*byte),
            Self::Any | Self::Class(_) => None,
        }
    }

    pub fn all_match(tokens: &[Self], text: &[u8]) -> bool {
        tokens.iter().zip(text).all(|(token, byte)| match token {
            Self::Byte(expected) => expected == byte,
            Self::Any => true,
            Self::Class(set) => set.contains(*byte),
        })
    }
}

#[derive(Default)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    fn insert_between(&mut self, one_end: u8, other_end: u8) {
        for byte in one_end.min(other_end)..=one_end.max(other_end) {
            self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
        }
    }

    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }
}

/// The tokens before the first star, and those after each group of stars.
pub fn runs(mut pattern: &[u8]) -> (Vec<Token>, Vec<Vec<Token>>) {
    let mut head = Vec::new();
    let mut after_stars: Vec<Vec<Token>> = Vec::new();
    loop {
        let token;
        (token, pattern) = match pattern {
            [] => return (head, after_stars),
            [b'*', rest @ ..] => {
                if after_stars.last().is_none_or(|run| !run.is_empty()) {
                    after_stars.push(Vec::new());
                }
                pattern = rest;
                continue;
            }
            [b'?', rest @ ..] => (Token::Any, rest),
            [b'[', b'^', rest @ ..] => {
                let (set, rest) = class(rest);
                (Token::Class(Box::new(ByteSet(set.0.map(|word| !word)))), rest)
            }
            [b'[', rest @ ..] => {
                let (set, rest) = class(rest);
                (Token::Class(Box::new(set)), rest)
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Token::Byte(*byte), rest),
        };
        after_stars.last_mut().unwrap_or(&mut head).push(token);
    }
}

/// Reads a class up to its `]` or the end of the pattern. The order of the arms is Redis's order of
/// precedence: an escaped byte starts no range, and a range may end in `]`.
fn class(mut pattern: &[u8]) -> (ByteSet, &[u8]) {
    let mut set = ByteSet::default();
    loop {
        let (from, to, rest) = match pattern {
            [] => return (set, pattern),
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            [b']', rest @ ..] => return (set, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        set.insert_between(*from, *to);
        pattern = rest;
    }
}
