//! JSON to Lua values.

use mlua::{Error, Result, Value};

use super::{MAX_DEPTH, Settings, encode::ESCAPES};
use crate::script::native::Arguments;

pub fn decode(args: &Arguments<'_>, text: &[u8], settings: &Settings) -> Result<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err(args.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { args, settings, text, at: 0, token_start: 0, string: Vec::new() };
    let first = decoder.token();
    let value = decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(value),
        other => Err(decoder.unexpected(other, "the end")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[],:`.
    Mark(u8),
    /// The decoder has its bytes.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Bad(&'static str),
}

struct Decoder<'a> {
    args: &'a Arguments<'a>,
    settings: &'a Settings,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or where it went wrong.
    token_start: usize,
    string: Vec<u8>,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        match first {
            Token::String => self.args.lua.create_string(&self.string).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(truth) => Ok(Value::Boolean(truth)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{') => self.table(b'}', depth + 1),
            Token::Mark(b'[') => self.table(b']', depth + 1),
            other => Err(self.unexpected(other, "value")),
        }
    }

    fn table(&mut self, closer: u8, depth: usize) -> Result<Value> {
        if depth > self.settings.decode_depth.min(MAX_DEPTH) {
            let at = self.at;
            let problem =
                format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(self.args.error(problem));
        }
        let (table, mut token) = (self.args.lua.create_table()?, self.token());
        if token == Token::Mark(closer) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let key = if closer == b']' { Value::Integer(index) } else { self.key(&mut token)? };
            table.raw_set(key, self.value(token, depth)?)?;
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => return Err(self.unexpected(other, "comma or array end")),
                other => return Err(self.unexpected(other, "comma or object end")),
            };
        }
        Ok(Value::Table(table))
    }

    /// Moves `token` on to the start of the key's value.
    fn key(&mut self, token: &mut Token) -> Result<Value> {
        if *token != Token::String {
            return Err(self.unexpected(*token, "object key string"));
        }
        let key = self.args.lua.create_string(&self.string)?;
        *token = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected(other, "colon")),
        };
        Ok(Value::String(key))
    }

    fn unexpected(&self, token: Token, expected: &str) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Bad(problem) => problem,
        };
        let position = self.token_start + 1;
        self.args.error(format!("Expected {expected} but found {found} at character {position}"))
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token {
        self.at += self.rest().iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [b'"', ..] => return self.string(),
            &[mark @ (b'{' | b'}' | b'[' | b']' | b',' | b':'), ..] => (Token::Mark(mark), 1),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    fn number(&self, text: &[u8]) -> (Token, usize) {
        let is_lenient = self.settings.decodes_invalid_numbers;
        let sign = usize::from(matches!(text, [b'-' | b'+', ..]));
        let is_plain = matches!(text, [b'-' | b'0'..=b'9', ..]);
        match magnitude(&text[sign..]).filter(|_| text[0] != b'.') {
            Some((value, len, is_json)) if is_lenient || (is_json && is_plain) => {
                (Token::Number(if text[0] == b'-' { -value } else { value }), sign + len)
            }
            _ if is_plain || (is_lenient && sign > 0) => (Token::Bad("invalid number"), 0),
            _ => (Token::Bad("invalid token"), 0),
        }
    }

    fn string(&mut self) -> Token {
        self.string.clear();
        self.at += 1;
        loop {
            let rest = self.rest();
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            self.string.extend_from_slice(&rest[..plain]);
            self.at += plain;
            let escaped = match &rest[plain..] {
                [b'"', ..] => break,
                escape @ [b'\\', b'u', ..] => {
                    self.unicode(escape).ok_or("invalid unicode escape code")
                }
                [b'\\', after @ ..] => self.letter(after).ok_or("invalid escape code"),
                _ => Err("unexpected end of string"),
            };
            match escaped {
                Ok(len) => self.at += len,
                Err(problem) => {
                    self.token_start = self.at;
                    return Token::Bad(problem);
                }
            }
        }
        self.at += 1;
        Token::String
    }

    /// This and the next add an escape to the string, and return its length.
    fn letter(&mut self, after_backslash: &[u8]) -> Option<usize> {
        let (_, byte) =
            ESCAPES.iter().find(|(letter, _)| after_backslash.first() == Some(letter))?;
        self.string.push(*byte);
        Some(2)
    }

    fn unicode(&mut self, escapes: &[u8]) -> Option<usize> {
        const ESCAPE_BYTES: usize = 6;
        let units = escapes.as_chunks::<ESCAPE_BYTES>().0.iter().map_while(|escape| {
            let mut digits = escape.strip_prefix(b"\\u")?.iter();
            digits.try_fold(0, |unit, &digit| {
                Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
            })
        });
        let character = char::decode_utf16(units).next()?.ok()?;
        self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        Some(ESCAPE_BYTES * character.len_utf16())
    }
}

/// Reads a number with no sign, as far as it goes. Returns it, its length, and whether it is in a form
/// that is read even with `decode_invalid_numbers` off.
fn magnitude(text: &[u8]) -> Option<(f64, usize, bool)> {
    for word in ["infinity", "inf", "nan"] {
        if text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes())) {
            return Some((word.parse().ok()?, word.len(), false));
        }
    }
    if let [b'0', b'x' | b'X', digits @ ..] = text
        && digits.first().is_some_and(u8::is_ascii_hexdigit)
    {
        let digits = digits.iter().map_while(|&digit| char::from(digit).to_digit(16));
        let append = |(value, len), digit| (value * 16.0 + f64::from(digit), len + 1);
        let (value, len) = digits.fold((0.0, 2), append);
        return Some((value, len, false));
    }
    let after_digits =
        |at: usize| at + text[at..].iter().take_while(|it| it.is_ascii_digit()).count();
    let mut len = after_digits(0);
    if text.get(len) == Some(&b'.') {
        len = after_digits(len + 1);
    }
    len = match text[len..] {
        [b'e' | b'E', b'0'..=b'9', ..] => after_digits(len + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => after_digits(len + 2),
        _ => len,
    };
    let has_leading_zero = matches!(text, [b'0', b'0'..=b'9', ..]);
    Some((str::from_utf8(&text[..len]).ok()?.parse().ok()?, len, !has_leading_zero))
}
