//! A row of the command table. Dispatch, locking, statistics and COMMAND all derive from it.

use bitflags::bitflags;

use super::{
    Engine,
    admit::Needs,
    context::Context,
    effects::{self, Effect},
    error::Result,
    key_spec::{Extent, KeySpec, Search, Usage},
    steps::{Step, Steps},
    wait::Wait,
};
use crate::{
    cluster::ClusterQuery,
    config::Events,
    keyspace::{Conditions, Event},
    pubsub::Kind,
    resp::Args,
    scan::{Filter, Scan},
};

bitflags! {
    /// Redis's command flags, in the order that COMMAND lists them.
    #[derive(Clone, Copy)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
    }
}

/// Short names for the rows.
pub mod flags {
    use super::Flags;

    pub const FAST: Flags = Flags::FAST;
    /// The command may take more memory.
    pub const GROWS: Flags = Flags::DENYOOM;
    /// The command needs no data, so it can run whatever the state of the data.
    pub const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);
    /// The command concerns the connection, so it has no place in a script.
    pub const SESSION: Flags = ANY_TIME.union(Flags::NOSCRIPT);
}

bitflags! {
    /// Redis's ACL categories, in the order that COMMAND lists them.
    #[derive(Clone, Copy)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }
}

/// The shards that are locked while a command runs.
#[derive(Clone, Copy)]
pub enum Scope {
    /// Those of its keys, if it has any.
    Keys,
    All,
    /// All for a request that passes the test, and otherwise those of its keys.
    AllIf(fn(Args<'_>) -> bool),
    /// Those of the keys that the client watches.
    Watched,
    /// The same, and those that the queued commands need.
    Transaction,
}

pub type Run = fn(&mut Context<'_>, Args<'_>) -> Result;
pub type Plan = fn(&Context<'_>, Args<'_>) -> Result<Step>;
pub type StartScan = fn(&mut Context<'_>, Args<'_>) -> Result<Walk>;

#[derive(Clone, Copy)]
pub enum Handler {
    /// Does everything under the locks.
    Atomic(Run),
    /// Sets up a scan, which then runs in slices.
    Scan(StartScan, ScanReply),
    /// The command is nothing without a subcommand.
    Container,
    /// Lists the subcommands of the same container.
    Help,
}

#[derive(Clone, Copy)]
pub enum ScanReply {
    WithCursor,
    /// The cursor has a `{tag}` of its slot, as Valkey's CLUSTERSCAN has.
    WithTaggedCursor,
    ValuesOnly,
    CursorAndCount,
    /// The first key, or null.
    OneKey,
}

pub struct Walk {
    pub source: Source,
    /// The page's keys are to be deleted, if they still pass this.
    pub deleting: Option<Filter>,
}

pub enum Source {
    Local(Box<Scan>),
    Cluster(ClusterQuery),
    /// The first of these that finds a key, however long that takes.
    FirstOf(Vec<Scan>),
}

pub struct Command {
    /// For a subcommand, `parent|child`.
    pub name: &'static str,
    /// The number of arguments with the name, or if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub key_specs: Vec<KeySpec>,
    /// Narrows the specs' usage, where that depends on the request.
    usage_of: Option<fn(Args<'_>) -> Usage>,
    /// How many arguments, from the first on, are channels that the user needs the right to.
    pub channels: Option<(Kind, usize)>,
    pub scope: Scope,
    pub handler: Handler,
    /// For a command that is one [`Step`].
    pub plan: Option<Plan>,
    /// It follows from the flags.
    pub needs: Needs,
    /// Takes the place of `needs`, where those depend on the request.
    pub needs_of: Option<fn(&Engine, Args<'_>) -> Needs>,
    /// What its changes to keys are announced as.
    pub event: Event,
    /// In a cluster, whether its keys must be this node's.
    pub is_routed: bool,
    /// Whether a subscriber may send it in RESP2.
    pub suits_subscribers: bool,
    /// Picks the arguments that SLOWLOG and MONITOR must not show.
    pub is_secret: fn(Args<'_>, usize) -> bool,
    /// What the journal gets if the command changes a key and records nothing itself.
    pub effect: Effect,
    /// Whether it counts as a use of its keys, for eviction.
    pub notes_use: bool,
    /// Whether MULTI queues it.
    pub is_queued: bool,
    /// Advice to cluster clients.
    pub tips: &'static [&'static str],
    /// Its arguments and purpose, for HELP and COMMAND DOCS.
    pub help: (&'static str, &'static str),
    pub subcommands: Vec<Command>,
    /// Its place in the table, subcommands included.
    pub index: usize,
    categories: Categories,
    has_own_event: bool,
}

impl Command {
    pub fn new(name: &'static str, arity: i32, run: Run) -> Self {
        Self::handled_by(name, arity, Handler::Atomic(run))
    }

    pub fn read(name: &'static str, arity: i32, run: Run) -> Self {
        Self::new(name, arity, run).with(Flags::READONLY)
    }

    pub fn write(name: &'static str, arity: i32, run: Run) -> Self {
        Self::new(name, arity, run).with(Flags::WRITE)
    }

    pub fn planned(name: &'static str, arity: i32, plan: Plan) -> Self {
        let run: Run = |cx, args| {
            let step = cx.command.plan.expect("the row is made here")(cx, args)?;
            cx.wait_for(Wait::Steps(Steps::One(step)))
        };
        Self { plan: Some(plan), ..Self::new(name, arity, run) }
    }

    pub fn scan(name: &'static str, arity: i32, start: StartScan, reply: ScanReply) -> Self {
        Self::handled_by(name, arity, Handler::Scan(start, reply)).with(Flags::READONLY).peeks()
    }

    pub fn deleting_scan(name: &'static str, arity: i32, start: StartScan) -> Self {
        let handler = Handler::Scan(start, ScanReply::CursorAndCount);
        Self::handled_by(name, arity, handler).with(Flags::WRITE).peeks()
    }

    pub fn container(name: &'static str) -> Self {
        Self::handled_by(name, -2, Handler::Container)
    }

    pub fn help(name: &'static str) -> Self {
        Self::handled_by(name, 2, Handler::Help).with(flags::ANY_TIME).about("", "Show this list.")
    }

    fn handled_by(name: &'static str, arity: i32, handler: Handler) -> Self {
        Self {
            name,
            arity,
            flags: Flags::empty(),
            key_specs: Vec::new(),
            usage_of: None,
            channels: None,
            scope: Scope::Keys,
            handler,
            plan: None,
            needs: Needs::of(Flags::empty()),
            needs_of: None,
            event: Event::new(Events::GENERIC, name),
            is_routed: true,
            suits_subscribers: false,
            is_secret: |_, _| false,
            effect: effects::verbatim,
            notes_use: true,
            is_queued: true,
            tips: &[],
            help: ("", ""),
            subcommands: Vec::new(),
            index: 0,
            categories: Categories::empty(),
            has_own_event: false,
        }
    }

    pub fn with(self, flags: Flags) -> Self {
        let flags = self.flags | flags;
        Self { flags, needs: Needs::of(flags), ..self }
    }

    /// Though no write, it may add to the journal. This comes after the flags.
    pub fn may_replicate(self) -> Self {
        self.hindered_by(Conditions::HOLDING_WRITES)
    }

    /// It cannot run under these either. This comes after the flags.
    pub fn hindered_by(self, conditions: Conditions) -> Self {
        let obstacles = self.needs.obstacles | conditions;
        Self { needs: Needs { obstacles, ..self.needs }, ..self }
    }

    pub fn needs_of(self, needs_of: fn(&Engine, Args<'_>) -> Needs) -> Self {
        Self { needs_of: Some(needs_of), ..self }
    }

    /// The default is its own name, in the class of its category.
    pub fn event(self, class: Events, name: &'static str) -> Self {
        Self { event: Event::new(class, name), has_own_event: true, ..self }
    }

    pub fn unrouted(self) -> Self {
        Self { is_routed: false, ..self }
    }

    pub fn for_subscribers(self) -> Self {
        Self { suits_subscribers: true, ..self }
    }

    pub fn secrets(self, is_secret: fn(Args<'_>, usize) -> bool) -> Self {
        Self { is_secret, ..self }
    }

    pub fn category(self, categories: Categories) -> Self {
        let classes = [
            (Categories::STRING | Categories::BITMAP | Categories::HYPERLOGLOG, Events::STRING),
            (Categories::LIST, Events::LIST),
            (Categories::SET, Events::SET),
            (Categories::HASH, Events::HASH),
            (Categories::SORTEDSET | Categories::GEO, Events::SORTED_SET),
            (Categories::STREAM, Events::STREAM),
        ];
        let class = classes.iter().find(|(of, _)| of.intersects(categories) && !self.has_own_event);
        let event = class.map_or(self.event, |&(_, class)| Event::new(class, self.name));
        Self { categories: self.categories | categories, event, ..self }
    }

    pub fn key(self, index: usize, usage: Usage) -> Self {
        self.spec(index, Extent::One, usage)
    }

    /// Every argument from `first` on is a key.
    pub fn keys(self, first: usize, usage: Usage) -> Self {
        self.spec(first, Extent::Rest { step: 1 }, usage)
    }

    pub fn keys_with_values(self, first: usize, usage: Usage) -> Self {
        self.spec(first, Extent::Rest { step: 2 }, usage)
    }

    pub fn counted_keys(self, count_index: usize, usage: Usage) -> Self {
        self.spec(count_index, Extent::Counted, usage).with(Flags::MOVABLEKEYS)
    }

    pub fn keys_before_timeout(self, first: usize, usage: Usage) -> Self {
        self.spec(first, Extent::AllButLast, usage)
    }

    /// `find` must agree with the handler on every request.
    pub fn found_keys(self, search: Search, find: fn(Args<'_>) -> Args<'_>, usage: Usage) -> Self {
        self.spec(0, Extent::Found(search, find), usage).with(Flags::MOVABLEKEYS)
    }

    fn spec(mut self, first: usize, extent: Extent, usage: Usage) -> Self {
        self.key_specs.push(KeySpec { first, extent, usage });
        self
    }

    pub fn usage_of(self, usage_of: fn(Args<'_>) -> Usage) -> Self {
        Self { usage_of: Some(usage_of), ..self }
    }

    pub fn channels(self, kind: Kind, count: usize) -> Self {
        Self { channels: Some((kind, count)), ..self }
    }

    pub fn scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    pub fn effect(self, effect: Effect) -> Self {
        Self { effect, ..self }
    }

    /// It does not count as a use of its keys.
    pub fn peeks(self) -> Self {
        Self { notes_use: false, ..self }
    }

    pub fn never_queued(self) -> Self {
        Self { is_queued: false, ..self }
    }

    pub fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    pub fn about(self, arguments: &'static str, purpose: &'static str) -> Self {
        Self { help: (arguments, purpose), ..self }
    }

    pub fn subcommands(self, subcommands: impl IntoIterator<Item = Self>) -> Self {
        Self { subcommands: subcommands.into_iter().collect(), ..self }
    }

    /// The name without its container's.
    pub fn own_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, child)| child)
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

    pub fn is_scan(&self) -> bool {
        matches!(self.handler, Handler::Scan(..))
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

/// Puts a family's rows in their category.
pub fn in_category(category: Categories, rows: impl IntoIterator<Item = Command>) -> Vec<Command> {
    rows.into_iter().map(|row| row.category(category)).collect()
}
