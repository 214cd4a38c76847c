//! The allocator, set up so that resident memory follows what is in use.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
