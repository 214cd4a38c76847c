//! Numbers the origins of a table's versions, so that a version names its origin in a byte or two.

use std::sync::Arc;

use foldhash::fast::FixedState;
use hashbrown::HashMap;

use crate::Origin;

/// An origin's number within one table. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct OriginId(pub(super) u32);

/// The origins by number. It is copy-on-write, so a checkpoint can share it.
#[derive(Clone, Default)]
pub(crate) struct OriginTable(Arc<Vec<Option<Arc<Origin>>>>);

impl OriginTable {
    #[inline(always)]
    pub(super) fn get(&self, id: OriginId) -> Option<&Arc<Origin>> {
        self.0.get(id.0.wrapping_sub(1) as usize)?.as_ref()
    }
}

/// An origin keeps its number for as long as some version has it.
#[derive(Default)]
pub(super) struct Origins {
    pub(super) table: OriginTable,
    /// How many versions have each.
    uses: Vec<u64>,
    ids: HashMap<Arc<Origin>, OriginId, FixedState>,
    vacant: Vec<OriginId>,
    /// The one that was used last, and is likely to be the next.
    last: OriginId,
    origin_bytes: usize,
}

/// The memory of an origin's allocations.
pub(super) fn allocated(origin: &Origin) -> usize {
    size_of::<Origin>() + 64 + origin.size()
}

impl Origins {
    /// Counts one more version of `origin`, and returns its number.
    #[inline]
    pub(super) fn acquire(&mut self, origin: Option<&Arc<Origin>>) -> OriginId {
        let Some(origin) = origin else { return OriginId(0) };
        if self.table.get(self.last) != Some(origin) {
            self.last = self.find_or_add(origin);
        }
        self.uses[self.last.0 as usize - 1] += 1;
        self.last
    }

    fn find_or_add(&mut self, origin: &Arc<Origin>) -> OriginId {
        if let Some(&id) = self.ids.get(origin) {
            return id;
        }
        let slots = Arc::make_mut(&mut self.table.0);
        let id = self.vacant.pop().unwrap_or_else(|| {
            slots.push(None);
            self.uses.push(0);
            OriginId(slots.len() as u32)
        });
        slots[id.0 as usize - 1] = Some(origin.clone());
        self.ids.insert(origin.clone(), id);
        self.origin_bytes += allocated(origin);
        id
    }

    /// Counts one version fewer.
    pub(super) fn release(&mut self, id: OriginId) {
        let Some(index) = (id.0 as usize).checked_sub(1) else { return };
        self.uses[index] -= 1;
        if self.uses[index] == 0
            && let Some(origin) = Arc::make_mut(&mut self.table.0)[index].take()
        {
            self.ids.remove(&origin);
            self.origin_bytes -= allocated(&origin);
            self.vacant.push(id);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let slot = size_of::<Arc<Origin>>() + size_of::<u64>() + size_of::<OriginId>();
        self.origin_bytes + self.uses.capacity() * slot + self.ids.allocation_size()
    }
}
