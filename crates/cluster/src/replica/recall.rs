//! Looks up, before an entry is logged, the deleted keys that it writes to. They may have left
//! memory, and a key that comes back goes on with its numbering.

use asof_core::shard::{Command, Recalled};

use crate::env::spawn_blocking;
use crate::state::ShardCell;
use crate::storage::Archive;

/// The look-ups for an entry, and whether they all succeeded. A write that needs one that has
/// failed is answered with `NotRecalled`.
pub(super) async fn recall(
    archive: &Archive,
    cell: &ShardCell,
    commands: &[Command],
) -> (Vec<Recalled>, bool) {
    if cell.progress().ordered == 0 {
        return (Vec::new(), true);
    }
    let recalls = cell.lock().await.recall(commands);
    let (wanted, mut found) = (recalls.len(), Vec::new());
    for recall in recalls {
        let table = (cell.id, recall.in_memory.cache);
        let slices = archive.surviving_slices(table, recall.archived());
        if !recall.reads(&slices) {
            found.push(recall.in_memory);
            continue;
        }
        match spawn_blocking(async move { recall.finish(&slices) }).await {
            Ok(Ok(recalled)) => found.push(recalled),
            Ok(Err(error)) => archive.note_failure(table, &error),
            Err(_) => {}
        }
    }
    let is_complete = found.len() == wanted;
    (found, is_complete)
}
