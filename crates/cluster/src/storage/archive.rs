//! The slices that a node holds, table by table, and which of them are damaged.
//!
//! A slice is adopted only once it is safely on disk, and then replaces those within its span. The
//! shard may run ahead of its slices, after it has taken a checkpoint or lost a file, and behind
//! them, while it replays its log. So every caller says how far the table is `archived`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use asof_core::archive::{ArchiveError, KeepRule, Put, Slice, SliceId, Span, all_after, rewrite};
use asof_core::{CacheId, Epoch, ShardId};
use asof_format::archive::SliceName;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::errors::{is_damage, with_path};
use super::folder::{Folder, is_draft};
use super::slice_file::{Handle, Opened, SliceDraft, SliceFolder, parse_name};

/// A page of records ends after this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// One cache's part of one shard.
pub(crate) type TableId = (ShardId, CacheId);

#[derive(Default)]
pub(crate) struct Archive {
    /// `None` on a node that runs in memory.
    folder: Option<SliceFolder>,
    /// Oldest first, and without overlap.
    tables: RwLock<BTreeMap<TableId, Vec<Stored>>>,
    /// The serial of the next file, or `None` once the node has stopped. Locked during an adoption.
    next_serial: Mutex<Option<u64>>,
    /// For each table, the erasure that a slice must have had in order to be adopted.
    erasures: Mutex<BTreeMap<TableId, u64>>,
    pub(crate) health: Mutex<ArchiveHealth>,
    pub(crate) damage_found: Notify,
    /// Until then, reads count as likely to wait for the disk.
    pub(crate) slow_until: Mutex<Option<Instant>>,
}

/// What is wrong with an archive, as its background loops last found it.
#[derive(Default)]
pub(crate) struct ArchiveHealth {
    /// A sentence for each span that cannot be read.
    pub(crate) gaps: Vec<String>,
    /// The tables with a gap that no other replica can fill.
    pub(crate) lost: BTreeSet<TableId>,
    /// Why the tables that could not be archived could not.
    pub(crate) unwritable: BTreeMap<TableId, String>,
}

struct Stored {
    name: SliceName,
    handle: Arc<Handle>,
    /// A damaged file stays in use if it could be opened, since most of its blocks may be sound.
    opened: Option<Opened>,
    damage: Option<String>,
}

impl Stored {
    fn span(&self) -> Span {
        self.name.id.span
    }

    fn slice(&self) -> Option<Arc<Slice>> {
        Some(self.opened.as_ref()?.slice.clone())
    }

    fn overlaps(&self, span: Span) -> bool {
        self.span().overlap(span).is_some()
    }
}

fn table_of(id: SliceId) -> TableId {
    (id.shard, id.cache)
}

/// Whether the file is at fault, and not the process, which may lack descriptors or memory.
fn is_unsound(error: &io::Error) -> bool {
    use rustix::io::Errno;
    is_damage(error) || matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::INVAL))
}

/// The parts of the epochs up to `through` that lie outside `spans`, which are in order.
fn gaps(spans: impl Iterator<Item = Span>, through: Epoch) -> Vec<Span> {
    let (mut after, end) = (Epoch(0), Span { after: through, through });
    let gap_before = |span: Span| {
        let gap = Span { after, through: span.after.min(through) };
        after = span.through;
        (gap.after < gap.through).then_some(gap)
    };
    spans.chain([end]).filter_map(gap_before).collect()
}

impl Archive {
    /// Opens the slices of a folder, and removes those that others had replaced before a crash.
    pub(crate) fn open(folder: &Folder, cache_bytes: u64) -> io::Result<Self> {
        let folder = SliceFolder::new(folder, cache_bytes);
        let (mut names, mut tables) = (folder.names()?, BTreeMap::<_, Vec<Stored>>::new());
        names.sort_by_key(|name| Reverse(name.serial));
        for &name in &names {
            let (table, handle) =
                (tables.entry(table_of(name.id)).or_default(), folder.handle(name));
            if table.iter().any(|newer| newer.overlaps(name.id.span)) {
                handle.discard();
                continue;
            }
            let (opened, damage) = match folder.open(name.id, &handle) {
                Ok(opened) => (Some(opened), None),
                Err(error) if is_unsound(&error) => (None, Some(report(&handle, &error))),
                Err(error) => return Err(with_path(handle.path(), error)),
            };
            table.push(Stored { name, handle, opened, damage });
        }
        tables.values_mut().for_each(|table| table.sort_by_key(Stored::span));
        let next_serial =
            Some(names.first().map_or(0, |last| last.serial.saturating_add(1))).into();
        Ok(Self { folder: Some(folder), tables: tables.into(), next_serial, ..Self::default() })
    }

