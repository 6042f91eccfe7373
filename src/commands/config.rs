//! CONFIG.

use std::io::Write;

use super::{info, prelude::*};
use crate::{
    acl::{User, write_users},
    config::{Config, SETTINGS, Setting},
    engine::Wait,
    glob::Glob,
    persistence::files,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let everywhere = &["request_policy:all_nodes", "response_policy:all_succeeded"];
    vec![Command::container("config").about("", "Read and change settings.").subcommands([
        Command::new("config|get", -3, get).with(Flags::ADMIN | SESSION)
            .about("<pattern> [<pattern> ...]", "Return the settings whose names match."),
        Command::new("config|set", -4, set).with(Flags::ADMIN | SESSION).scope(Scope::All)
            .tips(everywhere).secrets(|args, index| index >= 3 && Setting::find(&args[index - 1]).is_some_and(|it| it.is_secret))
            .about("<name> <value> [<name> <value> ...]", "Change all of these settings, or on an error none."),
        Command::new("config|rewrite", 2, rewrite).with(Flags::ADMIN | SESSION).tips(everywhere)
            .about("", "Put the settings that have changed into the configuration file."),
        Command::new("config|resetstat", 2, info::reset_counters).with(Flags::ADMIN | SESSION).scope(Scope::All).tips(everywhere)
            .about("", "Start INFO's counters again from 0."),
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
    let may_move_files =
        cx.client.config.access.protected_settings.covers(cx.client.presence.address.ip());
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
            } else if setting.is_protected() && !may_move_files {
                Err("can't set protected config".to_owned())
            } else {
                setting.set(config, value).and_then(|()| check_can_take_effect(setting, config))
            };
            outcome.map_err(|problem| {
                Error::other(format!(
                    "CONFIG SET failed (possibly related to argument '{}') - {problem}",
                    echo(name)
                ))
            })?;
            if setting.is_fixed() && !value.eq_ignore_ascii_case(&setting.get(config)) {
                tracing::warn!(
                    "ignoring a setting that Keysweep does not support: {}",
                    setting.name
                );
            }
            changed.push(setting.name);
        }
        if changed.iter().any(|name| name.starts_with("tls-")) {
            config.load_tls().map_err(|problem| {
                Error::other(format!(
                    "CONFIG SET failed - Unable to update TLS configuration: {problem}"
                ))
            })?;
        }
        if let Some(set_level) =
            config.set_log_level.as_ref().filter(|_| changed.contains(&"loglevel"))
        {
            set_level(config.log_level);
        }
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}

/// Of a setting that has just been changed in `config`.
fn check_can_take_effect(setting: &Setting, config: &Config) -> std::result::Result<(), String> {
    match setting.name {
        "maxclients" => config.check_max_clients(),
        "loglevel" if config.set_log_level.is_none() => {
            Err("the program that embeds the server decides what is logged".to_owned())
        }
        _ => Ok(()),
    }
}

fn rewrite(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let path = cx.client.config.file.clone();
    let path = path.ok_or_else(|| Error::other("The server is running without a config file"))?;
    let (settings, acl) = (cx.engine.settings.clone(), cx.engine.acl.clone());
    write_file(cx, move || {
        let (_turn, path) = (files::TURN_TO_REWRITE.lock(), path.canonicalize().unwrap_or(path));
        let (config, mut users) = (settings.current(), acl.all());
        let implied = User::almighty(acl.catalog, &config.password).words();
        users.retain(|user| config.acl_path().is_none() && user.words() != implied);
        let text = config.rewritten(&path, &write_users(&users)).map_err(std::io::Error::other);
        let written = text.and_then(|text| files::replace(&path, |mut file| file.write_all(&text)));
        written.map_err(|error| format!("Rewriting config file: {error}"))
    })
}

/// Replies with the outcome of `write`. A transaction cannot wait, so there it runs at once, with the
/// transaction's stripes held. Sentinel relies on that, to change a role and record it in one step.
pub fn write_file(
    cx: &mut Context<'_>,
    write: impl FnOnce() -> std::result::Result<(), String> + Send + 'static,
) -> Result {
    if !cx.is_nested() {
        return cx.wait_for(Wait::on_a_thread(write));
    }
    write().map(|()| cx.reply.ok()).map_err(Error::other)
}
