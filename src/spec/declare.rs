//! The words in which a family declares a command.

use super::{
    command::{Scope, Spec},
    flags::{Categories, Flags},
    key_spec::{Extent, KeySpec, Search, Usage},
    needs::Needs,
};
use crate::{
    config::Events,
    keyspace::{Conditions, Event},
    pubsub::Kind,
    resp::Args,
};

/// The categories whose commands announce their changes in a class of their own.
const EVENT_CLASSES: [(Categories, Events); 6] = [
    (Categories::STRING.union(Categories::BITMAP).union(Categories::HYPERLOGLOG), Events::STRING),
    (Categories::LIST, Events::LIST),
    (Categories::SET, Events::SET),
    (Categories::HASH, Events::HASH),
    (Categories::SORTEDSET.union(Categories::GEO), Events::SORTED_SET),
    (Categories::STREAM, Events::STREAM),
];

/// For whatever holds a [`Spec`] that is being built.
pub trait Declare: Sized {
    fn edit(self, change: impl FnOnce(&mut Spec)) -> Self;

    fn with(self, flags: Flags) -> Self {
        self.edit(|it| {
            it.flags |= flags;
            it.needs = Needs::of(it.flags);
        })
    }

    /// Though no write, it may add to the journal. This comes after the flags.
    fn may_replicate(self) -> Self {
        self.hindered_by(Conditions::HOLDING_WRITES)
    }

    /// It cannot run under these either. This comes after the flags.
    fn hindered_by(self, conditions: Conditions) -> Self {
        self.edit(|it| it.needs.obstacles |= conditions)
    }

    /// The default is its own name, in the class of its category.
    fn event(self, class: Events, name: &'static str) -> Self {
        self.edit(|it| (it.event, it.has_own_event) = (Event::new(class, name), true))
    }

    fn unrouted(self) -> Self {
        self.edit(|it| it.is_routed = false)
    }

    fn for_subscribers(self) -> Self {
        self.edit(|it| it.suits_subscribers = true)
    }

    fn secrets(self, is_secret: fn(Args<'_>, usize) -> bool) -> Self {
        self.edit(|it| it.is_secret = is_secret)
    }

    fn category(self, categories: Categories) -> Self {
        let class = EVENT_CLASSES.iter().find(|(of, _)| of.intersects(categories));
        self.edit(|it| {
            it.categories |= categories;
            if let Some(&(_, class)) = class.filter(|_| !it.has_own_event) {
                it.event = Event::new(class, it.name);
            }
        })
    }

    fn key(self, index: usize, usage: Usage) -> Self {
        add_keys(self, index, Extent::One, usage)
    }

    /// Every argument from `first` on is a key.
    fn keys(self, first: usize, usage: Usage) -> Self {
        add_keys(self, first, Extent::Rest { step: 1 }, usage)
    }

    fn keys_with_values(self, first: usize, usage: Usage) -> Self {
        add_keys(self, first, Extent::Rest { step: 2 }, usage)
    }

    fn counted_keys(self, count_index: usize, usage: Usage) -> Self {
        add_keys(self, count_index, Extent::Counted, usage).with(Flags::MOVABLEKEYS)
    }

    fn keys_before_timeout(self, first: usize, usage: Usage) -> Self {
        add_keys(self, first, Extent::AllButLast, usage)
    }

    /// `find` must agree with the handler on every request.
    fn found_keys(self, search: Search, find: fn(Args<'_>) -> Args<'_>, usage: Usage) -> Self {
        add_keys(self, 0, Extent::Found(search, find), usage).with(Flags::MOVABLEKEYS)
    }

    fn usage_of(self, usage_of: fn(Args<'_>) -> Usage) -> Self {
        self.edit(|it| it.usage_of = Some(usage_of))
    }

    fn channels(self, kind: Kind, count: usize) -> Self {
        self.edit(|it| it.channels = Some((kind, count)))
    }

    fn scope(self, scope: Scope) -> Self {
        self.edit(|it| it.scope = scope)
    }

    fn brief(self) -> Self {
        self.edit(|it| it.is_brief = true)
    }

    /// It does not count as a use of its keys.
    fn peeks(self) -> Self {
        self.edit(|it| it.notes_use = false)
    }

    fn never_queued(self) -> Self {
        self.edit(|it| it.is_queued = false)
    }

    fn tips(self, tips: &'static [&'static str]) -> Self {
        self.edit(|it| it.tips = tips)
    }

    fn about(self, arguments: &'static str, purpose: &'static str) -> Self {
        self.edit(|it| it.help = (arguments, purpose))
    }
}

fn add_keys<T: Declare>(row: T, first: usize, extent: Extent, usage: Usage) -> T {
    row.edit(|it| it.key_specs.push(KeySpec { first, extent, usage }))
}
