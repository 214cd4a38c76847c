//! Candidates for Tab completion, and the request that finds them among file paths.

use std::path::PathBuf;

use asof_commands::{Result, Session};

use crate::request::Request;
use crate::text::{StyledLine, Tone};

const MAX_FILES: usize = 2_000;

/// The words that start with what was typed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Candidates {
    pub typed: String,
    pub words: Vec<String>,
}

impl Candidates {
    pub(crate) fn among(typed: &str, words: impl IntoIterator<Item = String>) -> Self {
        let words = words.into_iter().filter(|word| word.starts_with(typed)).collect();
        Self { typed: typed.into(), words }
    }

    /// The common prefix of the words, if it is longer than the typed text.
    pub(crate) fn extension(&self) -> Option<String> {
        let first = self.words.first()?;
        let shared =
            |word: &String| first.bytes().zip(word.bytes()).take_while(|(a, b)| a == b).count();
        let length = first.floor_char_boundary(self.words.iter().map(shared).min()?);
        (length > self.typed.len()).then(|| first[..length].to_owned())
    }

    /// The words on one line, starting just before the chosen one. Paths are shown without folders.
    pub(crate) fn line(&self, chosen: Option<usize>) -> StyledLine {
        let folder = self.typed.rfind('/').map_or(0, |slash| slash + 1);
        let words = self.words.iter().enumerate().skip(chosen.unwrap_or(0).saturating_sub(1));
        let words = words.take(40).map(|(index, word)| {
            let tone = if chosen == Some(index) { Tone::AccentBadge } else { Tone::Accent };
            tone.on_excerpt(&word[folder..])
        });
        StyledLine::join(words, "  ")
    }
}

/// Lists the files and folders whose paths start with this text.
#[derive(Clone, PartialEq)]
pub(crate) struct Paths(pub String);

impl Request for Paths {
    type Response = Candidates;

    async fn send(self, _: Session) -> Result<Candidates> {
        let (folder, start) = self.0.split_at(self.0.rfind('/').map_or(0, |slash| slash + 1));
        let mut words = Vec::new();
        if let Ok(mut entries) = tokio::fs::read_dir(PathBuf::from(".").join(expand(folder))).await
        {
            while words.len() < MAX_FILES
                && let Ok(Some(entry)) = entries.next_entry().await
            {
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with(start) && (!name.starts_with('.') || !start.is_empty()) {
                    let is_folder =
                        tokio::fs::metadata(entry.path()).await.is_ok_and(|m| m.is_dir());
                    words.push(format!("{folder}{name}{}", if is_folder { "/" } else { "" }));
                }
            }
        }
        words.sort();
        Ok(Candidates { typed: self.0, words })
    }
}

/// Expands a leading `~/`, as a shell would.
pub(crate) fn expand(path: impl Into<PathBuf>) -> PathBuf {
    let path = path.into();
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shared_start_ends_between_characters() {
        let candidates = Candidates::among("c", ["café".to_owned(), "cafè".to_owned()]);
        assert_eq!(candidates.extension().as_deref(), Some("caf"));
    }
}
