//! The rows of a staged load, sorted by key and business time.
//!
//! Each row is one allocation, in its encoded form. They lie in copy-on-write pages, so a clone for
//! a checkpoint is cheap, and memory is freed row by row as a load is folded.

use std::collections::VecDeque;
use std::sync::Arc;

use asof_format::shard::{Raw, RowEffect, StagedRow};
use asof_format::{FormatVersion, decode, encode};

use crate::{RowCounts, WallTime};

const PAGE_ROWS: usize = 256;
/// The memory of a row besides its bytes: its slot in a page, and the allocation's own.
const ROW_BYTES: usize = 48;

/// A key, and in a bitemporal table a business time.
type Position<'a> = (&'a [u8], Option<WallTime>);

#[derive(Clone)]
pub(crate) struct Row(Arc<[u8]>);

impl Row {
    fn new(row: &StagedRow) -> Self {
        Self(encode(row, FormatVersion::NEWEST).expect("the newest format has rows").into())
    }

    pub(crate) fn read(&self) -> StagedRow<'_> {
        decode(&self.0, FormatVersion::NEWEST).expect("it was encoded here")
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        decode::<Raw>(&self.0, FormatVersion::NEWEST).expect("a row starts with its key").0
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.len() + ROW_BYTES
    }

    fn compare(&self, (key, row): Position) -> std::cmp::Ordering {
        self.key().cmp(key).then_with(|| self.read().stamp.valid_from.cmp(&row))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Rows {
    /// None of them is empty.
    pages: VecDeque<Arc<VecDeque<Row>>>,
    /// How many rows have each [`RowEffect`].
    effects: [u64; 4],
    bytes: usize,
}

impl Rows {
    pub(crate) fn len(&self) -> u64 {
        self.effects.iter().sum()
    }

    pub(crate) fn counts(&self) -> RowCounts {
        let [added, changed, removed] = [RowEffect::Add, RowEffect::Change, RowEffect::Remove]
            .map(|effect| self.effects[effect as usize]);
        RowCounts { added, changed, removed, skipped: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The page and the index of the first row that is not `before`, or of the end.
    fn seek(&self, before: impl Fn(&Row) -> bool) -> (usize, usize) {
        let page = self.pages.partition_point(|page| page.back().is_some_and(&before));
        (page, self.pages.get(page).map_or(0, |page| page.partition_point(before)))
    }

    fn at(&self, (page, index): (usize, usize)) -> Option<&Row> {
        self.pages.get(page)?.get(index)
    }

    fn find(&self, position: Position) -> Result<(usize, usize), (usize, usize)> {
        let place = self.seek(|row| row.compare(position).is_lt());
        let is_there = self.at(place).is_some_and(|row| row.compare(position).is_eq());
        if is_there { Ok(place) } else { Err(place) }
    }

    pub(crate) fn get(&self, position: Position) -> Option<&Row> {
        self.at(self.find(position).ok()?)
    }

    /// Iterates from a split point, before which exactly the rows that are `before` lie: over those
    /// after it or, in `reverse`, over those before it.
    pub(crate) fn walk<F: Fn(&Row) -> bool>(
        &self,
        before: F,
        reverse: bool,
    ) -> impl Iterator<Item = &Row> + use<'_, F> {
        let (mut page, mut index) = self.seek(before);
        std::iter::from_fn(move || {
            if reverse {
                if index == 0 {
                    page = page.checked_sub(1)?;
                    index = self.pages[page].len();
                }
                index -= 1;
                return self.at((page, index));
            }
            let row = self.at((page, index))?;
            let is_last = index + 1 == self.pages[page].len();
            (page, index) = if is_last { (page + 1, 0) } else { (page, index + 1) };
            Some(row)
        })
    }

    /// The rows of one key.
    pub(crate) fn of(&self, key: &[u8]) -> impl Iterator<Item = &Row> {
        self.walk(move |row| row.key() < key, false).take_while(move |row| row.key() == key)
    }

    /// The rows of one key up to a business time, last first.
    pub(crate) fn back_from(&self, position: Position) -> impl Iterator<Item = &Row> {
        let rows = self.walk(move |row| row.compare(position).is_le(), true);
        rows.take_while(move |row| row.key() == position.0)
    }

    /// Adds a row, in place of any that has its key and business time.
    pub(crate) fn put(&mut self, staged: &StagedRow) {
        let (position, row) = ((staged.key.0, staged.stamp.valid_from), Row::new(staged));
        self.effects[staged.effect as usize] += 1;
        self.bytes += row.bytes();
        let last = self.pages.back().and_then(|page| page.back());
        if last.is_none_or(|last| last.compare(position).is_lt()) {
            return match self.pages.back_mut().filter(|page| page.len() < PAGE_ROWS) {
                Some(page) => Arc::make_mut(page).push_back(row),
                None => self.pages.push_back(Arc::new([row].into())),
            };
        }
        match self.find(position) {
            Ok((page, index)) => {
                let old = std::mem::replace(&mut Arc::make_mut(&mut self.pages[page])[index], row);
                self.uncount(&old);
            }
            Err((number, index)) => {
                let page = Arc::make_mut(&mut self.pages[number]);
                page.insert(index, row);
                if page.len() > PAGE_ROWS {
                    let second = page.split_off(PAGE_ROWS / 2);
                    page.shrink_to(PAGE_ROWS);
                    self.pages.insert(number + 1, second.into());
                }
            }
        }
    }

    fn uncount(&mut self, row: &Row) {
        self.effects[row.read().effect as usize] -= 1;
        self.bytes -= row.bytes();
    }

    fn take(&mut self, (page, index): (usize, usize)) -> Option<Row> {
        let row = Arc::make_mut(self.pages.get_mut(page)?).remove(index)?;
        if self.pages[page].is_empty() {
            self.pages.remove(page);
        }
        self.uncount(&row);
        Some(row)
    }

    pub(super) fn remove(&mut self, position: Position) {
        self.find(position).ok().and_then(|place| self.take(place));
    }

    pub(crate) fn pop_first(&mut self) -> Option<Row> {
        self.take((0, 0))
    }

    /// Takes the first row from the key `start` on, if its key is `wanted`.
    pub(super) fn pop_from(&mut self, start: &[u8], wanted: impl Fn(&[u8]) -> bool) -> Option<Row> {
        let place = self.seek(|row| row.key() < start);
        wanted(self.at(place)?.key()).then(|| self.take(place))?
    }

    /// Gives up its pages, in order.
    pub(crate) fn into_pages(self) -> VecDeque<Arc<VecDeque<Row>>> {
        self.pages
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use asof_format::shard::Stamp;

    use super::*;

    #[test]
    fn rows_stay_in_order_across_pages_and_a_clone_is_left_alone() {
        let (mut rng, mut rows, mut model) =
            (fastrand::Rng::with_seed(1), Rows::default(), BTreeMap::new());
        let contents = |rows: &Rows, split: u16, reverse| -> Vec<(Vec<u8>, Vec<u8>)> {
            let walk = rows.walk(|row| row.key() < &split.to_be_bytes()[..], reverse);
            walk.map(|row| (row.key().into(), row.read().value.0.into())).collect()
        };
        for _ in 0..8 {
            let (clone, before) = (rows.clone(), contents(&rows, 0, false));
            for _ in 0..600 {
                let (key, value) = (rng.u16(..3000).to_be_bytes(), rng.u32(..).to_be_bytes());
                if rng.u8(..4) == 0 {
                    rows.remove((&key, None));
                    model.remove(&key[..]);
                    continue;
                }
                let (stamp, effect) = (Stamp::default(), RowEffect::Add);
                let (yields, ignores_expiry) = (false, false);
                let (key, value) = (Raw(&key), Raw(&value));
                rows.put(&StagedRow { key, stamp, effect, yields, ignores_expiry, value });
                model.insert(key.0.to_vec(), value.0.to_vec());
            }
            let split = rng.u16(..3000);
            let mut all = contents(&rows, split, true);
            all.reverse();
            all.extend(contents(&rows, split, false));
            assert_eq!(all, Vec::from_iter(model.clone()));
            assert_eq!(
                (rows.counts().added, contents(&clone, 0, false)),
                (all.len() as u64, before)
            );
        }
        assert!(rows.pages.len() > 4);
        while rows.pop_first().is_some() {}
        assert_eq!((rows.len(), rows.bytes()), (0, 0));
    }
}
