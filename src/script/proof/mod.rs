//! Listing every command that a script could call, before it runs.
//!
//! The script's bytecode is interpreted over descriptions of values ([`value::Value`]), along every
//! path, until no description grows. The list is complete because of one invariant: **the values that
//! give power are never lost from sight.** Those are `redis`, its `call` and `pcall`, and the table
//! `KEYS`. A script can only get them by naming a global, since the sandbox's tables are read-only
//! and every global that leads to the others ends the proof ([`names`]). From there they are followed
//! through registers, upvalues and the parameters of the script's own functions. If one goes anywhere
//! else, such as into a table or to an unknown function, the proof gives up.
//!
//! So no unknown value is one of them. An unknown function or a metamethod can neither call a command
//! nor change `KEYS`, except by calling a function of the script. Each function of the script that
//! unknown code can get at is examined with unknown arguments.

mod bytecode;
mod findings;
mod frame;
mod names;
#[cfg(test)]
mod tests;
mod value;
mod walk;

use bytecode::MAIN;
use findings::Findings;
pub use value::Argument;

/// Tells whether a call, given from the command's name on, can touch nothing but the script's keys.
pub type Judge = Box<dyn Fn(&[Argument]) -> bool + Send + Sync>;

/// Every call that reaches the host fits one of these. `None` if that cannot be shown.
///
/// `dump` is what Lua's own compiler has made of a script.
pub fn calls_of(dump: &[u8]) -> Option<Vec<Vec<Argument>>> {
    let prototypes = bytecode::read(dump)?;
    let mut findings = Findings::new(&prototypes);
    while findings.take_news() {
        // A function mostly calls those above it, so this order takes few rounds.
        for function in [MAIN].into_iter().chain((MAIN + 1..prototypes.len()).rev()) {
            if findings.may_run(function) {
                walk::function(function, &prototypes[function], &mut findings)?;
            }
        }
    }
    Some(findings.into_calls())
}
