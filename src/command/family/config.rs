//! CONFIG.

use super::prelude::*;
use crate::{
    config::{SETTINGS, Setting},
    glob::Glob,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![Command::container("config").subcommands([
        Command::new("config|get", -3, get).with(Flags::ADMIN | SESSION)
            .about("<pattern> [<pattern> ...]", "Return the settings whose names match."),
        Command::new("config|set", -4, set).with(Flags::ADMIN | SESSION).scope(Scope::All)
            .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
            .about("<name> <value> [<name> <value> ...]", "Change all of these settings, or on an error none."),
        Command::help("config|help"),
    ])]
}

fn get(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let patterns: Vec<Glob> =
        args.skip(2).iter().map(|pattern| Glob::new(&pattern.to_ascii_lowercase())).collect();
    let found: Vec<(&str, &Setting)> = SETTINGS
        .iter()
        .flat_map(|setting| {
            [Some(setting.name), setting.alias]
                .into_iter()
                .flatten()
                .map(move |name| (name, setting))
        })
        .filter(|(name, _)| patterns.iter().any(|pattern| pattern.matches(name.as_bytes())))
        .collect();
    cx.reply.map(found.len());
    found
        .into_iter()
        .for_each(|(name, setting)| cx.reply.field(name).bulk(setting.get(&cx.client.config)));
    Ok(())
}

fn set(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let pairs = args.skip(2).pairs().ok_or(Error::Syntax)?;
    cx.change_settings(|config| {
        let mut changed = Vec::new();
        for (name, value) in pairs {
            let setting = Setting::find(name).ok_or_else(|| {
                Error::other(format!(
                    "Unknown option or number of arguments for CONFIG SET - '{}'",
                    echo(name)
                ))
            })?;
            let outcome = if changed.contains(&setting.name) {
                Err("duplicate parameter".to_owned())
            } else {
                setting.set(config, value)
            };
            outcome.map_err(|problem| {
                Error::other(format!(
                    "CONFIG SET failed (possibly related to argument '{}') - {problem}",
                    echo(name)
                ))
            })?;
            changed.push(setting.name);
        }
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}
