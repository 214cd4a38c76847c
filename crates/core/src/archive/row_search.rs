//! Finds the archived versions that a page of keys shows at some epochs.
//!
//! The keys come from three places. The shard names those in memory whose versions may have left.
//! The slices' lists of deleted keys supply those that have left altogether. For a short diff, the
//! index of changes replaces both.

use std::collections::{BTreeMap, BTreeSet};

use asof_format::archive::Span;
use bytes::Bytes;

use super::lookup::{Archived, Lookup};
use super::slice::{Flow, Result};
use crate::{Epoch, Version, WallTime};

/// A page ends after this many bytes of values, or this many keys looked at.
const PAGE_BYTES: usize = 256 << 10;
const PAGE_KEYS: usize = 16_384;
/// A diff with more changes than this scans the keys instead.
const CHANGES: u64 = 32_768;

/// A version that a read at an epoch sees.
pub(crate) struct Visible {
    pub at: Epoch,
    pub version: Archived,
    /// For a tombstone: that it is the key's last archived version, and outlives the horizon.
    pub is_lasting: bool,
}

/// A range of keys, in the direction of a scan. Both ends belong to it.
#[derive(Default)]
pub(crate) struct KeyWindow {
    pub prefix: Bytes,
    pub start: Option<Bytes>,
    pub end: Option<Bytes>,
    pub reverse: bool,
}

impl KeyWindow {
    fn precedes(&self, a: &[u8], b: &[u8]) -> bool {
        if self.reverse { a > b } else { a < b }
    }

    fn starts_after(&self, key: &[u8]) -> bool {
        self.start.as_ref().is_some_and(|start| self.precedes(key, start))
            || !key.starts_with(&self.prefix) && self.precedes(key, &self.prefix)
    }

    fn ends_before(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_some_and(|end| self.precedes(end, key))
            || !key.starts_with(&self.prefix) && self.precedes(&self.prefix, key)
    }

    /// A key at or before the window's first, if one can be named.
    fn seek(&self) -> Option<Vec<u8>> {
        if !self.reverse {
            return self.start.as_ref().max(Some(&self.prefix)).map(|key| key.to_vec());
        }
        let last = self.prefix.iter().rposition(|&byte| byte < u8::MAX);
        let beyond = last.map(|last| [&self.prefix[..last], &[self.prefix[last] + 1]].concat());
        beyond.into_iter().chain(self.start.as_ref().map(|key| key.to_vec())).min()
    }
}

/// What the shard knows of a diff that has few changes in memory.
pub(crate) struct DiffHint {
    /// The keys that were written or have expired between the two sides.
    pub keys: BTreeSet<Bytes>,
    /// The closing times of the two sides, the earlier first.
    pub times: (WallTime, WallTime),
}

#[derive(Default)]
pub(crate) struct RowSearch {
    /// In ascending order.
    pub epochs: Vec<Epoch>,
    pub with_tombstones: bool,
    /// The keys to look up, in the direction of the window.
    pub keys: Vec<Bytes>,
    pub window: KeyWindow,
    /// Also look up the keys that were deleted after this epoch.
    pub deleted_after: Option<Epoch>,
    pub diff: Option<DiffHint>,
}

#[derive(Default)]
pub(crate) struct FoundRows {
    /// Each key's versions, by epoch and then by business time.
    pub keys: BTreeMap<Bytes, Vec<Visible>>,
    /// The last key of the page, unless it reaches the end.
    pub end: Option<Bytes>,
    /// Whether `keys` has every key that matters, so that the others need not be looked at.
    pub is_complete: bool,
}

/// Keys in the direction of the window, each with whether it needs a look-up.
type Keys<'a> = Box<dyn Iterator<Item = Result<(Bytes, bool)>> + 'a>;

impl RowSearch {
    pub(super) fn run(&self, lookup: Lookup) -> Result<FoundRows> {
        self.epochs.iter().try_for_each(|&epoch| lookup.check_covers(epoch))?;
        let window = &self.window;
        if let Some(changed) = self.changed_keys(lookup)? {
            let window = KeyWindow {
                prefix: window.prefix.clone(),
                start: window.start.clone(),
                ..KeyWindow::default()
            };
            let keys = Box::new(changed.into_iter().map(|key| Ok((key, true))));
            return self.look_up(lookup, &window, vec![keys], true);
        }
        let mut sources: Vec<Keys> =
            vec![Box::new(self.keys.iter().map(|key| Ok((key.clone(), true))))];
        if let (Some(after), Some(&last)) = (self.deleted_after, self.epochs.last()) {
            let seek = window.seek();
            for slice in lookup.after(after) {
                if slice.summary.first_born.is_some_and(|born| born <= last) {
                    sources.push(Box::new(slice.deleted(seek.as_deref(), window.reverse)?.map(
                        move |deleted| {
                            deleted.map(|it| {
                                (it.key, it.born <= last && it.tombstone.arrived_at > after)
                            })
                        },
                    )));
                }
            }
        }
        self.look_up(lookup, window, sources, false)
    }

