//! One set of rights: to commands, keys and channels. A request needs all of its rights from one.

use std::sync::Arc;

use bitflags::bitflags;

use crate::{
    config::Config,
    glob::Glob,
    pubsub::Kind,
    resp::Args,
    spec::{Catalog, Categories, Flags, Spec, Usage, echo},
};

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Rights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl Rights {
    fn needed_for(usage: Usage) -> Self {
        let mut rights = Self::empty();
        rights.set(Self::READ, usage.contains(Usage::ACCESS));
        rights.set(Self::WRITE, usage.intersects(Usage::INSERT | Usage::UPDATE | Usage::DELETE));
        rights
    }
}

/// Of several selectors' refusals, the greatest is told.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Command,
    Key,
    Password,
    Channel,
}

impl Reason {
    pub const ALL: [Self; 4] = [Self::Password, Self::Command, Self::Key, Self::Channel];

    pub fn name(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::Key => "key",
            Self::Password => "auth",
            Self::Channel => "channel",
        }
    }
}

pub struct Denial<'a> {
    pub reason: Reason,
    /// The name of the command, the key or the channel.
    pub object: &'a [u8],
}

impl Denial<'_> {
    pub fn brief(&self, user: &str) -> String {
        match self.reason {
            Reason::Command => self.in_full(user),
            reason => format!("No permissions to access a {}", reason.name()),
        }
    }

    pub fn in_full(&self, user: &str) -> String {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let (object, noun) = (echo(self.object), self.reason.name());
        format!("User {user} has no permissions to {verb} the '{object}' {noun}")
    }
}

#[derive(Clone)]
struct Pattern {
    text: Vec<u8>,
    glob: Arc<Glob>,
    rights: Rights,
}

/// The keys, or the channels.
#[derive(Clone, Default)]
struct Names {
    has_all: bool,
    patterns: Vec<Pattern>,
}

impl Names {
    const ALL: Self = Self { has_all: true, patterns: Vec::new() };

    /// `if_all` is the error for a pattern that could add nothing.
    fn add(
        &mut self,
        text: &[u8],
        rights: Rights,
        if_all: &'static str,
    ) -> Result<(), &'static str> {
        if self.has_all {
            return Err(if_all);
        }
        if text.iter().any(|&byte| byte.is_ascii_whitespace() || [0, 0x0b].contains(&byte)) {
            return Err(SYNTAX);
        }
        match self.patterns.iter_mut().find(|pattern| pattern.text == text) {
            Some(pattern) => pattern.rights |= rights,
            None => self.patterns.push(Pattern {
                text: text.into(),
                glob: Glob::new(text).into(),
                rights,
            }),
        }
        Ok(())
    }

    fn granting(&self, rights: Rights) -> impl Iterator<Item = &Pattern> {
        self.patterns.iter().filter(move |pattern| pattern.rights.contains(rights))
    }

    fn cover(&self, name: &[u8], rights: Rights) -> bool {
        self.has_all || self.granting(rights).any(|pattern| pattern.glob.matches(name))
    }

    /// `sign` is what a rule for one starts with.
    fn rules(&self, sign: u8) -> Vec<Vec<u8>> {
        let rule = |pattern: &Pattern| {
            let prefix: &[u8] = match pattern.rights {
                Rights::READ => b"%R",
                Rights::WRITE => b"%W",
                _ => b"",
            };
            [prefix, &[sign], &pattern.text].concat()
        };
        if self.has_all { vec![vec![sign, b'*']] } else { self.patterns.iter().map(rule).collect() }
    }
}

/// What rules are read against.
#[derive(Clone, Copy)]
pub struct Defaults {
    pub catalog: &'static Catalog,
    /// Whether a new selector has the right to every channel.
    pub has_all_channels: bool,
}

impl Defaults {
    pub fn new(catalog: &'static Catalog, config: &Config) -> Self {
        Self { catalog, has_all_channels: config.access.grants_all_channels }
    }
}

#[derive(Clone)]
pub struct Selector {
    catalog: &'static Catalog,
    /// By the index of the row.
    commands: Vec<bool>,
    /// Commands that are allowed only with a certain first argument, as in `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// The rules that led to those two, from `+@all` or `-@all` on.
    command_rules: Vec<Vec<u8>>,
    keys: Names,
    channels: Names,
}

impl Selector {
    pub fn new(Defaults { catalog, has_all_channels }: Defaults) -> Self {
        Self {
            catalog,
            commands: vec![false; catalog.rows().count()],
            first_arguments: Vec::new(),
            command_rules: vec![b"-@all".into()],
            keys: Names::default(),
            channels: Names { has_all: has_all_channels, patterns: Vec::new() },
        }
    }

