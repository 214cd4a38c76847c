//! Searches a folder for bytes.

use std::fs;
use std::io::Read;
use std::path::Path;

use flate2::read::ZlibDecoder;

/// The files under a folder that have this text, as they are or unpacked.
pub(crate) fn holding(folder: &Path, text: &str) -> Vec<String> {
    let search = |path: &Path| {
        if path.is_dir() {
            return holding(path, text);
        }
        let (stored, mut unpacked) = (fs::read(path).unwrap_or_default(), Vec::new());
        _ = ZlibDecoder::new(&stored[..]).read_to_end(&mut unpacked);
        let has = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains(text);
        Vec::from_iter((has(&stored) || has(&unpacked)).then(|| path.display().to_string()))
    };
    fs::read_dir(folder).unwrap().flat_map(|file| search(&file.unwrap().path())).collect()
}
