//! A setting's name and values, as given at start-up.

use std::{
    ffi::{OsStr, OsString},
    fmt,
    path::PathBuf,
};

use super::{Config, ConfigError, SETTINGS, Setting};

/// A name at least this like a known one, from 0 to 1, is taken for a misspelling of it.
const MIN_SIMILARITY: f64 = 0.6;

#[derive(Clone, Debug)]
pub enum Origin {
    CommandLine,
    File(PathBuf),
    Line(PathBuf, usize),
}

impl Origin {
    pub fn error(&self, problem: impl fmt::Display) -> ConfigError {
        ConfigError { origin: self.clone(), problem: problem.to_string() }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CommandLine => out.write_str("command line"),
            Self::File(path) => write!(out, "{}", path.display()),
            Self::Line(path, line) => write!(out, "{}, line {line}", path.display()),
        }
    }
}

#[derive(Clone)]
pub struct Directive {
    pub origin: Origin,
    pub name: Vec<u8>,
    pub values: Vec<Vec<u8>>,
}

impl Directive {
    pub fn apply(&self, config: &mut Config) -> Result<(), ConfigError> {
        let setting = Setting::find(&self.name).ok_or_else(|| self.unknown())?;
        let outcome = match &self.values[..] {
            [] => Err("a value is missing".to_owned()),
            [_, _, ..] if !setting.takes_several_words => Err("it takes one value".to_owned()),
            values => setting.set_at_start(config, &values.join(&b' ')),
        };
        outcome.map_err(|problem| self.origin.error(format!("bad '{}': {problem}", setting.name)))
    }

    /// Such a line is no setting. Its rules are checked when the server starts.
    pub fn is_user(&self) -> bool {
        self.name.eq_ignore_ascii_case(b"user")
    }

    pub fn is_for(&self, setting: &str) -> bool {
        Setting::find(&self.name).is_some_and(|found| found.name == setting)
    }

    fn unknown(&self) -> ConfigError {
        let name = self.name.to_ascii_lowercase().escape_ascii().to_string();
        let similarity = |known| strsim::normalized_damerau_levenshtein(&name, known);
        let nearest = SETTINGS
            .iter()
            .map(|setting| (similarity(setting.name), setting.name))
            .max_by(|left, right| left.0.total_cmp(&right.0))
            .filter(|(similarity, _)| *similarity >= MIN_SIMILARITY);
        let hint =
            nearest.map(|(_, known)| format!("; did you mean '{known}'?")).unwrap_or_default();
        self.origin.error(format!("unknown setting '{name}'{hint}"))
    }
}

pub fn is_option(arg: &OsStr) -> bool {
    arg.as_encoded_bytes().starts_with(b"--")
}

/// Reads `--name value …`. The first value may also share the name's argument, after `=` or a space.
pub fn from_options(args: impl Iterator<Item = OsString>) -> Result<Vec<Directive>, ConfigError> {
    let mut directives: Vec<Directive> = Vec::new();
    for arg in args {
        let bytes = arg.as_encoded_bytes();
        if is_option(&arg) {
            let mut parts = bytes[2..].splitn(2, |byte| b"= ".contains(byte)).map(<[u8]>::to_vec);
            let name = parts.next().unwrap_or_default();
            directives.push(Directive {
                origin: Origin::CommandLine,
                name,
                values: parts.collect(),
            });
        } else if let Some(directive) = directives.last_mut() {
            directive.values.push(bytes.to_vec());
        } else {
            let problem = format!("expected --name before '{}'", bytes.escape_ascii());
            return Err(Origin::CommandLine.error(problem));
        }
    }
    Ok(directives)
}
