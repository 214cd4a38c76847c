//! Takes erased keys out of the backups that a place already holds.
//!
//! A data file that has such a key is written again under a new name, and then its manifest is
//! replaced, so every backup can be restored throughout. The newest manifest lists the erasures until
//! the old files are gone: if this is interrupted, the next backup does it again.

use std::collections::HashSet;
use std::sync::Arc;

use asof_format::backup::{Chunk, DataFile, Manifest, pack, unpack};
use asof_format::meta::{Contents, Erasure};
use bytes::Bytes;

use super::place::{DATA, MANIFESTS, Place, Stored, data_name, unencodable};
use super::series::is_damage;
use crate::blocking::blocking;
use crate::{Result, Session, Unit, text};

struct Rewriter<'a> {
    session: &'a Session,
    place: &'a Place,
    erasures: Vec<Arc<Erasure>>,
    /// The data files that are known to have no erased key.
    clean: HashSet<String>,
    erased: u64,
}

/// Returns the newest backup as it then is.
pub(super) async fn erase(
    session: &Session,
    place: &Place,
    mut newest: Manifest,
) -> Result<Stored> {
    let erasures = newest.contents.to_erase.clone();
    let mut rewriter = Rewriter { session, place, erasures, clean: HashSet::new(), erased: 0 };
    let mut earlier = place.files(MANIFESTS).await?;
    earlier.retain(|(number, _)| *number < newest.number);
    for (done, (number, _)) in (0..).zip(&earlier) {
        session.progress("erasing", Unit::Steps, done, Some(earlier.len() as u64 + 1));
        match place.manifest(*number).await {
            Err(failure) if is_damage(&failure) => {
                session
                    .note(format!("{failure}, so its data may hold erased keys, and is removed"));
            }
            stored => rewriter.rewrite(&mut stored?.manifest).await?,
        }
    }
    rewriter.rewrite(&mut newest).await?;

    let mut others = place.files(DATA).await?;
    others.retain(|(number, name)| *number <= newest.number && !rewriter.clean.contains(name));
    place.remove(DATA, others.into_iter().map(|(_, name)| name).collect()).await?;
    place.remove_partial_data().await?;
    let versions = text::counted(rewriter.erased, "erased version");
    session.note(format!("took {versions} out of the backups in {}", place.name));
    newest.contents.to_erase.clear();
    place.replace_manifest(newest).await
}

impl Rewriter<'_> {
    async fn rewrite(&mut self, manifest: &mut Manifest) -> Result<()> {
        let (before, attempt) = (self.erased, fastrand::u32(..));
        for (count, file) in (1..).zip(&mut manifest.files) {
            let name = data_name(manifest.number, attempt, count);
            match self.rewrite_file(file, name, &manifest.contents).await {
                Err(failure) if is_damage(&failure) => {
                    self.session
                        .note(format!("{failure}, so it may hold erased keys, and is removed"));
                }
                rewritten => _ = self.clean.insert(rewritten.map(|()| file.name.clone())?),
            }
        }
        if self.erased > before {
            self.place.replace_manifest(manifest.clone()).await?;
        }
        Ok(())
    }

    async fn rewrite_file(
        &mut self,
        file: &mut DataFile,
        name: String,
        contents: &Contents,
    ) -> Result<()> {
        let mut chunks = self.place.clone().chunks(file.clone()).await?;
        let (erasures, contents) = (self.erasures.clone(), contents.clone());
        let (chunks, erased) = blocking(move || {
            let counts = chunks.iter_mut().map(|chunk| take_out(&erasures, &contents, chunk));
            let erased = counts.sum::<Result<u64>>()?;
            Ok((chunks, erased))
        })
        .await?;
        if erased > 0 {
            *file = self.place.put_data(name, chunks).await?;
            self.erased += erased;
        }
        Ok(())
    }
}

/// Removes the erased versions from a chunk, and returns how many there were.
fn take_out(erasures: &[Arc<Erasure>], contents: &Contents, packed: &mut Bytes) -> Result<u64> {
    let mut chunk = unpack(packed).map_err(unencodable)?;
    let Chunk::Versions { cache, versions, .. } = &mut chunk else { return Ok(0) };
    // A cache that went while it was being saved has no name here, and is never restored.
    let name = contents.caches.get(cache).map(|saved| &saved.entry.name);
    let erasures: Vec<_> =
        erasures.iter().filter(|it| name.is_none_or(|name| *name == it.cache)).collect();
    let before = versions.len();
    versions.retain(|version| {
        !erasures.iter().any(|it| it.covers(&version.key, version.stamp.arrived_at))
    });
    let erased = before - versions.len();
    if erased > 0 {
        *packed = pack(&chunk).map_err(unencodable)?;
    }
    Ok(erased as u64)
}
