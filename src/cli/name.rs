//! Key names, which are any bytes and may be hostile, as text that is safe to show.

use std::{
    fmt::{self, Display, Formatter, Write},
    io,
};

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::meta::Meta;

/// Whether it only draws a mark: it is no control, direction mark, odd space or unassigned code.
fn is_visible(character: char) -> bool {
    if character.is_ascii() {
        return !character.is_ascii_control();
    }
    // The standard library has the table. It takes a combining mark as visible only after a letter.
    let mut pair = [b'a'; 5];
    let len = 1 + character.encode_utf8(&mut pair[1..]).len();
    str::from_utf8(&pair[..len]).is_ok_and(|pair| pair.escape_debug().count() == 2)
}

/// Bytes on one line. A backslash is doubled, and each byte of what is not visible is `\xNN`.
pub struct Escaped<'a>(pub &'a [u8]);

impl Escaped<'_> {
    pub fn append_to(&self, out: &mut Vec<u8>) {
        if self.0.iter().all(|&byte| matches!(byte, b' '..=b'~') && byte != b'\\') {
            out.extend_from_slice(self.0);
        } else {
            let _ = io::Write::write_fmt(out, format_args!("{self}"));
        }
    }
}

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let hex = |out: &mut Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\\' => out.write_str(r"\\")?,
                    _ if is_visible(character) => out.write_char(character)?,
                    _ => hex(out, character.encode_utf8(&mut [0; 4]).as_bytes())?,
                }
            }
            hex(out, chunk.invalid())?;
        }
        Ok(())
    }
}

/// Escaped, and cut to a length that suits a table.
pub fn shortened(name: &[u8]) -> String {
    const MAX_BYTES: usize = 120;
    match name.split_at_checked(MAX_BYTES) {
        Some((head, [_, ..])) => format!("{}…", Escaped(whole_characters(head))),
        _ if name.is_empty() => "(the empty name)".to_owned(),
        _ => Escaped(name).to_string(),
    }
}

/// Drops a character that was cut in two at the end.
pub fn whole_characters(bytes: &[u8]) -> &[u8] {
    let cut = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
    &bytes[..bytes.len() - cut]
}

/// A key in JSON. A name that is not UTF-8 is in `key_hex`, so that it cannot pass for another.
pub struct JsonKey<'a> {
    pub name: &'a [u8],
    pub meta: &'a Meta,
}

impl Serialize for JsonKey<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        match str::from_utf8(self.name) {
            Ok(name) => map.serialize_entry("key", name)?,
            Err(_) => {
                let hex = fmt::from_fn(|out| {
                    self.name.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
                });
                map.serialize_entry("key_hex", &format_args!("{hex}"))?;
            }
        }
        map.serialize_entry("type", self.meta.key_type.name())?;
        map.serialize_entry("length", &self.meta.length)?;
        map.serialize_entry("bytes", &self.meta.size)?;
        map.serialize_entry("ttl_ms", &self.meta.ttl_millis)?;
        map.end()
    }
}

/// Appends one line of JSON, in which all that is not visible is escaped.
pub fn append_json(out: &mut Vec<u8>, value: &impl Serialize) {
    let mut serializer = serde_json::Serializer::with_formatter(&mut *out, VisibleJson);
    value.serialize(&mut serializer).expect("keys of maps are strings, and a Vec takes any write");
    out.push(b'\n');
}

struct VisibleJson;

impl serde_json::ser::Formatter for VisibleJson {
    fn write_string_fragment<W: ?Sized + io::Write>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let mut start = 0;
        for (at, hidden) in text.match_indices(|character| !is_visible(character)) {
            out.write_all(&text.as_bytes()[start..at])?;
            hidden.encode_utf16().try_for_each(|unit| write!(out, "\\u{unit:04x}"))?;
            start = at + hidden.len();
        }
        out.write_all(&text.as_bytes()[start..])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HIDDEN: &str = "\0\n\x1b\x7f\u{85}\u{9b}\u{a0}\u{ad}\u{61c}\u{200b}\u{200e}\u{200f}\u{2028}\u{202a}\u{202e}\u{2066}\u{2069}\u{feff}\u{e0041}";

    fn unescape(mut text: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let [first, ..] = text {
            let (byte, len) = match text {
                [b'\\', b'x', ..] => {
                    (u8::from_str_radix(str::from_utf8(&text[2..4]).unwrap(), 16).unwrap(), 4)
                }
                [b'\\', second, ..] => (*second, 2),
                _ => (*first, 1),
            };
            bytes.push(byte);
            text = &text[len..];
        }
        bytes
    }

    #[test]
    fn only_what_is_visible_gets_through() {
        assert!(!HIDDEN.chars().any(is_visible));
        let plain = "a 'b' \"é\" 日本語 हिन्दी 🔑";
        assert_eq!(Escaped(plain.as_bytes()).to_string(), plain);
        assert_eq!(Escaped(b"\\\n\xff\xe2\x80\xae").to_string(), r"\\\x0a\xff\xe2\x80\xae");

        let mut json = Vec::new();
        append_json(&mut json, &HIDDEN);
        assert!(json.trim_ascii_end().iter().all(u8::is_ascii_graphic));
        assert_eq!(serde_json::from_slice::<String>(&json).unwrap(), HIDDEN);
    }

    proptest! {
        #[test]
        fn escaping_loses_nothing(name in any::<Vec<u8>>(), text in r"[\\x0-9é\u{202e}]*") {
            for name in [name, text.into_bytes()] {
                let mut line = Vec::new();
                Escaped(&name).append_to(&mut line);
                prop_assert!(str::from_utf8(&line).unwrap().chars().all(is_visible));
                prop_assert_eq!(unescape(&line), name);
            }
        }
    }
}
