//! The shape of a name: the name with `<id>` in place of whatever looks like one.

use crate::cli::name::whole_characters;

const ID: &[u8] = b"<id>";
/// Only this much of a name is looked at, and of a shape is kept.
const MAX_BYTES: usize = 256;
const UUID: &[u8] = b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";
/// A word of hex digits is an id from this length. English has none so long.
const MIN_HEX_LEN: usize = 8;
/// A word is a random token if it changes between digits, small letters and capitals this often.
const MIN_TOKEN_CHANGES: usize = 4;

/// Replaces the contents of `shape`.
pub fn fold(name: &[u8], shape: &mut Vec<u8>) {
    shape.clear();
    let mut rest = &name[..name.len().min(MAX_BYTES)];
    let may_hold_address = rest.contains(&b'@');
    while let [first, after @ ..] = rest {
        if !first.is_ascii_alphanumeric() {
            shape.push(*first);
            rest = after;
            continue;
        }
        let address = may_hold_address.then(|| address_len(rest)).flatten();
        let (kept, len) = address.map_or_else(|| split_word(rest), |len| (0, len));
        shape.extend_from_slice(&rest[..kept]);
        if kept < len {
            push_id(shape);
        }
        rest = &rest[len..];
    }
    if name.len().max(shape.len()) > MAX_BYTES {
        shape.truncate(whole_characters(&shape[..shape.len().min(MAX_BYTES)]).len());
        shape.extend_from_slice("…".as_bytes());
    }
}

/// The pieces of a date, a decimal or an IP address make one id.
fn push_id(shape: &mut Vec<u8>) {
    match shape.split_last() {
        Some((b'-' | b'.' | b'_', before)) if before.ends_with(ID) => _ = shape.pop(),
        _ => shape.extend_from_slice(ID),
    }
}

/// Of the word that starts `text`: how many bytes stay, and how many there are with its id.
fn split_word(text: &[u8]) -> (usize, usize) {
    let word = &text[..run_len(text, u8::is_ascii_alphanumeric)];
    let digits = word.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    if word.len() == 8 && starts_with_uuid(text) {
        (0, UUID.len())
    } else if word.len() >= MIN_HEX_LEN && word.iter().all(u8::is_ascii_hexdigit) {
        (0, word.len())
    } else if is_token(word) {
        // Base64 has punctuation of its own.
        let has_both_cases =
            word.iter().any(u8::is_ascii_lowercase) && word.iter().any(u8::is_ascii_uppercase);
        let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_+=".contains(byte);
        (0, if has_both_cases { run_len(text, is_base64) } else { word.len() })
    } else if let [b'v', _] = word {
        (word.len(), word.len())
    } else {
        (word.len() - digits, word.len())
    }
}

fn run_len(text: &[u8], belongs: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| belongs(byte)).count()
}

fn starts_with_uuid(text: &[u8]) -> bool {
    let fits = |(byte, form): (&u8, &u8)| {
        if *form == b'x' { byte.is_ascii_hexdigit() } else { byte == form }
    };
    text.len() >= UUID.len() && text.iter().zip(UUID).all(fits)
}

/// A name in camel case changes often too, so there must be a digit before some letter.
fn is_token(word: &[u8]) -> bool {
    let class = |byte: u8| (byte.is_ascii_digit(), byte.is_ascii_uppercase());
    word.windows(2).any(|pair| pair[0].is_ascii_digit() && !pair[1].is_ascii_digit())
        && word.windows(2).filter(|pair| class(pair[0]) != class(pair[1])).count()
            >= MIN_TOKEN_CHANGES
}

/// The length of the email address that starts `text`.
fn address_len(text: &[u8]) -> Option<usize> {
    let local = run_len(text, |byte| byte.is_ascii_alphanumeric() || b"._+-".contains(byte));
    let rest = text[local..].strip_prefix(b"@")?;
    let domain =
        &rest[..run_len(rest, |byte| byte.is_ascii_alphanumeric() || b".-".contains(byte))];
    domain.contains(&b'.').then_some(local + 1 + domain.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape_of(name: &str) -> String {
        let mut shape = Vec::new();
        fold(name.as_bytes(), &mut shape);
        String::from_utf8(shape).unwrap()
    }

    #[test]
    fn ids_are_folded_and_words_stay() {
        let cases = [
            ("user:42:cart", "user:<id>:cart"),
            ("user_token_7", "user_token_<id>"),
            ("{user1000}.posts", "{user<id>}.posts"),
            ("job:abcdefab-cdef-4abc-Bdef-abcdefabcdef-log", "job:<id>-log"),
            ("blob/deadbeefcafe_thumb.png", "blob/<id>_thumb.png"),
            ("event:01ARZ3NDEKTSV4RRFFQ69G5FAV", "event:<id>"),
            ("sess_x7Kq9Zt-b_Qw==:data", "sess_<id>:data"),
            ("hits:2024-01-31:10.0.0.1", "hits:<id>:<id>"),
            ("login:jo.doe+1@example.com:tries", "login:<id>:tries"),
        ];
        for (name, shape) in cases {
            assert_eq!(shape_of(name), shape);
        }
        for name in ["", "api:v2:feed:cafe", "getUserByIdAndName", "i18n:k8s:@home", "日本語:é"]
        {
            assert_eq!(shape_of(name), name);
        }
    }

    #[test]
    fn a_shape_is_bounded() {
        for name in ["1,".repeat(100), "日".repeat(10_000), "x".repeat(10_000)] {
            assert!(shape_of(&name).ends_with('…') && shape_of(&name).len() <= MAX_BYTES + 3);
        }
    }
}
