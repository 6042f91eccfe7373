//! `struct`: values as C lays them out, by a format.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use crate::script::{
    native::{Arguments, MAX_RESULTS, Module},
    run::Output,
};

const MAX_INTEGER_BYTES: usize = 32;
/// What `!` asks for with no number.
const NATIVE_ALIGNMENT: usize = 8;

pub fn module(lua: &Lua) -> Result<Table> {
    let module = Module::new(lua)?;
    module.define("pack", pack)?;
    module.define("unpack", unpack)?;
    module.define("size", size)?;
    Ok(module.table)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of 0, the length comes from elsewhere.
    Characters,
    /// A string that a zero byte ends.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// Where it starts, once it is aligned.
    start: usize,
}

struct Format<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(args: &'a Arguments<'a>, text: &'a [u8]) -> Self {
        Self { args, rest: text, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field, when the last has ended at `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first().filter(|&&letter| letter != 0) {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.count_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.set_mode(letter)?;
                    continue;
                }
            };
            let unit = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some(Field { kind, size, start: offset.next_multiple_of(unit) }));
        }
        Ok(None)
    }

    fn set_mode(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => self.alignment = self.count_or(NATIVE_ALIGNMENT)?,
            _ => {
                return Err(self
                    .args
                    .bad(1, format!("invalid format option '{}'", letter as char)));
            }
        }
        if !self.alignment.is_power_of_two() {
            return Err(self
                .args
                .error(format!("alignment {} is not a power of 2", self.alignment)));
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.count_or(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(self.args.error(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        }
    }

    fn count_or(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let count = digits.iter().try_fold(0i32, |count, digit| {
            count.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        let count = count.ok_or_else(|| self.args.error("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { count as usize })
    }
}

fn pack(args: &Arguments<'_>) -> Result<LuaString> {
    let (text, mut out, mut position) = (args.string(1)?.as_bytes(), Output::new()?, 1);
    let mut format = Format::new(args, &text);
    while let Some(Field { kind, size, start }) = format.next(out.bytes.len())? {
        out.bytes.resize(start, 0);
        position += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.put(&[0]),
            Kind::Characters | Kind::Terminated => {
                let text = args.string(position)?.as_bytes();
                let text = if size == 0 { Some(&*text) } else { text.get(..size) };
                // Redis blames the next argument.
                let text = text.ok_or_else(|| args.bad(position + 1, "string too short"))?;
                out.admit(text.len())?;
                out.put(text);
                out.bytes.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                out.put(&bits_of(args.number(position)?, kind, size).to_le_bytes());
                out.bytes.resize(start + size, 0);
                if format.is_big_endian {
                    out.bytes[start..].reverse();
                }
            }
        }
    }
    args.lua.create_string(out.bytes)
}

fn bits_of(number: f64, kind: Kind, size: usize) -> u64 {
    match kind {
        Kind::Float if size == 4 => (number as f32).to_bits().into(),
        Kind::Float => number.to_bits(),
        _ if number < 0.0 => number as i64 as u64,
        _ => number as u64,
    }
}

/// Of more than 8 bytes, the low ones count.
fn number_in(bytes: &[u8], kind: Kind, is_big_endian: bool) -> f64 {
    let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
    let bits =
        if is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) };
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match kind {
        Kind::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

/// Returns the values, and then the position after them.
fn unpack(args: &Arguments<'_>) -> Result<MultiValue> {
    let (text, data) = (args.string(1)?.as_bytes(), args.string(2)?.as_bytes());
    let offset =
        usize::try_from(args.integer_or(3, 1)?).ok().and_then(|first| first.checked_sub(1));
    let mut offset = offset.ok_or_else(|| args.bad(3, "offset must be 1 or greater"))?;
    let (mut format, mut values) = (Format::new(args, &text), MultiValue::new());
    while let Some(Field { kind, mut size, start }) = format.next(offset)? {
        let too_short = || args.bad(2, "data string too short");
        let rest = data.get(start..).ok_or_else(too_short)?;
        if kind == Kind::Terminated {
            size =
                memchr::memchr(0, rest).ok_or_else(|| args.error("unfinished string in data"))?;
        } else if kind == Kind::Characters && size == 0 {
            let len = args.lua.coerce_number(values.pop_back().unwrap_or_default())?;
            let len = len.ok_or_else(|| args.error("format 'c0' needs a previous size"))?;
            size = usize::try_from(len as i64).map_err(|_| too_short())?;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match kind {
            _ if values.len() == MAX_RESULTS => {
                return Err(args.error("stack overflow (too many results)"));
            }
            Kind::Padding => {}
            Kind::Characters | Kind::Terminated => {
                values.push_back(Value::String(args.lua.create_string(bytes)?));
            }
            _ => values.push_back(Value::Number(number_in(bytes, kind, format.is_big_endian))),
        }
        offset = start + size + usize::from(kind == Kind::Terminated);
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(args: &Arguments<'_>) -> Result<usize> {
    let text = args.string(1)?.as_bytes();
    let (mut format, mut total) = (Format::new(args, &text), 0);
    while let Some(Field { kind, size, start }) = format.next(total)? {
        total = match kind {
            Kind::Terminated => return Err(args.bad(1, "option 's' has no fixed size")),
            Kind::Characters if size == 0 => {
                return Err(args.bad(1, "option 'c0' has no fixed size"));
            }
            _ => start + size,
        };
    }
    Ok(total)
}
