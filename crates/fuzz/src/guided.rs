//! Hands a target to libFuzzer. Only `crates/fuzz/run` builds this, and links that in.
#![allow(unsafe_code, reason = "libFuzzer has a C interface")]
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

use std::cell::Cell;
use std::ffi::{CString, c_char, c_int};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, panic, process, ptr, slice, thread};

/// No input may take this long. libFuzzer's own alarm does not reach the thread of a test.
const WAIT_LIMIT: Duration = Duration::from_secs(10);

type Target<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

static TRIED: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Points to the `Target` while libFuzzer runs, whose callback takes no context.
    static TARGET: Cell<*mut ()> = const { Cell::new(ptr::null_mut()) };
}

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        arguments: *mut *const *const c_char,
        callback: extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

extern "C" fn callback(data: *const u8, size: usize) -> c_int {
    // SAFETY: libFuzzer passes an allocation of `size` bytes, and calls this only from within the
    // call in `run`, on its thread, where the target is alive and not otherwise in use.
    unsafe { (*TARGET.get().cast::<Target>())(slice::from_raw_parts(data, size)) };
    TRIED.fetch_add(1, Relaxed);
    0
}

/// Ends the process when the time is up, or when an input fails.
pub(crate) fn run(samples: &[&[u8]], words: &[&[u8]], mut target: Target) {
    let folder = PathBuf::from(env::var_os("ASOF_FUZZ_FOLDER").unwrap());
    fs::create_dir_all(folder.join("corpus")).unwrap();
    env::set_current_dir(folder).unwrap();
    for (n, sample) in samples.iter().enumerate() {
        fs::write(format!("corpus/sample-{n}"), sample).unwrap();
    }
    let escaped =
        |word: &[u8]| word.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let lines = words.iter().map(|word| format!("\"{}\"\n", escaped(word)));
    fs::write("words", lines.collect::<String>()).unwrap();

    // libFuzzer saves the input when the process aborts. A runtime would swallow a task's panic.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
    thread::spawn(|| {
        loop {
            let before = TRIED.load(Relaxed);
            thread::sleep(WAIT_LIMIT);
            assert!(TRIED.load(Relaxed) > before, "an input has taken over {WAIT_LIMIT:?}");
        }
    });

    let seconds = env::var("ASOF_FUZZ_SECONDS").unwrap();
    let line = format!("fuzz -max_total_time={seconds} -max_len=4096 -dict=words corpus");
    let line: Vec<_> = line.split(' ').map(|word| CString::new(word).unwrap()).collect();
    let pointers: Vec<_> = line.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    TARGET.set((&raw mut target).cast());
    // SAFETY: the arguments are those of a C `main`, and outlive the call.
    unsafe { LLVMFuzzerRunDriver(&mut (line.len() as c_int), &mut pointers.as_ptr(), callback) };
}
