//! The forms that a setting's value takes. An error is worded as CONFIG SET words it in Redis.

use std::{fmt::Display, ops::RangeInclusive, path::PathBuf};

use crate::number::parse_integer;

pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(
    text: &[u8],
    range: RangeInclusive<T>,
) -> Result<T, String> {
    within(parse_integer(text).ok_or("argument couldn't be parsed into an integer")?, range)
}

/// A number of bytes, in which `k` is 1000 and `kb` is 1024, and so on.
pub fn memory(text: &[u8], range: RangeInclusive<usize>) -> Result<usize, String> {
    let (digits, unit) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let scale: Option<i64> = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => Some(1),
        b"k" => Some(1_000),
        b"m" => Some(1_000_000),
        b"g" => Some(1_000_000_000),
        b"kb" => Some(1 << 10),
        b"mb" => Some(1 << 20),
        b"gb" => Some(1 << 30),
        _ => None,
    };
    let bytes = scale.and_then(|scale| parse_integer(digits)?.checked_mul(scale));
    within(bytes.ok_or("argument must be a memory value")?, range)
}

fn within<T: TryFrom<i64> + PartialOrd + Display>(
    value: i64,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let value = T::try_from(value).ok().filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!("argument must be between {} and {} inclusive", range.start(), range.end())
    })
}

pub const YES_NO: &[(&str, bool)] = &[("yes", true), ("no", false)];

pub fn choice<T: Copy>(text: &[u8], choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        match &choices.iter().map(|(name, _)| *name).collect::<Vec<_>>()[..] {
            ["yes", "no"] => "argument must be 'yes' or 'no'".to_owned(),
            names => format!("argument(s) must be one of the following: {}", names.join(", ")),
        }
    })
}

pub fn name_of<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> &'static str {
    choices.iter().find(|(_, choice)| *choice == value).map_or("", |(name, _)| name)
}

pub fn text(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|_| format!("'{}' is not UTF-8", bytes.escape_ascii()))
}

pub fn path(bytes: &[u8]) -> Result<PathBuf, String> {
    text(bytes).map(PathBuf::from)
}

/// The absolute path of a directory that exists.
pub fn directory(bytes: &[u8]) -> Result<PathBuf, String> {
    let problem = |why: &dyn Display| format!("'{}': {why}", bytes.escape_ascii());
    let directory = path(bytes)?.canonicalize().map_err(|error| problem(&error))?;
    if directory.is_dir() { Ok(directory) } else { Err(problem(&"not a directory")) }
}

/// A name within a directory, which also fits on a line of the log's manifest.
pub fn file_name(bytes: &[u8]) -> Result<String, String> {
    let is_plain = |c: char| !c.is_control() && !"/\\".contains(c);
    match text(bytes)? {
        name if name.chars().all(is_plain) && !["", ".", ".."].contains(&name) => {
            Ok(name.to_owned())
        }
        _ => Err("it must be a name, not a path".to_owned()),
    }
}

pub fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

/// An address or a host name, or nothing.
pub fn host(bytes: &[u8]) -> Result<String, String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:".contains(byte);
    if bytes.len() > 255 || !bytes.iter().all(is_plain) {
        return Err("it must be an address or a host name".to_owned());
    }
    text(bytes).map(str::to_owned)
}
