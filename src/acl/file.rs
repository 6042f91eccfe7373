//! Users as lines of a file: the `aclfile`, or the configuration.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    selector::Defaults,
    user::{BadRule, DEFAULT_USER, User},
};
use crate::{
    config::{Config, ConfigError, Directive},
    resp::write_quoted,
    spec::Catalog,
};

/// By name. The default user is always among them.
pub type Users = BTreeMap<Arc<str>, Arc<User>>;

/// With no line for the default user, that one has `requirepass` and every right.
pub fn read_users(catalog: &'static Catalog, config: &Config) -> Result<Users, ConfigError> {
    let mut users = Users::new();
    for line in config.user_lines()? {
        let user = parse(&line, Defaults::new(catalog, config))?;
        if users.insert(user.name.clone(), user.into()).is_some() {
            return Err(line.origin.error("the user has a line already"));
        }
    }
    if users.contains_key(DEFAULT_USER) && !config.password.is_empty() {
        tracing::warn!("ignoring 'requirepass', since the default user has a line of its own");
    }
    users
        .entry(DEFAULT_USER.into())
        .or_insert_with(|| User::almighty(catalog, &config.password).into());
    Ok(users)
}

fn parse(line: &Directive, defaults: Defaults) -> Result<User, ConfigError> {
    let (name, rules) =
        line.values.split_first().ok_or_else(|| line.origin.error("a name is missing"))?;
    let user = User::new(name, defaults).map_err(|problem| line.origin.error(problem))?;
    user.changed(rules.iter().map(Vec::as_slice), defaults).map_err(|BadRule { rule, problem }| {
        // Any other word may be a password, or a part of one.
        let is_shown = rule.first().is_some_and(|first| b"+-~%&(".contains(first));
        let shown = if is_shown { format!(" '{}'", rule.escape_ascii()) } else { String::new() };
        line.origin.error(format!("bad rule{shown}: {problem}"))
    })
}

pub fn write_users(users: &[Arc<User>]) -> String {
    let mut text = String::new();
    for user in users {
        for word in user.words() {
            let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'".contains(byte);
            // Redis reads a selector only without quotes, and they are needed only for a `)` inside.
            let is_plain_selector = word.split(|&byte| byte == b' ').flatten().all(is_plain)
                && !word.windows(2).any(|pair| pair == b") ");
            if !word.is_empty() && is_plain_selector {
                text.push_str(&String::from_utf8_lossy(&word));
            } else {
                write_quoted(&mut text, &word);
            }
            text.push(' ');
        }
        text.pop();
        text.push('\n');
    }
    text
}
