//! Reads small text files: settings, tokens, secrets and certificates.
//!
//! A byte-order mark names the encoding, and a file without one is UTF-8. No error quotes the file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytes;

/// The text of a file, with LF for every line end. The error names the file and the cause.
pub fn read_text(path: &Path) -> Result<String, String> {
    let text = decode(path)?;
    match line_with(&text, char::REPLACEMENT_CHARACTER) {
        None => Ok(text),
        Some(line) => Err(unreadable(
            path,
            format!("line {line} has a character that is not UTF-8; retype it and save as UTF-8"),
        )),
    }
}

/// Reads a PEM file and trims each line, since the parser skips an indented block. Comments between
/// the blocks may be in any encoding.
pub(crate) fn read_pem(path: &Path) -> Result<Vec<u8>, String> {
    Ok(decode(path)?.lines().map(str::trim).collect::<Vec<_>>().join("\n").into())
}

/// Bytes that cannot be decoded become U+FFFD.
fn decode(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| DecodeReaderBytes::new(file).read_to_end(&mut bytes))
        .map_err(|error: io::Error| unreadable(path, error.to_string()))?;
    // Files that were concatenated have a byte-order mark at the start of each.
    let text = String::from_utf8_lossy(&bytes).replace('\u{feff}', "");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let Some(line) = line_with(&text, '\0') else { return Ok(text) };
    let cause = "as in a binary file or in UTF-16 without a byte-order mark";
    Err(unreadable(path, format!("line {line} has a NUL byte, {cause}; save it as UTF-8 text")))
}

fn line_with(text: &str, character: char) -> Option<usize> {
    text.lines().position(|line| line.contains(character)).map(|index| index + 1)
}

fn unreadable(path: &Path, why: String) -> String {
    format!("cannot read {}: {why}", path.display())
}
