//! Where a request comes from.

/// What a command runs inside of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    None,
    Transaction,
    Script,
}