    /// One with no rights.
    pub fn blank(&self) -> Self {
        Self::new(Defaults { catalog: self.catalog, has_all_channels: false })
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not \
            valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns";
        const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not \
            valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels";

        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = Names::ALL,
            b"resetkeys" => self.keys = Names::default(),
            b"allchannels" | b"&*" => self.channels = Names::ALL,
            b"resetchannels" => self.channels = Names::default(),
            b"allcommands" => self.change_commands(b"+@all")?,
            b"nocommands" => self.change_commands(b"-@all")?,
            [b'&', ..] => self.channels.add(&rule[1..], Rights::all(), AFTER_ALL_CHANNELS)?,
            [b'~', ..] => self.keys.add(&rule[1..], Rights::all(), AFTER_ALL_KEYS)?,
            [b'%', rest @ ..] => {
                let letters = rest.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?;
                let rights = match &rest[..letters] {
                    b"r" => Rights::READ,
                    b"w" => Rights::WRITE,
                    b"rw" | b"wr" => Rights::all(),
                    _ => return Err(SYNTAX),
                };
                self.keys.add(&rule[letters + 2..], rights, AFTER_ALL_KEYS)?;
            }
            rule @ [b'+' | b'-', ..] => self.change_commands(rule)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    /// `rule` is in lower case, and has its sign.
    fn change_commands(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let (allows, name) = (rule[0] == b'+', &rule[1..]);
        let rows: Vec<&Spec> = if name == b"@all" {
            self.command_rules.clear();
            self.catalog.rows().collect()
        } else if let Some(name) = name.strip_prefix(b"@") {
            let category = Categories::named(name).ok_or(UNKNOWN)?;
            self.catalog.rows().filter(|row| row.categories().contains(category)).collect()
        } else if let Some(row) = self.catalog.row_named(name) {
            std::iter::once(row).chain(&row.subcommands).collect()
        } else {
            self.allow_first_argument(name, allows)?;
            Vec::new()
        };
        for row in rows {
            self.commands[row.index] = allows;
            self.first_arguments.retain(|(index, _)| *index != row.index);
        }
        let is_overridden = |earlier: &Vec<u8>| {
            earlier[1..].strip_prefix(name).is_some_and(|rest| matches!(rest, [] | [b'|', ..]))
        };
        self.command_rules.retain(|earlier| !is_overridden(earlier));
        self.command_rules.push(rule.into());
        Ok(())
    }

    fn allow_first_argument(&mut self, name: &[u8], allows: bool) -> Result<(), &'static str> {
        let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allows).ok_or(UNKNOWN)?;
        let row = self.catalog.row_named(&name[..bar]).filter(|row| row.subcommands.is_empty());
        let (row, argument) = (row.ok_or(UNKNOWN)?, &name[bar + 1..]);
        if row.name.contains('|') {
            return Err("Allowing first-arg of a subcommand is not supported");
        }
        if argument.is_empty() || !argument.iter().all(u8::is_ascii_graphic) {
            return Err(SYNTAX);
        }
        self.first_arguments.push((row.index, argument.into()));
        Ok(())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.has_all && self.channels.has_all && !self.commands.contains(&false)
    }

    pub fn check<'a>(&self, command: &'static Spec, args: Args<'a>) -> Result<(), Denial<'a>> {
        let is_allowed_first = |(index, allowed): &(usize, Vec<u8>)| {
            *index == command.index
                && args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(allowed))
        };
        if !self.commands[command.index]
            && !command.flags.contains(Flags::NO_AUTH)
            && !self.first_arguments.iter().any(is_allowed_first)
        {
            return Err(Denial { reason: Reason::Command, object: command.name.as_bytes() });
        }
        for (key, usage) in command.keys_in(args) {
            if !usage.contains(Usage::NOT_KEY) && !self.keys.cover(key, Rights::needed_for(usage)) {
                return Err(Denial { reason: Reason::Key, object: key });
            }
        }
        let Some((kind, count)) = command.channels else { return Ok(()) };
        let barred = args.skip(1).take(count).iter().find(|name| !self.has_channel(kind, name));
        barred.map_or(Ok(()), |object| Err(Denial { reason: Reason::Channel, object }))
    }

    /// A pattern must be one of the selector's own, to the letter.
    pub fn has_channel(&self, kind: Kind, name: &[u8]) -> bool {
        let Names { has_all, patterns } = &self.channels;
        match kind {
            Kind::Pattern => *has_all || patterns.iter().any(|pattern| pattern.text == name),
            _ => self.channels.cover(name, Rights::empty()),
        }
    }

    /// The patterns that grant `rights`, or `None` if every key has them.
    pub fn key_patterns(&self, rights: Rights) -> Option<Vec<Vec<u8>>> {
        let patterns: Vec<_> = self.keys.granting(rights).map(|it| it.text.clone()).collect();
        (!self.keys.has_all && !patterns.iter().any(|text| text == b"*")).then_some(patterns)
    }

    /// The rules for commands, keys and channels, under the names that ACL GETUSER gives them.
    pub fn parts(&self) -> [(&'static str, Vec<Vec<u8>>); 3] {
        [
            ("commands", self.command_rules.clone()),
            ("keys", self.keys.rules(b'~')),
            ("channels", self.channels.rules(b'&')),
        ]
    }

    /// The rules that make it, whatever the default for channels.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let [(_, commands), (_, keys), (_, channels)] = self.parts();
        let reset = (!self.channels.has_all).then(|| b"resetchannels".to_vec());
        keys.into_iter().chain(reset).chain(channels).chain(commands).collect()
    }
}
