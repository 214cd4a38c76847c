//! Spells a command as `MONITOR` prints it.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use super::arguments::Arguments;

/// A line ends after about this many bytes of arguments.
const LINE_BYTES: usize = 4 << 10;

/// The line for a command whose name is the first of `words`. A token is never shown.
pub(super) fn line(cache: &str, address: SocketAddr, words: Arguments, has_token: bool) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let db =
        asof_core::database_number(cache).map_or_else(|| cache.into(), |number| number.to_string());
    let mut line = format!("{}.{:06} [{db} {address}]", now.as_secs(), now.subsec_micros());
    let (mut room, mut cut) = (LINE_BYTES, 0);
    for (place, word) in words.enumerate() {
        let word = if has_token && place > 0 { b"(redacted)" } else { word };
        let shown = &word[..word.len().min(room)];
        cut += word.len() - shown.len();
        if room > 0 {
            quote(shown, &mut line);
        }
        room = room.saturating_sub(shown.len() + 3);
    }
    if cut > 0 {
        _ = write!(line, r#" "... ({cut} more bytes)""#);
    }
    line
}

fn quote(word: &[u8], line: &mut String) {
    line.push_str(" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push('\''),
            _ => line.extend(byte.escape_ascii().map(char::from)),
        }
    }
    line.push('"');
}
