//! Escapes and measures untrusted bytes for display in a terminal.
//!
//! Nothing that could move the cursor, change colours or reorder a line gets through: `ESC [ 2 J`
//! is shown as `\x1b[2J`, and a byte that is not UTF-8 as `\xff`.

use std::borrow::Cow;
use std::fmt::Write;

use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

/// The bytes as one line of printable text.
pub fn visible(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.chars().any(is_unsafe)
    {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len() + 8);
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let _ = match c {
                '\n' => text.write_str("\\n"),
                '\r' => text.write_str("\\r"),
                '\t' => text.write_str("\\t"),
                '\0'..' ' => write!(text, "\\x{:02x}", u32::from(c)),
                // These may appear unescaped in JSON. Using JSON's escape keeps it valid.
                _ if is_unsafe(c) => write!(text, "\\u{:04x}", u32::from(c)),
                _ => text.write_char(c),
            };
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    Cow::Owned(text)
}

/// Control characters, line separators, and the invisible marks that reorder or hide text.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The columns that printable text takes.
pub fn width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.graphemes(true).map(str::width).sum() }
}

/// Printable text cut between characters to at most `columns`, ending in `…` if it was cut.
pub fn cut(text: &str, columns: usize) -> Cow<'_, str> {
    let (mut used, mut keep) = (0, 0);
    for (start, grapheme) in text.grapheme_indices(true) {
        used += grapheme.width();
        if used > columns {
            return if columns == 0 { "".into() } else { format!("{}…", &text[..keep]).into() };
        }
        if used < columns {
            keep = start + grapheme.len();
        }
    }
    Cow::Borrowed(text)
}

/// The start of any bytes, printable and at most `columns` wide. A huge value costs no more than a
/// small one.
pub fn excerpt(bytes: &[u8], columns: usize) -> String {
    let enough = columns.saturating_add(1).saturating_mul(32);
    cut(&visible(&bytes[..bytes.len().min(enough)]), columns).into_owned()
}

/// A number with its thousands marked: `1,234,567`.
pub fn count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// A number and a noun whose plural ends in `s`: `1 key`, `1,200 keys`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// An amount of memory: `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A change in an amount of memory: `+1.5 MiB`, or nothing if there is none.
pub fn growth(bytes: i64) -> String {
    match bytes {
        0 => String::new(),
        _ => format!("{}{}", if bytes < 0 { '-' } else { '+' }, size(bytes.unsigned_abs())),
    }
}

/// A slow request in printable words: `set user:7 and 3 more`.
pub fn request(slow: &asof_client::SlowRequest) -> String {
    let more = if slow.more_keys > 0 {
        format!(" and {} more", count(slow.more_keys))
    } else {
        String::new()
    };
    format!("{} {}{more}", slow.request, visible(&slow.key)).trim_end().into()
}

/// A flag with its value, as a shell takes it: `--sheet 'Q1 prices'`.
pub(crate) fn flag(name: &str, value: &str) -> String {
    format!("--{name} {}", shlex::try_quote(value).unwrap_or_default())
}

/// Of `names`, the one most like `name`.
pub(crate) fn nearest<'a>(name: &str, names: &'a [String]) -> Option<&'a String> {
    let likeness = |other: &String| {
        strsim::jaro_winkler(&name.to_lowercase(), &cut(other, 200).to_lowercase())
    };
    names.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// The most keys that a note names.
pub(crate) const NAMED_KEYS: usize = 50;

/// The first of some keys, for a note.
pub(crate) fn first_keys(keys: &[bytes::Bytes]) -> String {
    Vec::from_iter(keys.iter().take(NAMED_KEYS).map(|key| excerpt(key, 80))).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_reaches_the_terminal_raw() {
        assert_eq!(visible(b"a\x1b[2J\t\0\xff\n"), r"a\x1b[2J\t\x00\xff\n");
        assert_eq!(visible("\u{9b}\u{7f}\u{202e}é漢".as_bytes()), r"\u009b\u007f\u202eé漢");
    }

    #[test]
    fn text_is_cut_between_whole_characters() {
        assert_eq!(cut("漢字漢字", 8), "漢字漢字");
        assert_eq!(cut("漢字漢字", 6), "漢字…");
        assert_eq!(cut("e\u{301}e\u{301}e\u{301}", 2), "e\u{301}…");
        assert_eq!(cut("abc", 0), "");
        assert_eq!(width("👩‍👩‍👧x"), 3);
        assert_eq!(excerpt(&[0; 1 << 20], 6), r"\x00\…");
    }

    #[test]
    fn numbers_read_well() {
        assert_eq!(counted(1, "key"), "1 key");
        assert_eq!(counted(1_002_003, "key"), "1,002,003 keys");
        assert_eq!(size(3 << 19), "1.5 MiB");
    }
}
