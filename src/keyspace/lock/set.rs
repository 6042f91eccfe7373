//! Which locks are meant.

use crate::keyspace::layout::{STRIPES, StripeIndex};

const WORD_BITS: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockId {
    Token,
    Stripe(StripeIndex),
}

impl LockId {
    pub const COUNT: usize = STRIPES + 1;

    #[inline]
    pub fn index(self) -> usize {
        match self {
            Self::Stripe(stripe) => stripe.get(),
            Self::Token => STRIPES,
        }
    }
}

/// Some stripes, and perhaps the script token.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct LockSet {
    stripes: [u64; STRIPES / WORD_BITS],
    token: bool,
}

impl LockSet {
    pub const NONE: Self = Self { stripes: [0; _], token: false };
    pub const TOKEN: Self = Self { token: true, ..Self::NONE };
    /// With the token, so that no script is running, not even one that has touched no key yet.
    pub const ALL: Self = Self { stripes: [u64::MAX; _], token: true };

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self {
            stripes: std::array::from_fn(|word| self.stripes[word] | other.stripes[word]),
            token: self.token | other.token,
        }
    }

    /// Itself, or one stripe if it is empty: enough to keep out whoever needs them all.
    pub fn at_least_one(self) -> Self {
        if self == Self::NONE { StripeIndex::FIRST.into() } else { self }
    }

    #[inline]
    pub(super) fn count_stripes(self) -> usize {
        self.stripes.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn has_token(self) -> bool {
        self.token
    }

    pub(super) fn contains(self, id: LockId) -> bool {
        self.union([id].into_iter().collect()) == self
    }

    /// In the order of locking: the token, and then the stripes in ascending order.
    #[inline]
    pub(super) fn iter(self) -> impl Iterator<Item = LockId> {
        let (Self { mut stripes, mut token }, mut word) = (self, 0);
        std::iter::from_fn(move || {
            if std::mem::take(&mut token) {
                return Some(LockId::Token);
            }
            while *stripes.get(word)? == 0 {
                word += 1;
            }
            let index = word * WORD_BITS + stripes[word].trailing_zeros() as usize;
            stripes[word] &= stripes[word] - 1;
            Some(LockId::Stripe(StripeIndex(index as u8)))
        })
    }
}

impl From<StripeIndex> for LockSet {
    #[inline]
    fn from(stripe: StripeIndex) -> Self {
        [stripe].into_iter().collect()
    }
}

impl FromIterator<StripeIndex> for LockSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = StripeIndex>>(stripes: I) -> Self {
        stripes.into_iter().map(LockId::Stripe).collect()
    }
}

impl FromIterator<LockId> for LockSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = LockId>>(ids: I) -> Self {
        ids.into_iter().fold(Self::NONE, |mut set, id| {
            match id {
                LockId::Token => set.token = true,
                LockId::Stripe(it) => {
                    set.stripes[it.get() / WORD_BITS] |= 1 << (it.get() % WORD_BITS)
                }
            }
            set
        })
    }
}
