//! Applies changes that were planned earlier, to the members that nobody has changed since.

use asof_format::collection::Member;

use super::edit::Edit;
use crate::{CollectionType, Fault, MemberChange, Score, Verdict};

/// No list comes near this id, so that pushes cannot wrap around.
const FARTHEST_PLACE: u64 = 1 << 62;

fn fits(kind: CollectionType, MemberChange { member, after, place, .. }: &MemberChange) -> bool {
    let is_score = |text: &[u8]| Score::parse(text).is_some_and(|score| score.text() == text);
    match kind {
        CollectionType::Hash => true,
        CollectionType::Set => after.as_deref().is_none_or(<[u8]>::is_empty),
        CollectionType::SortedSet => after.as_deref().is_none_or(is_score),
        CollectionType::List => member.is_empty() && place.unsigned_abs() < FARTHEST_PLACE,
    }
}

impl Edit<'_> {
    /// Each change is compared with the collection as it was before all of them.
    pub(crate) fn patch(&mut self, changes: &[MemberChange]) -> Result<(), Verdict> {
        let (before, is_list) = (self.before, self.before.kind == CollectionType::List);
        if !changes.iter().all(|change| fits(before.kind, change)) {
            return Err(Verdict::Fault(Fault::NotACollection));
        }
        // An empty patch writes only its expiry.
        self.is_forced = changes.is_empty();
        for change in changes {
            let id = change.place;
            let stored = if is_list { before.element(id) } else { before.get(&change.member) };
            if stored.map(|member| member.value()) != change.before.as_deref() {
                // Nobody has changed this element, so leaving it out would lose it.
                if is_list && change.before.is_none() {
                    return Err(Verdict::Refused);
                }
                continue;
            }
            match (&change.after, stored) {
                (Some(value), _) if is_list => {
                    self.set(id, stored, Some(Member::new(id, &[], value)))
                }
                (Some(value), _) => self.put(&change.member, value),
                (None, Some(member)) => self.remove(member),
                (None, None) => {}
            }
        }
        if self.writes() { Ok(()) } else { Err(Verdict::Refused) }
    }
}