    /// After this nothing is adopted, so another node may take the folder.
    pub(crate) fn close(&self) {
        self.next_serial.lock().take();
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, SliceFolder::cached_bytes)
    }

    fn with_table<T>(&self, table: TableId, read: impl FnOnce(&[Stored]) -> T) -> T {
        read(self.tables.read().get(&table).map_or(&[], Vec::as_slice))
    }

    /// A table's slices, oldest first, with stand-ins for what is missing up to `archived`.
    pub(crate) fn slices(&self, table: TableId, archived: Epoch) -> Vec<Arc<Slice>> {
        self.slices_where(table, archived, |_| true)
    }

    /// The same, with stand-ins for the damaged ones too.
    pub(crate) fn sound_slices(&self, table: TableId, archived: Epoch) -> Vec<Arc<Slice>> {
        self.slices_where(table, archived, |stored| stored.damage.is_none())
    }

    /// The slices in which to look for deleted keys. What no replica can read any more is left out,
    /// or the cache would never take a new key again.
    pub(crate) fn surviving_slices(&self, table: TableId, archived: Epoch) -> Vec<Arc<Slice>> {
        if !self.is_lost(table) {
            return self.slices(table, archived);
        }
        self.sound_slices(table, archived).into_iter().filter(|it| !it.is_missing()).collect()
    }

    fn slices_where(
        &self,
        table @ (shard, cache): TableId,
        archived: Epoch,
        is_taken: impl Fn(&&Stored) -> bool,
    ) -> Vec<Arc<Slice>> {
        let mut slices: Vec<_> = self.with_table(table, |all| {
            all.iter().filter(is_taken).filter_map(Stored::slice).collect()
        });
        let missing = gaps(slices.iter().map(|it| it.span()), archived);
        let stand_in = |span| Arc::new(Slice::missing(SliceId { shard, cache, span }));
        slices.extend(missing.into_iter().map(stand_in));
        slices.sort_by_key(|slice| slice.span());
        slices
    }

    /// Every slice that is open, by table and then by age.
    pub(crate) fn all(&self) -> Vec<Arc<Slice>> {
        self.tables.read().values().flatten().filter_map(Stored::slice).collect()
    }

    /// The disk space that it takes.
    pub(crate) fn bytes(&self) -> u64 {
        self.all().iter().map(|slice| slice.bytes).sum()
    }

    pub(crate) fn tables(&self) -> Vec<TableId> {
        self.tables.read().keys().copied().collect()
    }

    /// The files of a table in which no damage has been found, oldest first.
    pub(crate) fn sound(&self, table: TableId) -> Vec<SliceName> {
        self.with_table(table, |stored| {
            stored.iter().filter(|it| it.damage.is_none()).map(|it| it.name).collect()
        })
    }

    /// The spans up to `archived` whose files are missing or damaged.
    pub(crate) fn gaps(&self, table: TableId, archived: Epoch) -> Vec<Span> {
        gaps(self.sound(table).into_iter().map(|name| name.id.span), archived)
    }

    /// Says what is wrong with a span that cannot be read.
    pub(crate) fn describe_gap(&self, table: TableId, span: Span) -> String {
        let damage = self.with_table(table, |stored| {
            stored.iter().filter(|it| it.overlaps(span)).find_map(|it| it.damage.clone())
        });
        let folder = self.folder.as_ref().map(|folder| folder.path.clone()).unwrap_or_default();
        damage.unwrap_or_else(|| format!("a file is missing from {}", folder.display()))
    }

    /// Notes which file an error came from, so that it is fetched again.
    pub(crate) fn note_failure(&self, table: TableId, error: &ArchiveError) {
        let ArchiveError::Unreadable(span, error) = error else { return };
        let mut tables = self.tables.write();
        let stored = tables.get_mut(&table).into_iter().flatten().find(|it| it.span() == *span);
        if let Some(stored) = stored.filter(|it| it.damage.is_none() && is_unsound(error)) {
            stored.damage = Some(report(&stored.handle, error));
            self.damage_found.notify_one();
        }
    }

    pub(crate) fn is_lost(&self, table: TableId) -> bool {
        self.health.lock().lost.contains(&table)
    }

    /// The first few, since a lost folder leaves a gap in every table.
    pub(crate) fn problems(&self) -> Vec<String> {
        let health = self.health.lock();
        health.gaps.iter().take(8).chain(health.unwritable.values().take(1)).cloned().collect()
    }

    /// The records of a file that follow the key `after`, or `None` if they cannot be read or the
    /// file has not had that erasure. It looks some of them up as well, so that reading a whole
    /// file also checks its filter.
    pub(crate) fn page(
        &self,
        name: SliceName,
        after: Option<&[u8]>,
        erasures: u64,
    ) -> Option<Vec<(Bytes, Bytes)>> {
        let table = table_of(name.id);
        let Opened { file, slice } = self
            .with_table(table, |stored| stored.iter().find(|it| it.name == name)?.opened.clone())?;
        if slice.summary.erasures < erasures {
            return None;
        }
        let read = || {
            let (mut page, mut bytes) = (Vec::new(), 0);
            for record in file.range(all_after(after)) {
                let (key, value) = record?;
                bytes += size_of::<(Bytes, Bytes)>() + key.len() + value.len();
                page.push((key, value));
                if bytes >= PAGE_BYTES {
                    break;
                }
            }
            page.iter().step_by(256).try_for_each(|(key, _)| file.get(key).map(drop))?;
            Ok(page)
        };
        let note = |error| self.note_failure(table, &ArchiveError::Unreadable(name.id.span, error));
        read().map_err(note).ok()
    }

    fn folder(&self) -> io::Result<&SliceFolder> {
        self.folder.as_ref().ok_or_else(|| io::Error::other("the node has no disk"))
    }

    pub(crate) fn draft(&self, id: SliceId) -> io::Result<SliceDraft> {
        self.folder()?.draft(id)
    }

    /// Opens a draft without adopting it. Its file is removed when the slice is dropped.
    pub(crate) fn open_draft(&self, mut draft: SliceDraft) -> io::Result<Arc<Slice>> {
        draft.finish()?;
        Ok(self.folder()?.open(draft.id, &draft.handle)?.slice)
    }

    /// Writes a slice, and adopts it.
    pub(crate) fn write(
        &self,
        id: SliceId,
        fill: impl FnOnce(Put) -> Result<(), ArchiveError>,
    ) -> Result<(), ArchiveError> {
        let mut draft = self.draft(id)?;
        let filled = fill(&mut |key, value| draft.push(key, value));
        filled.inspect_err(|error| self.note_failure(table_of(id), error))?;
        Ok(self.adopt(draft)?)
    }

    /// Puts a draft in place of the slices that it overlaps. It is dropped instead if that would
    /// leave a gap where a sound slice was.
    pub(crate) fn adopt(&self, mut draft: SliceDraft) -> io::Result<()> {
        draft.finish()?;
        let (folder, id, mut next_serial) = (self.folder()?, draft.id, self.next_serial.lock());
        let serial = next_serial.ok_or_else(|| io::Error::other("the node has stopped"))?;
        let sticks_out = |old: &SliceName| {
            old.id.span.overlap(id.span).is_some_and(|overlap| overlap != old.id.span)
        };
        if self.sound(table_of(id)).iter().any(sticks_out) {
            return Ok(());
        }
        *next_serial = Some(serial.saturating_add(1));
        let name = SliceName { id, serial };
        let handle = folder.handle(name);
        let opened = folder.name(&draft, name).and_then(|()| folder.open(id, &handle));
        let opened = opened.inspect_err(|_| handle.discard())?;
        if opened.slice.summary.erasures < self.erasures(table_of(id)) {
            handle.discard();
            return Err(io::Error::new(io::ErrorKind::Interrupted, "keys were erased meanwhile"));
        }
        let opened = Some(opened);

        let mut tables = self.tables.write();
        let table = tables.entry(table_of(id)).or_default();
        let replaced: Vec<_> = table.extract_if(.., |old| old.overlaps(id.span)).collect();
        table.push(Stored { name, handle, opened, damage: None });
        table.sort_by_key(Stored::span);
        drop(tables);
        replaced.iter().for_each(|old| old.handle.discard());
        Ok(())
    }

    /// Removes what a table's files hold after an epoch, and makes that durable.
    pub(crate) fn cut_after(&self, table: TableId, last: Epoch) -> Result<(), ArchiveError> {
        let later: Vec<_> = (self.tables.write().get_mut(&table).into_iter())
            .flat_map(|stored| stored.extract_if(.., |it| it.span().through > last))
            .collect();
        for old in later {
            if let Some(whole) = old.slice().filter(|_| old.span().after < last) {
                let id = SliceId { span: Span { through: last, ..old.span() }, ..old.name.id };
                self.write_part(id, whole)?;
            }
            old.handle.discard();
        }
        Ok(self.folder()?.sync()?)
    }

    /// Writes the slice `id` with all that a slice of a wider span has of it, and adopts it.
    pub(crate) fn write_part(&self, id: SliceId, whole: Arc<Slice>) -> Result<(), ArchiveError> {
        let (rule, whole) = (KeepRule::keeping_all_of(&whole.summary), [whole]);
        self.write(id, |put| rewrite(id, &whole, &whole, &rule, put))
    }

    /// The last erasure of a table that this archive has been told of.
    pub(crate) fn erasures(&self, table: TableId) -> u64 {
        self.erasures.lock().get(&table).copied().unwrap_or_default()
    }

    /// Rewrites the slices that have not had every erasure of `rule`. Returns `false` if a damaged
    /// one is left, which may yet be fetched again.
    ///
    /// A slice whose erased keys are no longer known is removed, and so is fetched again too.
    pub(crate) fn erase(&self, table: TableId, rule: &KeepRule) -> Result<bool, ArchiveError> {
        let (last, forgotten) = (rule.erasures.last, rule.erasures.forgotten);
        {
            let _no_adoption = self.next_serial.lock();
            self.erasures.lock().insert(table, last);
        }
        let had = |stored: &Stored| stored.slice().map_or(0, |slice| slice.summary.erasures);
        let is_lost = self.is_lost(table);
        let is_useless = |it: &mut Stored| {
            it.opened.is_some() && had(it) < forgotten
                || is_lost && it.damage.is_some() && had(it) < last && forgotten < last
        };
        let useless: Vec<_> = match self.tables.write().get_mut(&table) {
            Some(stored) => stored.extract_if(.., is_useless).collect(),
            None => return Ok(true),
        };
        useless.into_iter().for_each(|old| old.handle.discard());

        let is_stale = |slice: &Arc<Slice>| !slice.is_missing() && slice.summary.erasures < last;
        while let Some(stale) = self.sound_slices(table, Epoch(0)).into_iter().find(is_stale) {
            let (id, all) = (stale.summary.id, self.surviving_slices(table, rule.archived));
            self.write(id, |put| rewrite(id, &[stale], &all, rule, put))?;
        }
        self.damage_found.notify_one();
        Ok(forgotten == last || self.with_table(table, |all| all.iter().all(|it| had(it) >= last)))
    }

    /// Whether a file of the data folder is a draft, or a slice that has been replaced. Either goes
    /// once nobody uses it.
    pub(crate) fn is_leftover(&self, path: &Path) -> bool {
        let is_stored = |name: SliceName| {
            self.with_table(table_of(name.id), |all| all.iter().any(|it| it.name == name))
        };
        let name = path.file_name().and_then(|name| parse_name(name.to_str()?));
        is_draft(path) || name.is_some_and(|name| !is_stored(name))
    }

    /// Removes all the files of a table.
    pub(crate) fn remove(&self, table: TableId) {
        self.erasures.lock().remove(&table);
        let removed = self.tables.write().remove(&table);
        removed.iter().flatten().for_each(|old| old.handle.discard());
    }
}

fn report(handle: &Handle, error: &io::Error) -> String {
    let text = format!("{} is damaged", handle.path().display());
    tracing::error!("{text}: {error}");
    text
}
