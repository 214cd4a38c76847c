//! The allocator, set up so that resident memory follows what is in use.

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys::{mi_collect, mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// A block of this size goes back to the system as soon as it is freed. Otherwise the copies that a
/// batch of 64 MiB leaves behind on its way through the log add 70 MiB to the node's peak.
const LARGE_BYTES: usize = 4 << 20;

struct Allocator;

// SAFETY: every call is passed to mimalloc unchanged. `mi_collect` may be called at any time, on any
// thread, and touches only memory that has been freed.
#[expect(unsafe_code)]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { MiMalloc.dealloc(block, layout) };
        if layout.size() >= LARGE_BYTES {
            unsafe { mi_collect(true) };
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let resized = unsafe { MiMalloc.realloc(block, layout, size) };
        if layout.size() >= LARGE_BYTES {
            unsafe { mi_collect(true) };
        }
        resized
    }
}

/// `mi_option_purge_delay` in `mimalloc.h`, for which the bindings have no constant.
const PURGE_DELAY: mi_option_t = 15;

/// Gives freed pages back after 10 ms instead of a second. With a second's worth held back, a node
/// with a limit of 256 MiB is about 30 MiB larger under a steady writer, and over 1.25 times that.
///
/// To be called before any thread is started.
#[expect(unsafe_code)]
pub(crate) fn tune() {
    // SAFETY: this stores a number in mimalloc's table of options, after checking the index. The
    // store is not synchronised, and no other thread exists yet.
    unsafe { mi_option_set_default(PURGE_DELAY, 10) };
}
