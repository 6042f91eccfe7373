//! Finding a command by its name.

use std::{collections::HashMap, fmt::Write};

use foldhash::fast::FixedState;

use super::{
    command::Spec,
    error::{Error, MAX_ECHO_BYTES, Result, echo},
    options::Keyword,
};
use crate::resp::Args;

pub struct Catalog {
    commands: Vec<Spec>,
    /// By [`packed`] name.
    by_short_name: HashMap<u64, usize, FixedState>,
    /// By name in upper case.
    by_name: HashMap<Box<[u8]>, usize, FixedState>,
}

impl Catalog {
    /// Numbers each command, and then its subcommands.
    pub fn new(mut commands: Vec<Spec>) -> Self {
        let mut indexes = 0..;
        let mut number = |command: &mut Spec| command.index = indexes.next().unwrap_or_default();
        for command in &mut commands {
            number(command);
            command.subcommands.iter_mut().for_each(&mut number);
        }
        let names =
            commands.iter().map(|command| command.name.to_ascii_uppercase().into_bytes().into());
        let short =
            commands.iter().zip(0..).filter_map(|(it, at)| Some((packed(it.name.as_bytes())?, at)));
        Self { by_short_name: short.collect(), by_name: names.zip(0..).collect(), commands }
    }

    /// Without the subcommands.
    pub fn commands(&self) -> &[Spec] {
        &self.commands
    }

    /// With the subcommands, in order of index.
    pub fn rows(&self) -> impl Iterator<Item = &Spec> {
        self.commands
            .iter()
            .flat_map(|command| std::iter::once(command).chain(&command.subcommands))
    }

    #[inline]
    fn named(&self, name: &[u8]) -> Option<&Spec> {
        let at = match packed(name) {
            Some(packed) => self.by_short_name.get(&packed),
            None => self.by_name.get(&*Keyword::new(name)),
        };
        at.map(|&at| &self.commands[at])
    }

    /// A subcommand is `parent|child`.
    pub fn row_named(&self, name: &[u8]) -> Option<&Spec> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let command = self.named(parts.next()?)?;
        parts.next().map_or(Some(command), |child| command.subcommand(child))
    }

    /// The command or subcommand that a request names. `args` is not empty.
    #[inline]
    pub fn resolve(&self, args: Args<'_>) -> Result<&Spec> {
        let command = self.named(&args[0]).ok_or_else(|| unknown_command(args))?;
        match args.get(1).filter(|_| !command.subcommands.is_empty()) {
            None => Ok(command),
            Some(name) => command.subcommand(name).ok_or_else(|| {
                let parent = command.name.to_uppercase();
                Error::other(format!("unknown subcommand '{}'. Try {parent} HELP.", echo(name)))
            }),
        }
    }
}

/// A name of up to seven bytes, in any case, as one number.
#[inline]
fn packed(name: &[u8]) -> Option<u64> {
    (name.len() < 8).then(|| {
        name.iter().fold(1, |packed, byte| packed << 8 | u64::from(byte.to_ascii_uppercase()))
    })
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    let mut shown = String::new();
    for arg in args.skip(1).iter() {
        let Some(room) = MAX_ECHO_BYTES.checked_sub(shown.len()).filter(|&room| room > 0) else {
            break;
        };
        let _ = write!(shown, "'{}' ", echo(&arg[..arg.len().min(room)]));
    }
    Error::other(format!("unknown command '{}', with args beginning with: {shown}", echo(&args[0])))
}
