//! CONFIG REWRITE: the file again, with only the lines of changed settings replaced.

use std::{io::ErrorKind, path::Path};

use super::{Config, ConfigError, SETTINGS, Setting, directive::Origin, file};
use crate::resp::split_words;

const MARKER: &[u8] = b"# Added by CONFIG REWRITE";

impl Config {
    /// What `path` must hold to give these settings. It comes out in UTF-8. `users` are lines to take
    /// the place of the file's `user` lines.
    pub(crate) fn rewritten(&self, path: &Path, users: &str) -> Result<Vec<u8>, ConfigError> {
        let (text, in_file) = match std::fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => (Vec::new(), Self::default()),
            Err(error) => return Err(Origin::File(path.to_owned()).error(error)),
            Ok(_) => (file::text_of(path)?, Self::from_args([path])?),
        };
        let mut changed: Vec<(&Setting, Option<String>)> = SETTINGS
            .iter()
            .filter(|setting| {
                self.is_to_be_kept(setting) && setting.get(self) != setting.get(&in_file)
            })
            .map(|setting| (setting, Some(setting.lines(self))))
            .collect();
        let lines: Vec<&[u8]> = file::lines(text.strip_suffix(b"\n").unwrap_or(&text)).collect();
        let names: Vec<Vec<u8>> = lines.iter().map(|line| first_word(line)).collect();
        // An included file could override a line that comes before it.
        let last_include = names.iter().rposition(|name| name == b"include");

        let mut out = Vec::new();
        for (index, (line, name)) in lines.iter().zip(&names).enumerate() {
            let setting = Setting::find(name).map(|setting| setting.name);
            match changed.iter_mut().find(|(it, _)| Some(it.name) == setting) {
                None if name == b"user" => {}
                None => out.extend([line, &b"\n"[..]].concat()),
                Some(_) if Some(index) < last_include => {}
                Some((_, lines)) => out.extend(lines.take().unwrap_or_default().bytes()),
            }
        }
        let added = changed.into_iter().filter_map(|(_, lines)| lines).collect::<String>() + users;
        if !added.is_empty() && !lines.contains(&MARKER) {
            out.extend([b"\n", MARKER, b"\n"].concat());
        }
        Ok([out, added.into()].concat())
    }

    /// Others differ from the file only where the server has worked them out, as it does some ports.
    fn is_to_be_kept(&self, setting: &Setting) -> bool {
        match setting.name {
            "replicaof" => !self.cluster.is_on,
            name => setting.is_live() || self.given_as_options.contains(&name),
        }
    }
}

fn first_word(line: &[u8]) -> Vec<u8> {
    split_words(line)
        .and_then(|words| words.into_iter().next())
        .unwrap_or_default()
        .to_ascii_lowercase()
}
