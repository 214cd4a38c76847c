//! Holds a finished run against the promises.

mod calls;
mod horizons;
mod order;
mod stored;
mod versions;

use std::collections::BTreeMap;

pub(super) use horizons::horizons;
pub(super) use stored::stored;

use super::world::World;

/// P3, P4, P5, P7, P8, P10 and P12: the ledger explains every answer, and the calls every version.
pub(super) fn calls(world: &World) {
    let (history, ledger) = (world.history.borrow(), world.ledger.borrow());
    let traces = calls::trace_all(&history.calls, &ledger);
    let mut writers = BTreeMap::new();
    for (index, trace) in traces.iter().enumerate() {
        for version in &trace.wrote {
            let other = writers.insert(version.clone(), index);
            assert!(other.is_none(), "P4: two calls wrote {version:?}");
        }
    }
    versions::account_for_all(world, &writers);
    order::find(&history.calls, &traces, &writers, &ledger);
}
