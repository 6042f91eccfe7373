//! Lua values to JSON.

use mlua::{Error, LuaString, Result, Table, Value};

use super::{MAX_DEPTH, NonFinite, Settings};
use crate::script::{
    memory,
    native::{Arguments, number_of, type_name},
    run::Output,
};

pub fn encode(args: &Arguments<'_>, value: &Value, settings: &Settings) -> Result<LuaString> {
    let mut encoder = Encoder { args, settings, out: Output::new()? };
    encoder.value(value, 0)?;
    memory::string(args.lua, &encoder.out.bytes)
}

struct Encoder<'a> {
    args: &'a Arguments<'a>,
    settings: &'a Settings,
    out: Output,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.out.admit(0)?;
        match value {
            Value::Nil | Value::LightUserData(_) => self.out.put(b"null"),
            Value::Boolean(true) => self.out.put(b"true"),
            Value::Boolean(false) => self.out.put(b"false"),
            Value::String(text) => self.string(&text.as_bytes())?,
            Value::Table(table) => self.table(table, depth + 1)?,
            other => {
                let number = number_of(other);
                self.number(
                    number.ok_or_else(|| self.refuse(type_name(other), "type not supported"))?,
                )?;
            }
        }
        Ok(())
    }

    fn refuse(&self, kind: &str, reason: &str) -> Error {
        self.args.error(format!("Cannot serialise {kind}: {reason}"))
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_depth.min(MAX_DEPTH) {
            return Err(self.args.error(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(len) = self.array_len(table)? else { return self.object(table, depth) };
        for index in 1..=len {
            self.out.put(if index == 1 { b"[" } else { b"," });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.put(b"]");
        Ok(())
    }

    /// `None` for a table that is to be an object, as an empty one is.
    fn array_len(&self, table: &Table) -> Result<Option<usize>> {
        let (mut count, mut highest) = (0usize, Some(0));
        table.for_each(|key: Value, _: Value| {
            let index = key.as_usize().filter(|&index| index > 0);
            (count, highest) = (count + 1, highest.zip(index).map(|(old, new)| new.max(old)));
            Ok(())
        })?;
        let Some(len) = highest.filter(|&len| len > 0) else { return Ok(None) };
        let Settings { sparse_ratio, sparse_safe, converts_sparse, .. } = *self.settings;
        match sparse_ratio > 0 && len > count.saturating_mul(sparse_ratio).max(sparse_safe) {
            false => Ok(Some(len)),
            true if converts_sparse => Ok(None),
            true => Err(self.refuse("table", "excessively sparse array")),
        }
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.put(b"{");
        let mut separator = &b""[..];
        table.for_each(|key: Value, value: Value| {
            self.out.put(std::mem::replace(&mut separator, b","));
            self.key(&key)?;
            self.out.put(b":");
            self.value(&value, depth)
        })?;
        self.out.put(b"}");
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Value::String(text) = key {
            return self.string(&text.as_bytes());
        }
        let wrong_type = || self.refuse(type_name(key), "table key must be a number or string");
        let number = number_of(key).ok_or_else(wrong_type)?;
        self.out.put(b"\"");
        self.number(number)?;
        self.out.put(b"\"");
        Ok(())
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.non_finite {
            _ if number.is_finite() => {
                self.out.put(general(number, self.settings.precision).as_bytes())
            }
            NonFinite::Refused => return Err(self.refuse("number", "must not be NaN or Inf")),
            NonFinite::Written => self.out.put(number.to_string().to_lowercase().as_bytes()),
            NonFinite::Null => self.out.put(b"null"),
        }
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        let is_special = |byte: &u8| byte.is_ascii_control() || b"\"\\/".contains(byte);
        self.out.put(b"\"");
        for piece in text.split_inclusive(is_special) {
            self.out.admit(piece.len())?;
            match piece {
                [plain @ .., last] if is_special(last) => {
                    self.out.put(plain);
                    self.escape(*last);
                }
                plain => self.out.put(plain),
            }
        }
        self.out.put(b"\"");
        Ok(())
    }

    fn escape(&mut self, byte: u8) {
        match ESCAPES.iter().find(|(_, meaning)| *meaning == byte) {
            Some(&(letter, _)) => self.out.put(&[b'\\', letter]),
            None => self.out.put(format!("\\u{byte:04x}").as_bytes()),
        }
    }
}

/// What may follow a backslash, and the byte that it stands for.
pub const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (b'b', 0x08),
    (b'f', 0x0C),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
];

/// C's `%.*g`, for a finite number.
fn general(number: f64, precision: usize) -> String {
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return (number as i64).to_string();
    }
    let without_zeros = |text: &str| {
        let has_fraction = text.contains('.');
        if has_fraction { text.trim_end_matches('0').trim_end_matches('.') } else { text }
            .to_owned()
    };
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    match exponent.parse::<i32>().unwrap_or_default() {
        exponent if (-4..precision as i32).contains(&exponent) => {
            without_zeros(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", without_zeros(digits)),
    }
}
