//! What a node does without being asked. Each duty is a task that runs until the node stops.

mod clock;
mod logs;
mod memory;
mod neighbours;
mod placement;
mod tend;

use std::sync::Arc;

pub(crate) use clock::ClockDesk;
pub(crate) use memory::Governor;
pub(crate) use placement::step_down;
#[cfg(test)]
pub(crate) use tend::remove_expired;
pub(crate) use tend::tend;

use crate::node::Host;

pub(crate) fn start(host: &Arc<Host>) {
    host.spawn(clock::run(host.clone()));
    host.spawn(logs::run(host.clone()));
    host.spawn(memory::run(host.clone()));
    host.spawn(neighbours::follow_meta(host.clone()));
    host.spawn(neighbours::follow_pongs(host.clone()));
    host.spawn(placement::run(host.clone()));
    if let Some(journal) = host.folder.as_ref().map(|folder| folder.journal.clone()) {
        let failing = host.clone();
        host.spawn(async move { failing.fail(journal.failed().await) });
    }
}
