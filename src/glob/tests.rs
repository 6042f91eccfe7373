use proptest::{collection::vec, prelude::*, sample::select};

use super::{Glob, reference};
use crate::testing::seeded_cases;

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
            let expected = reference::matches(&pattern, &name);
            prop_assert_eq!(glob.matches(&name), expected, "{}", name.escape_ascii());
            prop_assert!(!expected || name.starts_with(glob.prefix()));
            prop_assert!(glob.literal().is_none_or(|only| expected == (only == name)));
        }
    }
}
