//! A command's reply, as the Lua values that it becomes. Nothing here owns memory or panics.

use super::names::Name;
use crate::number::parse_integer;

#[derive(Clone, Copy)]
pub enum Scalar<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
}

#[derive(Clone, Copy)]
pub enum Token<'a> {
    Scalar(Scalar<'a>),
    /// A table with that one field.
    Tagged(Name, Scalar<'a>),
    Error(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    /// That many values follow.
    Array(i32),
    /// That many members of a set follow, or pairs of a map.
    Entries(Name, i32),
}

/// Reads one whole reply of our own making, which is therefore not deep.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(reply: &'a [u8]) -> Self {
        Self { rest: reply }
    }

    /// `None` if the reply is malformed.
    #[inline]
    pub fn token(&mut self) -> Option<Token<'a>> {
        // Most lines have a few bytes, too few for `memchr`.
        let line = self.take(self.rest.iter().position(|&byte| byte == b'\r')?)?;
        Some(match line.split_first()? {
            (b'$' | b'*', b"-1") => Token::Scalar(Scalar::Boolean(false)),
            (b'$', len) => Token::Scalar(Scalar::String(self.take(count(len)?)?)),
            (b':', integer) => Token::Scalar(Scalar::Number(parse_integer(integer)? as f64)),
            (b'+', status) => Token::Tagged(Name::Ok, Scalar::String(status)),
            (b'-', message) => Token::Error(message),
            (b'*' | b'>', len) => Token::Array(count(len)?),
            (&kind, text) => return self.resp3_token(kind, text),
        })
    }

    fn resp3_token(&mut self, kind: u8, text: &'a [u8]) -> Option<Token<'a>> {
        Some(match kind {
            b'_' => Token::Scalar(Scalar::Nil),
            b'#' => Token::Scalar(Scalar::Boolean(text == b"t")),
            b',' => {
                let number = str::from_utf8(text).ok()?.parse().ok()?;
                Token::Tagged(Name::Double, Scalar::Number(number))
            }
            b'(' => Token::Tagged(Name::BigNumber, Scalar::String(text)),
            b'=' => {
                let (format, text) = self.take(count(text)?)?.split_at_checked(4)?;
                Token::Verbatim { format: &format[..3], text }
            }
            b'%' => Token::Entries(Name::Map, count(text)?),
            b'~' => Token::Entries(Name::Set, count(text)?),
            // Scripts are not shown attributes.
            b'|' => return self.skip(2 * count::<i64>(text)?).and_then(|()| self.token()),
            _ => return None,
        })
    }

    fn skip(&mut self, mut values: i64) -> Option<()> {
        while values > 0 {
            values += match self.token()? {
                Token::Array(len) | Token::Entries(Name::Set, len) => i64::from(len) - 1,
                Token::Entries(_, pairs) => 2 * i64::from(pairs) - 1,
                _ => -1,
            };
        }
        Some(())
    }

    /// Also passes the line break that follows.
    #[inline]
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len)?;
        self.rest = rest.get(2..)?;
        Some(taken)
    }
}

/// It is never negative.
#[inline]
fn count<T: TryFrom<i64>>(text: &[u8]) -> Option<T> {
    parse_integer(text).filter(|&count| count >= 0)?.try_into().ok()
}
