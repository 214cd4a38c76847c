//! Valkey's patterns, over bytes: `*`, `?`, `[a-z]`, `[^a]` and `\`.
//!
//! The glob crates are not used: they match UTF-8 paths, and reject patterns that Valkey accepts,
//! such as an unclosed bracket.

/// The literal prefix that every match starts with.
pub fn prefix(pattern: &[u8]) -> &[u8] {
    pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default()
}

/// Backtracks only to the last `*`, so the worst case is O(pattern length × text length).
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut star = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            (pattern, star) = (rest, Some((rest, text)));
            continue;
        }
        let [byte, further @ ..] = text else { return pattern.is_empty() };
        (pattern, text) = match (step(pattern, *byte), star) {
            (Some(rest), _) => (rest, further),
            (None, Some((rest, [_, later @ ..]))) => *star.insert((rest, later)),
            (None, _) => return false,
        };
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (wanted, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (false, class),
        [b'[', class @ ..] => (true, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (*literal == byte).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (found == wanted).then_some(rest),
            [b'\\', only, rest @ ..] => (only, only, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [only, rest @ ..] => (only, only, rest),
        };
        found |= (from.min(to)..=from.max(to)).contains(&&byte);
        class = rest;
    }
}
