use proptest::{collection::vec, prelude::*, sample::select};

use super::Glob;
use crate::testing::seeded_cases;

/// Backtracks over the pattern's own bytes, sharing nothing with the compiled form.
fn reference(pattern: &[u8], name: &[u8]) -> bool {
    if name.is_empty() { pattern.is_empty() || pattern == b"*" } else { backtrack(pattern, name) }
}

fn backtrack(pattern: &[u8], name: &[u8]) -> bool {
    let Some(&first) = pattern.first() else { return name.is_empty() };
    if first == b'*' {
        return (0..=name.len()).any(|skip| backtrack(&pattern[1..], &name[skip..]));
    }
    let Some(&byte) = name.first() else { return false };
    let (accepted, used) = match first {
        b'?' => (true, 1),
        b'[' => class_accepts(pattern, byte),
        b'\\' if pattern.len() > 1 => (pattern[1] == byte, 2),
        _ => (first == byte, 1),
    };
    accepted && backtrack(&pattern[used..], &name[1..])
}

fn class_accepts(pattern: &[u8], byte: u8) -> (bool, usize) {
    let negated = pattern.get(1) == Some(&b'^');
    let mut at = 1 + usize::from(negated);
    let mut found = false;
    while at < pattern.len() && pattern[at] != b']' {
        let left = pattern.len() - at;
        let (ends, used) = if pattern[at] == b'\\' && left > 1 {
            ([pattern[at + 1]; 2], 2)
        } else if left > 2 && pattern[at + 1] == b'-' {
            ([pattern[at], pattern[at + 2]], 3)
        } else {
            ([pattern[at]; 2], 1)
        };
        found |= (ends[0]..=ends[1]).contains(&byte) || (ends[1]..=ends[0]).contains(&byte);
        at += used;
    }
    (found != negated, pattern.len().min(at + 1))
}

fn single_bytes_matching(pattern: &str) -> Vec<u8> {
    let glob = Glob::new(pattern.as_bytes());
    (0..=u8::MAX).filter(|&byte| glob.matches(&[byte])).collect()
}

#[test]
fn odd_classes_and_escapes_read_as_in_redis() {
    let every_byte: Vec<u8> = (0..=u8::MAX).collect();
    let cases: &[(&str, &[u8])] = &[
        ("[ab", b"ab"),
        ("[", b""),
        ("[]", b""),
        ("[]a]", b""),
        ("[^", &every_byte),
        ("[^]", &every_byte),
        ("[z-a]", b"abcdefghijklmnopqrstuvwxyz"),
        ("[a-]", b"]^_`a"),
        ("[a-]z", b"]^_`az"),
        ("[-a]", b"-a"),
        ("[a-", b"-a"),
        (r"[\a-c]", b"-ac"),
        ("[!p]", b"!p"),
        (r"\", br"\"),
        (r"\*", b"*"),
        ("?", &every_byte),
        ("A", b"A"),
    ];
    for (pattern, expected) in cases {
        assert_eq!(single_bytes_matching(pattern), *expected, "{pattern}");
    }
    assert!(!Glob::new(b"[]a]").matches(b"a]"));
}

#[test]
fn one_star_matches_the_empty_name_and_two_do_not() {
    assert!(Glob::new(b"*").matches(b""));
    assert!(Glob::new(b"").matches(b""));
    assert!(!Glob::new(b"**").matches(b""));
    assert!(Glob::new(b"a**").matches(b"a"));
}

#[test]
fn many_stars_take_neither_exponential_time_nor_stack() {
    let glob = Glob::new(&b"*a".repeat(600));
    assert!(glob.matches(&[b'a'; 600]));
    assert!(!glob.matches(&[[b'b'; 300], [b'a'; 300]].concat()));
    assert!(Glob::new(&b"*?".repeat(100_000)).matches(&[b'a'; 100_000]));
}

#[test]
fn the_literal_start_is_unescaped() {
    let glob = Glob::new(br"a\*b?c");
    assert_eq!((glob.prefix(), glob.literal()), (&b"a*b"[..], None));
    assert_eq!(Glob::new(br"a\*b").literal(), Some(&b"a*b"[..]));
    assert_eq!(Glob::new(b"ab*").literal(), None);
}

proptest! {
    #![proptest_config(seeded_cases(20_000))]

    #[test]
    fn agrees_with_the_reference(
        pattern in vec(select(&b"aaabb****??[[]]^-\\\xff"[..]), 0..9),
        names in vec(vec(select(&b"aaaaaabbbb]^-\\*\xff"[..]), 0..8), 20),
    ) {
        let glob = Glob::new(&pattern);
        for name in names {
            let expected = reference(&pattern, &name);
            prop_assert_eq!(glob.matches(&name), expected, "{}", name.escape_ascii());
            prop_assert!(!expected || name.starts_with(glob.prefix()));
            prop_assert!(glob.literal().is_none_or(|only| expected == (only == name)));
        }
    }
}
