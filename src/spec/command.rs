//! What a command is. Dispatch, locking, rights, statistics and COMMAND all derive from this.

use super::{
    flags::{Categories, Flags},
    key_spec::{Extent, KeySpec, Usage},
    needs::Needs,
};
use crate::{config::Events, keyspace::Event, pubsub::Kind, resp::Args};

/// The stripes that are locked while a command runs.
#[derive(Clone, Copy)]
pub enum Scope {
    /// Those of its keys, if it has any.
    Keys,
    All,
    /// All for a request that passes the test, and otherwise those of its keys.
    AllIf(fn(Args<'_>) -> bool),
    /// None, as it reads published counts. All inside another command, which is to see no change.
    AllIfNested,
    /// That of the slot which this argument names.
    Slot(usize),
    /// Those of the keys that the client watches.
    Watched,
    /// The same, and those that the queued commands need.
    Transaction,
}

pub struct Spec {
    /// For a subcommand, `parent|child`.
    pub name: &'static str,
    /// The number of arguments with the name, or if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub key_specs: Vec<KeySpec>,
    /// Narrows the specs' usage, where that depends on the request.
    pub(super) usage_of: Option<fn(Args<'_>) -> Usage>,
    /// How many arguments, from the first on, are channels that the user needs the right to.
    pub channels: Option<(Kind, usize)>,
    pub scope: Scope,
    /// Whether it gives its reply as a scan, in slices.
    pub is_scan: bool,
    /// It follows from the flags.
    pub needs: Needs,
    /// What its changes to keys are announced as.
    pub event: Event,
    /// In a cluster, whether its keys must be this node's.
    pub is_routed: bool,
    /// Whether a subscriber may send it in RESP2.
    pub suits_subscribers: bool,
    /// Picks the arguments that SLOWLOG and MONITOR must not show.
    pub is_secret: fn(Args<'_>, usize) -> bool,
    /// Whether it counts as a use of its keys, for eviction.
    pub notes_use: bool,
    /// With short arguments it takes under a microsecond, whatever its key holds.
    pub is_brief: bool,
    /// Whether MULTI queues it.
    pub is_queued: bool,
    /// Advice to cluster clients.
    pub tips: &'static [&'static str],
    /// Its arguments and purpose, for HELP and COMMAND DOCS.
    pub help: (&'static str, &'static str),
    pub subcommands: Vec<Spec>,
    /// Its place in the table, subcommands included.
    pub index: usize,
    pub(super) categories: Categories,
    pub(super) has_own_event: bool,
}

impl Spec {
    pub fn new(name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            flags: Flags::empty(),
            key_specs: Vec::new(),
            usage_of: None,
            channels: None,
            scope: Scope::Keys,
            is_scan: false,
            needs: Needs::of(Flags::empty()),
            event: Event::new(Events::GENERIC, name),
            is_routed: true,
            suits_subscribers: false,
            is_secret: |_, _| false,
            notes_use: true,
            is_brief: false,
            is_queued: true,
            tips: &[],
            help: ("", ""),
            subcommands: Vec::new(),
            index: 0,
            categories: Categories::empty(),
            has_own_event: false,
        }
    }

    /// The name without its container's.
    pub fn own_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, child)| child)
    }

    /// Where a request's first key is, if it has one.
    #[inline]
    pub fn likely_key_index(&self) -> usize {
        match self.key_specs.first() {
            Some(KeySpec { first, extent: Extent::Counted, .. }) => first + 1,
            Some(KeySpec { first, .. }) => *first,
            None => 1,
        }
    }

    #[inline]
    pub fn is_exec(&self) -> bool {
        matches!(self.scope, Scope::Transaction)
    }

    /// With what the request does to each.
    pub fn keys_in<'a>(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], Usage)> {
        let usage = self.usage_of.map(|usage_of| usage_of(args));
        // With KEYS, MIGRATE's own place for a key is left empty.
        let lists_keys = self.name == "migrate" && self.key_specs[1].keys(args).next().is_some();
        self.key_specs.iter().skip(lists_keys.into()).flat_map(move |spec| {
            spec.keys(args).map(move |key| (key, usage.unwrap_or(spec.usage)))
        })
    }

    /// On its own, a scan of the keys takes its locks as it goes.
    pub fn spans_keyspace_if_nested(&self) -> bool {
        matches!(self.scope, Scope::AllIfNested) || (self.is_scan && self.key_specs.is_empty())
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&Self> {
        self.subcommands.iter().find(|child| name.eq_ignore_ascii_case(child.own_name().as_bytes()))
    }

    #[inline]
    pub fn accepts(&self, args: Args<'_>) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        args.len() == needed || (self.arity < 0 && args.len() > needed)
    }

    /// Those declared, and those that follow from the flags.
    pub fn categories(&self) -> Categories {
        let mut all = self.categories;
        all.set(Categories::WRITE, self.flags.contains(Flags::WRITE));
        all.set(
            Categories::READ,
            self.flags.contains(Flags::READONLY) && !all.contains(Categories::SCRIPTING),
        );
        all.set(Categories::PUBSUB, self.flags.contains(Flags::PUBSUB));
        all.set(Categories::BLOCKING, self.flags.contains(Flags::BLOCKING));
        all.insert(if self.flags.contains(Flags::FAST) {
            Categories::FAST
        } else {
            Categories::SLOW
        });
        if self.flags.contains(Flags::ADMIN) {
            all.insert(Categories::ADMIN | Categories::DANGEROUS);
        }
        all
    }
}
