//! The first line of a script or a library: `#!lua flags=…` or `#!lua name=…`.

use super::text::lossy;
use crate::resp::split_words;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// In the order of the bits.
    const NAMES: [&str; 5] =
        ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let bit = Self::NAMES.iter().position(|known| known.as_bytes() == name)?;
        Self::from_bits(1 << bit)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter().map(|flag| Self::NAMES[flag.bits().ilog2() as usize])
    }
}

/// The shebang, if there is one, and the code. That keeps the line break, so that lines keep their
/// numbers. A shebang that has no line break leaves no code.
pub(super) fn split(source: &[u8]) -> (Option<&[u8]>, &[u8]) {
    if !source.starts_with(b"#!") {
        return (None, source);
    }
    let (line, code) = source.split_at(memchr::memchr(b'\n', source).unwrap_or(source.len()));
    (Some(line), code)
}

/// `None` for a script with no shebang, whose commands are checked one by one.
pub fn flags_of_script(source: &[u8]) -> Result<Option<ScriptFlags>, String> {
    let (Some(line), code) = split(source) else { return Ok(None) };
    if code.is_empty() {
        return Err("Invalid script shebang".to_owned());
    }
    let words = split_words(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or("Invalid engine in script shebang")?;
    if engine != b"#!lua" {
        return Err(format!("Unexpected engine in script shebang: {}", lossy(engine)));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names = option.strip_prefix(b"flags=");
        let names =
            names.ok_or_else(|| format!("Unknown lua shebang option: {}", lossy(option)))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| format!("Unexpected flag in script shebang: {}", lossy(name)))?;
        }
    }
    Ok(Some(flags))
}

pub(super) fn name_of_library(source: &[u8]) -> Result<String, String> {
    let (Some(line), code) = split(source) else {
        return Err("Missing library metadata".to_owned());
    };
    let words = split_words(line).filter(|_| !code.is_empty()).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or("Invalid library metadata")?;
    let mut name = None;
    for option in options {
        let value =
            option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, value) =
            value.ok_or_else(|| format!("Invalid metadata value given: {}", lossy(option)))?;
        if name.replace(value).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".to_owned());
        }
    }
    let name = valid_name(name.ok_or("Library name was not given")?)?;
    match engine.strip_prefix(b"#!").unwrap_or_default() {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok(name),
        engine => Err(format!("Engine '{}' not found", lossy(engine))),
    }
}

/// Of a library or a function.
pub(super) fn valid_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
        return Err("Library names can only contain letters, numbers, or underscores(_) and must \
                    be at least one character long");
    }
    Ok(lossy(name).into_owned())
}
