//! The machine's limits on memory and open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

/// File descriptors reserved for the log, checkpoints and peers.
const OWN_FILES: u64 = 512;

/// The memory of the machine, or of this process's cgroup if that has less.
pub(crate) fn memory() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let own = sysinfo::get_current_pid().ok().and_then(|pid| {
        let only = ProcessesToUpdate::Some(&[pid]);
        system.refresh_processes_specifics(only, false, ProcessRefreshKind::nothing());
        system.process(pid)?.cgroup_limits()
    });
    let cgroup = own.or_else(|| system.cgroup_limits()).map(|limits| limits.total_memory);
    cgroup.into_iter().chain([system.total_memory()]).filter(|bytes| *bytes > 0).min()
}

/// Raises the limit on open files, and returns how many of the `wanted` connections then fit.
pub(crate) fn make_room_for(wanted: usize) -> usize {
    let limit = getrlimit(Resource::Nofile);
    let needed = (wanted as u64 + OWN_FILES).min(limit.maximum.unwrap_or(u64::MAX));
    let mut files = limit.current.unwrap_or(u64::MAX);
    if files < needed
        && setrlimit(Resource::Nofile, Rlimit { current: Some(needed), ..limit }).is_ok()
    {
        files = needed;
    }
    let room = files.saturating_sub(OWN_FILES).max(files / 2).min(wanted as u64) as usize;
    if room < wanted {
        tracing::warn!("taking {room} connections at most, since `ulimit -n` allows {files} files");
    }
    room
}
