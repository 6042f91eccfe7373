//! `math.random` and `math.randomseed`. The generator is POSIX's `lrand48`, so that a seed gives the
//! numbers that it gives in Redis.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use mlua::{Lua, Result, Table};

use crate::script::native::{Arguments, Module};

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 0xB;
const LOW_BITS_OF_SEED: u64 = 0x330E;
const MAX_DRAW: u64 = i32::MAX as u64;

pub fn module(lua: &Lua) -> Result<Table> {
    let (module, state) = (Module::new(lua)?, Arc::new(AtomicU64::new(fastrand::u64(..))));
    let seeded = state.clone();
    module.define("randomseed", move |args| {
        seeded.store(u64::from(args.integer(1)? as u32) << 16 | LOW_BITS_OF_SEED, Relaxed);
        Ok(())
    })?;
    module.define("random", move |args| scale(args, next_fraction(&state)))?;
    Ok(module.table)
}

/// From 0, and below 1.
fn next_fraction(state: &AtomicU64) -> f64 {
    let next = state.load(Relaxed).wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48);
    state.store(next, Relaxed);
    ((next >> 17) % MAX_DRAW) as f64 / MAX_DRAW as f64
}

fn scale(args: &Arguments<'_>, fraction: f64) -> Result<f64> {
    let (low, high) = match args.len() {
        0 => return Ok(fraction),
        1 => (1.0, args.number(1)?.trunc()),
        2 => (args.number(1)?.trunc(), args.number(2)?.trunc()),
        _ => return Err(args.error("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.len(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
