//! A slab allocator for small byte strings, with no overhead per string.
//!
//! Strings of the same length share a page, so a *cell* (one string) needs neither a length nor a
//! pointer: its id is a page number and an index. Cells never move. Pages start small, are freed
//! when empty, and are copy-on-write, so a clone is cheap.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{BUFFER_OVERHEAD, buffer_size, resized};

const INDEX_BITS: u32 = 10;
const PAGE_CELLS: usize = 1 << INDEX_BITS;
const PAGE_BYTES: usize = 64 << 10;

/// Identifies a cell until it is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CellId(pub(super) u32);

impl CellId {
    fn page(self) -> usize {
        (self.0 >> INDEX_BITS) as usize
    }

    fn index(self) -> usize {
        self.0 as usize % PAGE_CELLS
    }
}

#[derive(Clone, Default)]
struct Page {
    bytes: Arc<[u8]>,
    width: u16,
    /// Cells from this index on have never been used.
    issued: u16,
    free: Vec<u16>,
}

impl Page {
    fn is_full(&self) -> bool {
        let width = usize::from(self.width).max(1);
        let size = (1 << (width * PAGE_CELLS).ilog2()).min(PAGE_BYTES);
        self.free.is_empty() && (usize::from(self.issued) + 1) * width > size - BUFFER_OVERHEAD
    }

    fn span(&self, id: CellId) -> std::ops::Range<usize> {
        let width = usize::from(self.width);
        id.index() * width..(id.index() + 1) * width
    }
}

#[derive(Clone, Default)]
pub(super) struct Cells {
    pages: Vec<Page>,
    /// The pages that have room, by width.
    open: BTreeSet<(u16, u32)>,
    vacant: Vec<u32>,
    page_bytes: usize,
}

impl Cells {
    #[inline]
    pub(super) fn get(&self, id: CellId) -> &[u8] {
        let page = &self.pages[id.page()];
        &page.bytes[page.span(id)]
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: CellId) -> &mut [u8] {
        let page = &mut self.pages[id.page()];
        let span = page.span(id);
        &mut Arc::make_mut(&mut page.bytes)[span]
    }

    /// Allocates an uninitialised cell of `width` bytes. `width` must not exceed the key size
    /// limit.
    pub(super) fn allocate(&mut self, width: usize) -> CellId {
        let number = self.open_page(width as u16);
        let page = &mut self.pages[number as usize];
        let index = page.free.pop().unwrap_or_else(|| {
            page.issued += 1;
            page.issued - 1
        });
        let needed = usize::from(page.issued) * width;
        if needed > page.bytes.len() {
            self.page_bytes += buffer_size(needed) - page.bytes.len();
            page.bytes = resized(&page.bytes, buffer_size(needed));
        }
        if page.is_full() {
            self.open.remove(&(page.width, number));
        }
        CellId(number << INDEX_BITS | u32::from(index))
    }

    /// Frees a cell, and returns whether its page is now empty.
    pub(super) fn free(&mut self, id: CellId) -> bool {
        let number = id.page() as u32;
        let page = &mut self.pages[id.page()];
        if page.is_full() {
            self.open.insert((page.width, number));
        }
        page.free.push(id.index() as u16);
        let emptied = page.free.len() == usize::from(page.issued);
        if emptied {
            self.open.remove(&(page.width, number));
            self.page_bytes -= std::mem::take(page).bytes.len();
            self.vacant.push(number);
        }
        emptied
    }

    pub(super) fn bytes(&self) -> usize {
        self.page_bytes + self.pages.capacity() * size_of::<Page>()
    }

    fn open_page(&mut self, width: u16) -> u32 {
        if let Some(&(_, number)) = self.open.range((width, 0)..=(width, u32::MAX)).next() {
            return number;
        }
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.pages.push(Page::default());
            self.pages.len() as u32 - 1
        });
        self.pages[number as usize].width = width;
        self.open.insert((width, number));
        number
    }
}

/// One value for each cell. It is stored apart from the cells, so a table that does not use it pays
/// nothing.
#[derive(Default)]
pub(crate) struct Column<T> {
    pages: Vec<Vec<T>>,
    capacity: usize,
}

impl<T: Copy + Default> Column<T> {
    #[inline]
    pub(crate) fn get(&self, id: CellId) -> T {
        self.pages.get(id.page()).and_then(|page| page.get(id.index())).copied().unwrap_or_default()
    }

    #[inline]
    pub(crate) fn set(&mut self, id: CellId, value: T) {
        if self.pages.len() <= id.page() {
            self.pages.resize_with(id.page() + 1, Vec::new);
        }
        let page = &mut self.pages[id.page()];
        if page.len() <= id.index() {
            let len = (id.index() + 1).next_power_of_two();
            self.capacity += len - page.len();
            page.reserve_exact(len - page.len());
            page.resize(len, T::default());
        }
        page[id.index()] = value;
    }

    /// Resets the value of a freed cell. If the cell's page is now `emptied`, frees the matching
    /// page here.
    pub(super) fn clear(&mut self, id: CellId, emptied: bool) {
        let Some(page) = self.pages.get_mut(id.page()) else { return };
        if emptied {
            self.capacity -= std::mem::take(page).len();
        } else if let Some(value) = page.get_mut(id.index()) {
            *value = T::default();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.capacity * size_of::<T>() + self.pages.capacity() * size_of::<Vec<T>>()
    }
}
