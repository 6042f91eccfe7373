//! Whether a script's call of a command can touch nothing but the script's declared keys.

use super::{
    catalog::Catalog,
    command::Scope,
    flags::Flags,
    key_spec::{Extent, KeySpec},
};
use crate::{number::parse_integer, script::Argument};

/// Any other command with no keys may see or do something that concurrent scripts could interleave.
const SELF_CONTAINED: [&str; 4] = ["echo", "ping", "select", "time"];

/// When in doubt it says no. `call` begins with the command's name.
pub fn is_confined(catalog: &Catalog, call: &[Argument]) -> bool {
    let command = literal(call, 0).and_then(|name| catalog.row_named(name)).and_then(|command| {
        if command.subcommands.is_empty() {
            Some(command)
        } else {
            command.subcommand(literal(call, 1)?)
        }
    });
    command.is_some_and(|command| {
        matches!(command.scope, Scope::Keys)
            && !command.flags.intersects(Flags::NOSCRIPT | Flags::PUBSUB)
            && (!command.key_specs.is_empty() || SELF_CONTAINED.contains(&command.name))
            && command.key_specs.iter().all(|spec| has_only_declared_keys(spec, call))
    })
}

fn has_only_declared_keys(spec: &KeySpec, call: &[Argument]) -> bool {
    // Only the last can stand for several arguments, and then for all from there on.
    let tail = call.last().filter(|last| matches!(last, Argument::Keys | Argument::Others));
    let is_fine =
        |at: usize| matches!(call.get(at).or(tail), None | Some(Argument::Key | Argument::Keys));
    let from = |first: usize, step: usize| {
        (first..call.len().max(first) + step).step_by(step).all(is_fine)
    };
    match spec.extent {
        Extent::One => is_fine(spec.first),
        Extent::Rest { step } => from(spec.first, step),
        Extent::AllButLast if tail.is_none() => (spec.first..call.len() - 1).all(is_fine),
        Extent::AllButLast => from(spec.first, 1),
        Extent::Counted => match literal(call, spec.first).and_then(parse_integer) {
            Some(count) => {
                (spec.first + 1..=call.len().max(spec.first + 1)).take(count as usize).all(is_fine)
            }
            None => from(spec.first + 1, 1),
        },
        Extent::Found(..) => false,
    }
}

fn literal(call: &[Argument], at: usize) -> Option<&[u8]> {
    match call.get(at)? {
        Argument::Literal(text) => Some(text),
        _ => None,
    }
}
