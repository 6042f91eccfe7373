//! Which of a command's arguments are keys, and what it does with them.

use bitflags::bitflags;

use crate::{number::parse_integer, resp::Args};

bitflags! {
    /// Redis's key-spec flags.
    #[derive(Clone, Copy)]
    pub struct Usage: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed as a key is.
        const NOT_KEY = 1 << 8;
    }
}

impl Usage {
    /// As COMMAND prints them.
    pub fn names(self) -> Vec<String> {
        let spell = |(name, _): (&str, Self)| {
            if name.len() == 2 { name.to_owned() } else { name.to_lowercase() }
        };
        self.iter_names().map(spell).collect()
    }
}

/// The combinations that commands use.
pub mod usage {
    use super::Usage;

    /// Looks at the key but reveals none of its data.
    pub const INSPECT: Usage = Usage::RO;
    pub const READ: Usage = Usage::RO.union(Usage::ACCESS);
    pub const INSERT: Usage = Usage::RW.union(Usage::INSERT);
    pub const UPDATE: Usage = Usage::RW.union(Usage::UPDATE);
    pub const DELETE: Usage = Usage::RW.union(Usage::DELETE);
    pub const READ_UPDATE: Usage = UPDATE.union(Usage::ACCESS);
    pub const READ_DELETE: Usage = DELETE.union(Usage::ACCESS);
    /// Reads the key, and may store the same data in another form.
    pub const READ_REARRANGE: Usage = Usage::RW.union(Usage::ACCESS);
    pub const CREATE: Usage = Usage::OW.union(Usage::INSERT);
    pub const OVERWRITE: Usage = Usage::OW.union(Usage::UPDATE);
    pub const CHANNEL: Usage = Usage::NOT_KEY;
    pub const REMOVE: Usage = Usage::RM.union(Usage::DELETE);
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    /// The index of the first key, or of the number of keys.
    pub first: usize,
    pub extent: Extent,
    pub usage: Usage,
}

#[derive(Clone, Copy)]
pub enum Extent {
    One,
    /// Every `step`-th argument, to the end.
    Rest {
        step: usize,
    },
    /// The rest, but for a timeout at the end.
    AllButLast,
    /// A number, then that many keys.
    Counted,
    /// Those that the function picks from the whole request, whatever the request is like.
    Found(Search, fn(Args<'_>) -> Args<'_>),
}

/// What COMMAND tells clients about keys that have no fixed place.
#[derive(Clone, Copy)]
pub enum Search {
    /// They follow `word`, which is looked for from the argument `from` on, backwards if that is
    /// negative. `last` is 0 for one key and -1 for the rest, of which `limit` 2 takes the first half.
    Keyword {
        word: &'static str,
        from: i64,
        last: i64,
        limit: i64,
    },
    Unknown,
}

impl KeySpec {
    /// None if a number of keys is not valid. The command then fails before it touches one.
    #[inline]
    pub fn keys(self, args: Args<'_>) -> impl Iterator<Item = &[u8]> {
        let rest = args.skip(self.first);
        let (keys, step) = match self.extent {
            Extent::One => (rest.take(1), 1),
            Extent::Rest { step } => (rest, step),
            Extent::AllButLast => (rest.take(rest.len().saturating_sub(1)), 1),
            Extent::Found(_, find) => (find(args), 1),
            Extent::Counted => {
                let count =
                    rest.get(0).and_then(parse_integer).and_then(|count| count.try_into().ok());
                (rest.skip(1).take(count.filter(|&count| count < rest.len()).unwrap_or(0)), 1)
            }
        };
        keys.iter().step_by(step)
    }
}
