//! A row of the table of settings.

use super::Config;
use crate::resp::write_quoted;

type Getter = fn(&Config) -> Vec<u8>;
type Setter = fn(&mut Config, &[u8]) -> Result<(), String>;

#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    /// Its name in older versions of Redis, or in Valkey.
    pub alias: Option<&'static str>,
    pub summary: &'static str,
    pub is_secret: bool,
    pub(super) takes_several_words: bool,
    kind: Kind,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// CONFIG SET can change it.
    Live(Getter, Setter),
    /// The same, and at start-up each line adds to those before it. An empty one starts afresh.
    Accumulating(Getter, Setter),
    /// It says where files are written, so only some clients may change it.
    Protected(Getter, Setter),
    AtStart(Getter, Setter),
    /// A feature of Redis that Keysweep lacks. Clients read it, and get what is true.
    Fixed(&'static str, Otherwise),
}

/// What becomes of another value for a fixed setting.
#[derive(Clone, Copy)]
pub(super) enum Otherwise {
    /// No client could tell, so CONFIG SET takes it too, with a warning.
    Ignore,
    /// At start-up it is ignored, with a warning. CONFIG SET refuses it.
    Warn,
    /// Going on without it would be less safe than what was asked for.
    Refuse,
}

impl Setting {
    pub(super) const fn new(name: &'static str, summary: &'static str, kind: Kind) -> Self {
        Self { name, alias: None, summary, is_secret: false, takes_several_words: false, kind }
    }

    pub(super) fn fixed(name: &'static str, value: &'static str, otherwise: Otherwise) -> Self {
        Self {
            is_secret: name.ends_with("-pass"),
            ..Self::new(name, "", Kind::Fixed(value, otherwise))
        }
    }

    pub(super) const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub(super) const fn secret(self) -> Self {
        Self { is_secret: true, ..self }
    }

    pub(super) const fn several_words(self) -> Self {
        Self { takes_several_words: true, ..self }
    }

    pub fn is_fixed(&self) -> bool {
        matches!(self.kind, Kind::Fixed(..))
    }

    pub fn is_protected(&self) -> bool {
        matches!(self.kind, Kind::Protected(..))
    }

    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.kind {
            Kind::Live(get, _)
            | Kind::Accumulating(get, _)
            | Kind::Protected(get, _)
            | Kind::AtStart(get, _) => get(config),
            Kind::Fixed(value, _) => value.into(),
        }
    }

    /// Changes the setting of a running server.
    pub fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        match self.kind {
            Kind::Live(_, set) | Kind::Accumulating(_, set) => set(config, text),
            Kind::Protected(..) if config.log.is_on || config.cluster.is_on => {
                Err("files cannot move while 'appendonly' or 'cluster-enabled' is on".to_owned())
            }
            Kind::Protected(_, set) => set(config, text),
            Kind::AtStart(..) => Err("can't set immutable config".to_owned()),
            Kind::Fixed(value, _) if text.eq_ignore_ascii_case(value.as_bytes()) => Ok(()),
            Kind::Fixed(_, Otherwise::Ignore) => {
                config.note_ignored(self.name);
                Ok(())
            }
            Kind::Fixed("", _) => Err("Keysweep does not support it".to_owned()),
            Kind::Fixed(value, _) => Err(format!("only '{value}' is supported")),
        }
    }

    pub(super) fn set_at_start(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        match self.kind {
            Kind::AtStart(_, set) | Kind::Protected(_, set) => set(config, text),
            Kind::Accumulating(get, set) => {
                let adds = !text.is_empty() && config.accumulating.contains(&self.name);
                config.accumulating.push(self.name);
                let earlier = if adds { get(config) } else { Vec::new() };
                set(config, &[&earlier, text].join(&b' '))
            }
            Kind::Live(..) | Kind::Fixed(_, Otherwise::Refuse) => self.set(config, text),
            Kind::Fixed(_, Otherwise::Ignore | Otherwise::Warn) => {
                config.note_ignored(self.name);
                Ok(())
            }
        }
    }

    /// Whether CONFIG SET can change it.
    pub fn is_live(&self) -> bool {
        matches!(self.kind, Kind::Live(..) | Kind::Accumulating(..) | Kind::Protected(..))
    }

    /// The lines of a file that give it its present value, whatever came before them.
    pub fn lines(&self, config: &Config) -> String {
        let (value, mut text) = (self.get(config), String::new());
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'".contains(byte);
        if matches!(self.kind, Kind::Accumulating(..)) && !value.is_empty() {
            text = format!("{} \"\"\n", self.name);
        }
        text = text + self.name + " ";
        // Reading joins the words with one space each, so any other spacing needs quotes.
        let mut words = value.split(|&byte| self.takes_several_words && byte == b' ');
        if words.all(|word| !word.is_empty() && word.iter().all(is_plain)) {
            text.push_str(&String::from_utf8_lossy(&value));
        } else {
            write_quoted(&mut text, &value);
        }
        text + "\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_several_words_is_quoted_unless_single_spaces_part_them() {
        let kind = Kind::Live(|config| config.cluster.secret.clone(), |_, _| Ok(()));
        let (setting, mut config) =
            (Setting::new("s", "", kind).several_words(), Config::default());
        for (value, line) in [("a b", "s a b\n"), ("a  b", "s \"a  b\"\n"), ("a ", "s \"a \"\n")] {
            config.cluster.secret = value.into();
            assert_eq!(setting.lines(&config), line);
        }
    }
}
