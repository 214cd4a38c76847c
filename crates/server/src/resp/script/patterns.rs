//! Lua's patterns, with a matcher that the meter can stop.
//!
//! Lua's own runs for minutes on some patterns without calling a hook, and overflows the stack on others.

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Value};

use super::meter::Meter;

const CAPTURES: usize = 32;
const DEPTH: usize = 200;

#[derive(Clone, Copy, PartialEq)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

struct Matcher<'a> {
    lua: &'a Lua,
    subject: &'a [u8],
    captures: Vec<Capture>,
    steps: usize,
}

fn is_in_class(byte: u8, class: u8) -> bool {
    let is_in = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0B,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_in != class.is_ascii_uppercase()
}

/// Splits off the item that matches one byte: a literal, `.`, a class or a set.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let length = match pattern {
        [b'%'] => return Err(Error::runtime("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            let mut end = 1 + usize::from(rest.first() == Some(&b'^'));
            loop {
                let byte = pattern
                    .get(end)
                    .ok_or_else(|| Error::runtime("malformed pattern (missing ']')"))?;
                end += 1 + usize::from(*byte == b'%');
                if pattern.get(end) == Some(&b']') {
                    break end + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

fn item_takes(item: &[u8], byte: u8) -> bool {
    let (wanted, mut set) = match item {
        [b'.'] => return true,
        [b'%', class] => return is_in_class(byte, *class),
        [b'[', b'^', set @ .., _] => (false, set),
        [b'[', set @ .., _] => (true, set),
        _ => return item == [byte],
    };
    loop {
        let is_in;
        (is_in, set) = match set {
            [] => return !wanted,
            [b'%', class, rest @ ..] => (is_in_class(byte, *class), rest),
            [from, b'-', to, rest @ ..] => ((*from..=*to).contains(&byte), rest),
            [only, rest @ ..] => (*only == byte, rest),
        };
        if is_in {
            return wanted;
        }
    }
}

impl Matcher<'_> {
    fn step(&mut self, cost: usize) -> Result<()> {
        self.steps += cost + 1;
        if self.steps < 1 << 14 {
            return Ok(());
        }
        self.steps = 0;
        Meter::check(self.lua)
    }

    fn takes(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.step(item.len())?;
        Ok(self.subject.get(at).is_some_and(|&byte| item_takes(item, byte)))
    }

    /// Where a match that starts at `at` ends.
    fn run(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Result<Option<usize>> {
        if depth > DEPTH {
            return Err(Error::runtime("pattern too complex"));
        }
        loop {
            let subject = self.subject;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(Some(at).filter(|&at| at == subject.len())),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), (at, rest), depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), (at, rest), depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Error::runtime("unbalanced pattern")),
                [b'%', b'f', set @ ..] if set.starts_with(b"[") => {
                    let (set, rest) = split_item(set)?;
                    self.step(set.len())?;
                    let takes = |at: usize| item_takes(set, subject.get(at).copied().unwrap_or(0));
                    (Some(at).filter(|&at| !takes(at.wrapping_sub(1)) && takes(at)), rest)
                }
                [b'%', b'f', ..] => {
                    return Err(Error::runtime("missing '[' after '%f' in pattern"));
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    let capture = self.captures.get(usize::from(digit.wrapping_sub(b'1')));
                    let Some(&Capture::Closed(start, end)) = capture else {
                        return Err(Error::runtime("invalid capture index"));
                    };
                    self.step((end - start) / 16)?;
                    (
                        subject[at..].starts_with(&subject[start..end]).then_some(at + end - start),
                        rest,
                    )
                }
                _ => match split_item(pattern)? {
                    (item, [repeat @ (b'*' | b'+' | b'?' | b'-'), rest @ ..]) => {
                        return self.repeat(at, (item, *repeat), rest, depth + 1);
                    }
                    (item, rest) => (self.takes(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, rest);
        }
    }

    fn repeat(
        &mut self,
        at: usize,
        (item, repeat): (&[u8], u8),
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        let mut end = at;
        if repeat == b'-' {
            loop {
                match self.run(end, rest, depth)? {
                    None if self.takes(item, end)? => end += 1,
                    found => return Ok(found),
                }
            }
        }
        while (repeat != b'?' || end == at) && self.takes(item, end)? {
            end += 1;
        }
        for end in (at + usize::from(repeat == b'+')..=end).rev() {
            self.step(0)?;
            if let Some(found) = self.run(end, rest, depth)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn open(
        &mut self,
        capture: Capture,
        (at, rest): (usize, &[u8]),
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let found = self.run(at, rest, depth + 1)?;
        self.captures.pop_if(|_| found.is_none());
        Ok(found)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        let start = |(place, it): (usize, &Capture)| {
            if let Capture::Open(start) = *it { Some((place, start)) } else { None }
        };
        let open = self.captures.iter().enumerate().rev().find_map(start);
        let (place, start) = open.ok_or_else(|| Error::runtime("invalid pattern capture"))?;
        self.captures[place] = Capture::Closed(start, at);
        let found = self.run(at, rest, depth + 1)?;
        if found.is_none() {
            self.captures[place] = Capture::Open(start);
        }
        Ok(found)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let Some(rest) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut level = 1;
        let closes = |&byte: &u8| {
            level += if byte == close { -1 } else { (byte == open).into() };
            level == 0
        };
        let length = rest.iter().position(closes);
        self.step(length.unwrap_or(rest.len())).map(|()| length.map(|length| at + length + 2))
    }
}

/// `string.find`
pub(super) fn find(
    lua: &Lua,
    (subject, pattern, from, is_plain): (LuaString, LuaString, Option<f64>, bool),
) -> Result<MultiValue> {
    let (subject, pattern) = (&subject.as_bytes()[..], &pattern.as_bytes()[..]);
    let from = match from.map_or(1, |from| from as isize) {
        from @ ..0 => subject.len().saturating_add_signed(from),
        from => (from as usize).saturating_sub(1).min(subject.len()),
    };
    let mut matcher = Matcher { lua, subject, captures: Vec::new(), steps: 0 };
    let mut found = None;
    if is_plain {
        found = memchr::memmem::find(&subject[from..], pattern)
            .map(|at| (from + at, from + at + pattern.len()));
    } else {
        let (pattern, last) =
            pattern.strip_prefix(b"^").map_or((pattern, subject.len()), |rest| (rest, from));
        for start in from..=last {
            matcher.step(0)?;
            if let Some(end) = matcher.run(start, pattern, 0)? {
                found = Some((start, end));
                break;
            }
        }
    }
    let Some((start, end)) = found else { return Value::Nil.into_lua_multi(lua) };
    let mut values = (start + 1, end).into_lua_multi(lua)?;
    for capture in matcher.captures {
        values.push_back(match capture {
            Capture::Open(_) => return Err(Error::runtime("unfinished capture")),
            Capture::Closed(start, end) => Value::String(lua.create_string(&subject[start..end])?),
            Capture::Position(at) => Value::Number(at as f64 + 1.0),
        });
    }
    Ok(values)
}