    /// Every key that may differ between the two epochs of a diff, if they are few and known.
    fn changed_keys(&self, lookup: Lookup) -> Result<Option<BTreeSet<Bytes>>> {
        let (Some(DiffHint { keys, times }), &[after, through]) = (&self.diff, &self.epochs[..])
        else {
            return Ok(None);
        };
        // A value that was superseded after both sides can differ by having expired between them.
        let may_have_expired = lookup.after(through).any(|slice| {
            slice.is_missing()
                || slice.summary.expiring.is_some_and(|values| {
                    values.first_arrival <= after
                        && values.earliest <= times.1
                        && values.latest > times.0
                })
        });
        let span = Span { after, through: through.min(lookup.rule.archived) };
        if may_have_expired
            || lookup.within(span).any(|s| s.summary.complete_after > after.max(s.span().after))
        {
            return Ok(None);
        }
        let mut count = 0;
        for slice in lookup.within(span) {
            for epoch in slice.counts(span, false)? {
                count += epoch?.1;
                if count > CHANGES {
                    return Ok(None);
                }
            }
        }
        let mut keys = keys.clone();
        for slice in lookup.within(span) {
            for change in slice.changes(span)? {
                keys.insert(change?.1.key);
            }
        }
        Ok(Some(keys))
    }

    /// Merges the sources, and looks up their keys until the page is full.
    fn look_up(
        &self,
        lookup: Lookup,
        window: &KeyWindow,
        mut sources: Vec<Keys>,
        is_complete: bool,
    ) -> Result<FoundRows> {
        let mut found = FoundRows { keys: BTreeMap::new(), end: window.end.clone(), is_complete };
        let mut heads: Vec<_> =
            sources.iter_mut().map(|keys| keys.next().transpose()).collect::<Result<_>>()?;
        let (mut bytes, mut looked_at) = (0, 0);
        loop {
            let keys = heads.iter().flatten().map(|(key, _)| key);
            let next = if window.reverse { keys.max() } else { keys.min() };
            let Some(key) = next.filter(|key| !window.ends_before(key)).cloned() else {
                return Ok(found);
            };
            let mut is_wanted = false;
            for (head, source) in heads.iter_mut().zip(&mut sources) {
                if let Some((_, wanted)) = head.take_if(|(head, _)| *head == key) {
                    (is_wanted, *head) = (is_wanted || wanted, source.next().transpose()?);
                }
            }
            if window.starts_after(&key) {
                continue;
            }
            if is_wanted {
                let versions = self.versions(lookup, &key)?;
                bytes +=
                    versions.iter().map(|it| key.len() + it.version.value.len()).sum::<usize>();
                looked_at += 8 * self.epochs.len();
                if is_complete || !versions.is_empty() {
                    found.keys.insert(key.clone(), versions);
                }
            }
            looked_at += 1;
            // A page must get beyond the key at which it starts.
            if (bytes >= PAGE_BYTES || looked_at >= PAGE_KEYS)
                && window.start.as_ref() != Some(&key)
            {
                return Ok(FoundRows { end: Some(key), ..found });
            }
        }
    }

    fn versions(&self, lookup: Lookup, key: &[u8]) -> Result<Vec<Visible>> {
        if lookup.rule.is_bitemporal() {
            return self.rows(lookup, key);
        }
        let mut versions = Vec::<Visible>::new();
        for &at in &self.epochs {
            let earlier = versions.last().map(|earlier| &earlier.version);
            let next = match earlier.filter(|earlier| earlier.header.filed_at() > at) {
                Some(same) => Some(same.clone()),
                None => lookup.first_after(key, at, true)?,
            };
            let next_stamp = next.as_ref().map(|next| next.header.stamp);
            if let Some(version) = next.filter(|next| next.header.stamp.arrived_at <= at) {
                versions.push(Visible { at, version, is_lasting: false });
            } else if self.with_tombstones
                && next_stamp.is_none_or(|next| next.version > Version(1))
                && let Some(tombstone) = lookup.last_tombstone(key, at)?
            {
                let is_lasting = next_stamp.is_none()
                    && !lookup.rule.retention.dropped
                    && lookup.outlives_horizon(key, &tombstone.stamp)?;
                let version = Archived::of(tombstone);
                versions.push(Visible { at, version, is_lasting });
            }
        }
        Ok(versions)
    }

    /// In a bitemporal cache, any row may have been superseded at any later time.
    fn rows(&self, lookup: Lookup, key: &[u8]) -> Result<Vec<Visible>> {
        let (mut rows, first) = (Vec::new(), self.epochs.first().copied().unwrap_or_default());
        lookup.forward(key, (first.next(), Version::NONE), true, |header, reader| {
            let sees = |&&at: &&Epoch| header.stamp.arrived_at <= at && at < header.filed_at();
            rows.extend(self.epochs.iter().filter(sees).map(|&at| Visible {
                at,
                version: Archived::new(header, reader, None),
                is_lasting: false,
            }));
            Flow::Continue(())
        })?;
        rows.sort_by_key(|row| (row.at, row.version.header.stamp.valid_from));
        Ok(rows)
    }
}
