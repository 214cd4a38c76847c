//! Keeps the lines typed after `:` from one run to the next. The console works without the file, so
//! errors are ignored.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

const KEPT_LINES: usize = 200;

/// The latest distinct lines, oldest first. A file that has grown long is cut down to them.
pub(super) fn load(path: &Path) -> Vec<String> {
    let bytes = fs::read(path).unwrap_or_default();
    let (text, mut lines) = (String::from_utf8_lossy(&bytes), Vec::<String>::new());
    for line in text.lines().rev().filter(|line| !line.is_empty()) {
        if lines.len() < KEPT_LINES && lines.iter().all(|kept| kept != line) {
            lines.push(line.into());
        }
    }
    lines.reverse();
    if text.lines().count() > 2 * KEPT_LINES {
        _ = fs::write(path, lines.join("\n") + "\n");
    }
    lines
}

/// Appends, so that several consoles can share the file. Only its owner may read it. An address that may
/// have a password is not kept.
pub(super) fn append(path: &Path, line: &str) {
    if line.split_once("://").is_some_and(|(_, address)| address.contains('@')) {
        return;
    }
    let write = || -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        let mut file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        file.write_all(format!("{line}\n").as_bytes())
    };
    _ = write();
}
