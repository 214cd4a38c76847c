//! Small text files as editors and shells save them: settings, tokens and certificates.
//!
//! Notepad may put a byte-order mark first, and PowerShell's `>` writes UTF-16. A parser that met
//! those raw would refuse the file, or pass over its first line in silence.

/// The same text in UTF-8, with no byte-order mark and with LF for every line end. Bytes of any
/// other encoding stay as they are.
fn normalize(bytes: &[u8]) -> Vec<u8> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| bytes.len().is_multiple_of(2))
    };
    let decoded = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => None,
    };
    let mut text = Vec::with_capacity(bytes.len());
    for chunk in decoded.as_ref().map_or(bytes, String::as_bytes).utf8_chunks() {
        // Files that were joined have a mark at the start of each.
        let valid = chunk.valid().replace('\u{feff}', "");
        text.extend(valid.replace("\r\n", "\n").replace('\r', "\n").bytes());
        text.extend(chunk.invalid());
    }
    text
}

/// A PEM file without the blanks around its lines, since an indented block would not be seen. The
/// remarks between its blocks may be in any encoding.
pub fn pem(bytes: &[u8]) -> Vec<u8> {
    let text = normalize(bytes);
    text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect::<Vec<_>>().join(&b'\n')
}

/// A file's text, or why it has none. The reason quotes nothing from the file.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    let text = normalize(bytes);
    let sound = text.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let sound = sound.split('\0').next().unwrap_or_default();
    if sound.len() < text.len() {
        let line = 1 + sound.matches('\n').count();
        return Err(format!("line {line} is not UTF-8 text; save the file as UTF-8"));
    }
    Ok(sound.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mark_encoding_and_line_end_gives_the_same_text() {
        let plain = "né = 1\n\n漢 = 2\n";
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", plain.replace('\n', end));
                let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.into_bytes(), little, big] {
                    assert_eq!(text(&bytes).as_deref(), Ok(plain), "{bytes:?}");
                }
            }
        }
        assert_eq!(text("\u{feff}a\n\u{feff}b".as_bytes()).unwrap(), "a\nb");
    }

    #[test]
    fn what_is_no_text_is_refused_with_its_line() {
        assert_eq!(pem(b" a \r\ncaf\xe9"), b"a\ncaf\xe9");
        assert!(text(b"a\r\ncaf\xe9").unwrap_err().starts_with("line 2 "));
        // UTF-16 that is cut short or has half a pair, and UTF-32.
        for bytes in [&b"\xff\xfea\0b"[..], b"\xff\xfe\0\xd8a\0", b"\xff\xfe\0\0a\0\0\0"] {
            assert!(text(bytes).unwrap_err().starts_with("line 1 "), "{bytes:?}");
        }
    }
}
