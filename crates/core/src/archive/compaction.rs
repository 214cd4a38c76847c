//! Chooses which of a table's slices to rewrite.

use std::ops::Range;
use std::sync::Arc;

use super::keep::KeepRule;
use super::slice::Slice;

/// How many slices of about one size are merged. A version is rewritten once for each power of
/// this in the size of the history, and a look-up may try that many times as many slices.
const FAN_IN: usize = 6;

/// The oldest slices that hold versions which are no longer kept. A slice that the horizon has only
/// partly passed is left alone.
pub fn next_to_thin(slices: &[Arc<Slice>], rule: &KeepRule) -> Option<Range<usize>> {
    let archived = slices.iter().take_while(|slice| slice.span().through <= rule.archived);
    let expired = archived.clone().take_while(|slice| rule.has_expired(&slice.summary)).count();
    let has_waste = |slice: &Arc<Slice>| {
        let (summary, through) = (&slice.summary, slice.span().through);
        let has_lost_a_pin = summary.pins.iter().any(|&pin| !rule.may_pin(pin));
        let race_is_over = summary.last_race.is_some() && rule.has_expired(&slice.summary);
        through <= rule.complete_after() && (summary.complete_after < through || race_is_over)
            || has_lost_a_pin && summary.versions > 0
    };
    if expired > 1 || slices[..expired].iter().any(has_waste) {
        return Some(0..expired);
    }
    let first = archived.into_iter().position(|slice| !slice.is_missing() && has_waste(slice))?;
    Some(first..first + 1)
}

/// Adjacent slices that together are at least twice the largest of them, and at most `max_bytes`.
pub fn next_merge(slices: &[Arc<Slice>], rule: &KeepRule, max_bytes: u64) -> Option<Range<usize>> {
    let is_sound =
        |slice: &Arc<Slice>| !slice.is_missing() && slice.span().through <= rule.archived;
    let windows =
        slices.windows(FAN_IN).enumerate().filter(|(_, window)| window.iter().all(is_sound));
    let sized = windows.filter_map(|(first, window)| {
        let sizes = window.iter().map(|slice| slice.bytes);
        let (total, largest) = (sizes.clone().sum::<u64>(), sizes.max()?);
        (total <= max_bytes && 2 * largest <= total).then_some((total, first))
    });
    sized.min().map(|(_, first)| first..first + FAN_IN)
}
