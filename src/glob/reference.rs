//! A plain matcher to check the compiled one against.

/// Backtracks over the pattern's own bytes, sharing nothing with the compiled form.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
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
