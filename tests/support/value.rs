//! Replies, read without any help from the code under test.

use std::{
    fmt,
    io::{self, BufRead},
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Status(String),
    Error(String),
    Integer(i64),
    Double(String),
    Boolean(bool),
    BigNumber(String),
    Bulk(Vec<u8>),
    Null,
    NullArray,
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    /// Names and values in turn.
    Map(Vec<Value>),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = String::new();
        input.read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let (kind, text) = line.split_at(1);
        let number = || text.parse::<usize>().unwrap();
        let mut values = |count| (0..count).map(|_| Self::read(input)).collect::<io::Result<_>>();
        Ok(match (kind, text) {
            ("$", "-1") | ("_", "") => Self::Null,
            ("*", "-1") => Self::NullArray,
            ("+", _) => Self::Status(text.to_owned()),
            ("-", _) => Self::Error(text.to_owned()),
            (":", _) => Self::Integer(text.parse().unwrap()),
            (",", _) => Self::Double(text.to_owned()),
            ("#", "t" | "f") => Self::Boolean(text == "t"),
            ("(", _) => Self::BigNumber(text.to_owned()),
            (">", _) => Self::Push(values(number())?),
            ("*", _) => Self::Array(values(number())?),
            ("~", _) => Self::Set(values(number())?),
            ("%", _) => Self::Map(values(2 * number())?),
            ("$" | "=", _) => {
                let mut bytes = vec![0; number() + 2];
                input.read_exact(&mut bytes)?;
                assert!(bytes.ends_with(b"\r\n"));
                bytes.truncate(number());
                Self::Bulk(bytes)
            }
            _ => panic!("not a reply: {line:?}"),
        })
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Integer(value) => *value,
            _ => self.text().parse().unwrap(),
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(bytes) => bytes,
            Self::Status(text) | Self::Double(text) => text.as_bytes(),
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Map(items) | Self::Push(items) => items,
            _ => panic!("expected an aggregate, got {self}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The value that follows `name` in a map, or in the array that stands for one.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Self {
        let pair = self.items().chunks(2).find(|pair| pair[0].bytes() == name.as_bytes());
        &pair.unwrap_or_else(|| panic!("no {name} in {self}"))[1]
    }

    pub fn sorted(mut self) -> Self {
        if let Self::Array(items) | Self::Set(items) = &mut self {
            items.sort();
        }
        self
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = |items: &[Self]| items.iter().map(Self::to_string).collect::<Vec<_>>().join(" ");
        match self {
            Self::Status(text) => write!(out, "{text}"),
            Self::Error(text) => write!(out, "-{}", text.trim_end()),
            Self::Integer(value) => write!(out, "{value}"),
            Self::Double(text) => write!(out, "double({text})"),
            Self::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Self::Boolean(value) => write!(out, "{value}"),
            Self::BigNumber(text) => write!(out, "big({text})"),
            Self::Push(items) => write!(out, "push[{}]", join(items)),
            Self::Null => write!(out, "nil"),
            Self::NullArray => write!(out, "nil-array"),
            Self::Array(items) => write!(out, "[{}]", join(items)),
            Self::Set(items) => write!(out, "set[{}]", join(items)),
            Self::Map(items) => write!(out, "map[{}]", join(items)),
        }
    }
}
