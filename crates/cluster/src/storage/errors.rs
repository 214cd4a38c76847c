//! I/O errors that name the file, and distinguish corruption from other failures.

use std::io::{self, ErrorKind};
use std::path::Path;

pub(super) fn with_path(path: &Path, error: impl Into<io::Error>) -> io::Error {
    let error = error.into();
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub(super) fn damaged(path: &Path, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "{} is damaged: {why}. The node will not start with less than it acknowledged. If it has \
         peers, move its folder away and start it again with --join; if not, load a backup into a \
         new folder",
        path.display()
    ))
}

/// Whether a read error means that the file is corrupt or missing. An OS error, such as a lack of
/// space, permission or file descriptors, says nothing about the data.
pub(super) fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, NotFound, Other, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | Other | UnexpectedEof)
}

/// The error for a file that could not be read. It advises a new folder only for corruption.
pub(super) fn unreadable(path: &Path, error: impl Into<io::Error>) -> io::Error {
    match error.into() {
        error if !is_damage(&error) => with_path(path, error),
        error if error.kind() == ErrorKind::UnexpectedEof => damaged(path, "it is cut short"),
        error if error.kind() == ErrorKind::NotFound => damaged(path, "it is missing"),
        error => damaged(path, error),
    }
}

pub(super) fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}
