//! Edits a value in `$VISUAL` or `$EDITOR`.

use std::io::{self, Read, Write};
use std::process::Command;
use std::time::Duration;

use asof_client::limits;
use bytes::Bytes;

use super::input::StopFlags;

/// Runs `$VISUAL`, `$EDITOR` or `vi` on a private copy of `value`, and returns what it saved.
pub(super) fn edit(value: &[u8], stop: &StopFlags) -> io::Result<Bytes> {
    let chosen = ["VISUAL", "EDITOR"].into_iter().filter_map(|name| std::env::var(name).ok());
    let editor = chosen.into_iter().find(|editor| !editor.is_empty()).unwrap_or("vi".into());
    let suffix = if value.starts_with(b"{") { ".json" } else { ".txt" };
    let mut file = tempfile::Builder::new().prefix("asof-").suffix(suffix).tempfile()?;
    file.write_all(value)?;

    // As for git, the variable is a shell command and may carry arguments.
    let script = format!("exec {editor} \"$1\"");
    let mut child = Command::new("sh").args(["-c", &script, "sh"]).arg(file.path()).spawn()?;
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if stop.is_due() => child.kill()?,
            None => {}
        }
        std::thread::sleep(Duration::from_millis(30));
    };
    if !status.success() {
        return Err(io::Error::other(format!("`{editor}` ended with {status}")));
    }

    let saved = std::fs::File::open(file.path())?;
    let length = usize::try_from(saved.metadata()?.len()).unwrap_or(usize::MAX);
    limits::check_value(length.saturating_sub(1)).map_err(io::Error::other)?;
    let mut edited = Vec::new();
    saved.take(length as u64).read_to_end(&mut edited)?;
    // Editors end the last line of a file, whether or not the value did.
    if !value.ends_with(b"\n") {
        edited.pop_if(|last| *last == b'\n');
    }
    Ok(edited.into())
}
