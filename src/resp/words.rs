//! The quoting rules of inline commands and configuration files.

/// Splits a line at white space. Double quotes take C-style escapes and single quotes take `\'`.
/// Gives `None` if a quote is left open, or is closed in the middle of a word.
pub fn split_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let ends_bare_text = |byte: &u8| byte.is_ascii_whitespace() || b"\"'".contains(byte);
        let (bare, after) =
            rest.split_at(rest.iter().position(ends_bare_text).unwrap_or(rest.len()));
        let mut word = bare.to_vec();
        rest = match after {
            [b'"', quoted @ ..] => double_quoted(quoted, &mut word)?,
            [b'\'', quoted @ ..] => single_quoted(quoted, &mut word)?,
            _ => after,
        };
        if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
            return None;
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Some(words)
}

/// Appends one word in double quotes, all in printable ASCII, as [`split_words`] reads it.
pub fn write_quoted(out: &mut String, word: &[u8]) {
    out.push('"');
    for &byte in word {
        match byte {
            b'\'' => out.push('\''),
            0x07 => out.push_str("\\a"),
            0x08 => out.push_str("\\b"),
            _ => out.extend(byte.escape_ascii().map(char::from)),
        }
    }
    out.push('"');
}

fn double_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    loop {
        let byte;
        (byte, text) = match text {
            [] => return None,
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'x', high, low, rest @ ..]
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                ((high * 16 + low) as u8, rest)
            }
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', b'b', rest @ ..] => (0x08, rest),
            [b'\\', b'a', rest @ ..] => (0x07, rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
    }
}

fn single_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let byte;
        (byte, text) = match text {
            [] => return None,
            [b'\'', rest @ ..] => return Some(rest),
            [b'\\', byte @ b'\'', rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
    }
}
