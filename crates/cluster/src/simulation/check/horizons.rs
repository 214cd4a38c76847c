//! P11: a horizon rises only as the cache's `history` says, or for a lack of room that is announced.
//! That all above the horizon can be read is checked by every read.

use asof_core::meta::{Meta, Shortage};
use asof_core::{FormatVersion, Keep};

use crate::simulation::coverage::note;
use crate::simulation::scenario::{Fault, Scenario};

/// Compares meta before and after one entry.
pub(crate) fn horizons(scenario: &Scenario, before: &Meta, after: &Meta) {
    if after.shed != before.shed {
        return assert!(
            scenario.faults_start_early || before.version == FormatVersion::V1,
            "P11: every cache has paid"
        );
    }
    let published = after.timeline.published();
    for (id, cache) in after.catalog.live_caches() {
        let Some(old) = before.catalog.cache(id).filter(|old| old.horizon < cache.horizon) else {
            continue;
        };
        let Keep::For(span) = cache.settings.history else {
            panic!("P11: a forever cache has paid")
        };
        let closed_at =
            after.timeline.closed(cache.horizon).expect("a horizon is closed").closed_at;
        if closed_at <= published.closed_at.minus(span) {
            continue;
        }
        let given_up = cache.given_up.filter(|&given_up| Some(given_up) != old.given_up);
        let shortage = given_up.expect("P11: history has gone in silence").shortage;
        let line = format!("give up the history of {},", cache.name);
        assert!(
            after.audit.iter().any(|event| event.action.starts_with(&line)),
            "P11: no audit line"
        );
        let disk_can_fill = scenario.max_disk.is_some()
            || scenario
                .faults
                .iter()
                .any(|fault| matches!(fault, Fault::FullDisk | Fault::LowDisk));
        assert!(
            !scenario.is_durable || disk_can_fill,
            "P11: history has gone though the disk had room"
        );
        note(match shortage {
            Shortage::Memory(_) => "history: given up for memory",
            Shortage::Disk(_) => "history: given up for disk",
        });
    }
}
