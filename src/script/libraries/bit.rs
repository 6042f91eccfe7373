//! `bit`: operations on 32 bits, with signed results, as LuaBitOp has them.

use mlua::{Lua, Result, Table};

use crate::script::native::{Arguments, Module};

type Binary = fn(i32, i32) -> i32;

pub fn module(lua: &Lua) -> Result<Table> {
    let module = Module::new(lua)?;
    module.define("tobit", |args| bits(args, 1))?;
    module.define("bnot", |args| Ok(!bits(args, 1)?))?;
    module.define("bswap", |args| Ok(bits(args, 1)?.swap_bytes()))?;
    module.define("tohex", tohex)?;
    let folds: [(_, Binary); 3] =
        [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, combine) in folds {
        module.define(name, move |args| {
            (2..=args.len()).try_fold(bits(args, 1)?, |all, at| Ok(combine(all, bits(args, at)?)))
        })?;
    }
    let shifts: [(_, Binary); 5] = [
        ("lshift", |value, by| value << by),
        ("rshift", |value, by| (value as u32 >> by) as i32),
        ("arshift", |value, by| value >> by),
        ("rol", |value, by| value.rotate_left(by as u32)),
        ("ror", |value, by| value.rotate_right(by as u32)),
    ];
    for (name, shift) in shifts {
        module.define(name, move |args| Ok(shift(bits(args, 1)?, bits(args, 2)? & 31)))?;
    }
    Ok(module.table)
}

/// The nearest integer, modulo 2³².
fn bits(args: &Arguments<'_>, position: usize) -> Result<i32> {
    args.number(position).map(|number| number.round_ties_even() as i64 as i32)
}

/// A negative number of digits asks for upper case.
fn tohex(args: &Arguments<'_>) -> Result<String> {
    let (value, digits) = (bits(args, 1)?, if args.len() < 2 { 8 } else { bits(args, 2)? });
    let mut all = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(all.split_off(8 - digits.unsigned_abs().min(8) as usize))
}
