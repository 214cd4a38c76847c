//! Finds what one writer did to a row between two epochs: its last unbroken run of writes.
//!
//! ```text
//! from │  bad   good   bad   bad   good  │ to
//!            before ┘      after ┘ (superseded)
//! ```
//!
//! Going back to `before` undoes that run, and keeps every write of the others. An expiry or an
//! eviction is nobody's write, so it does not break a run, and one that follows a run ends it.

use crate::{By, Difference, Record, Version};

/// The search in one row. Give it the key's versions that arrived between the epochs, newest first.
pub struct LastRun {
    /// The row in a diff of everybody's writes.
    whole: Difference,
    /// The last version that it was given, if that is an expiry or an eviction.
    automatic: Option<Record>,
    /// The run's last version, once that is found.
    after: Option<Record>,
    /// The run's first version so far.
    first: Version,
    /// The version before the run, if that arrived between the epochs too.
    before: Option<Record>,
    /// Whether it has been given a version that somebody else wrote.
    is_overwritten: bool,
}

impl LastRun {
    pub fn new(whole: Difference) -> Self {
        let (automatic, after, first, before, is_overwritten) = Default::default();
        Self { whole, automatic, after, first, before, is_overwritten }
    }

    /// The row's only version between the epochs, if its numbers show that there is just one.
    pub fn only_write(&self) -> Option<Record> {
        let before = self.whole.before.as_ref().map_or(0, |before| before.version.0);
        self.whole.after.clone().filter(|after| after.version.0 == before + 1)
    }

    pub fn needs_older(&self) -> bool {
        self.before.is_none()
    }

    pub fn take(&mut self, by: &By, version: &Record) {
        if !self.needs_older() || version.valid_from != self.whole.position.valid_from {
            return;
        }
        let automatic = self.automatic.take();
        if version.is_automatic() {
            self.automatic = Some(version.clone());
        } else if by.matches(version.origin.as_deref()) {
            self.after.get_or_insert_with(|| automatic.unwrap_or_else(|| version.clone()));
            self.first = version.version;
        } else if self.after.is_some() {
            self.before = automatic.or_else(|| Some(version.clone()));
        } else {
            self.is_overwritten = true;
        }
    }

    /// Whether the version just before the run is known for certain, even if the history between the
    /// epochs has gaps.
    pub fn is_certain(&self) -> bool {
        let before =
            self.before.as_ref().or(self.automatic.as_ref()).or(self.whole.before.as_ref());
        before.is_none_or(|before| before.is_deleted() || before.version.0 + 1 == self.first.0)
    }

    /// The row as the writer changed it, or `None` if the writer did not.
    pub fn finish(self) -> Option<Difference> {
        let (after, Difference { position, before, after: last }) = (self.after?, self.whole);
        // A diff shows a retraction as no version.
        let shown = |record: Record| Some(record).filter(|record| !record.retracted);
        let before = self.before.or(self.automatic).map_or(before, shown);
        let before = before.map(|before| Record { superseded_at: None, ..before });
        Some(Difference {
            position,
            before,
            after: if self.is_overwritten { Some(after) } else { last },
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{Cause, Origin, Position};

    /// The numbers of the versions before and after the last run of `b`, where version 1 came
    /// before the window. Each letter is the author of one more version, and `-` is an expiry.
    fn run_of_b(authors: &str) -> Option<(u64, u64)> {
        let versions =
            Vec::from_iter((1..).zip(format!("a{authors}").chars()).map(|(n, author)| {
                let origin = Arc::new(Origin { author: author.into(), ..Origin::default() });
                let cause = (author == '-').then_some(Cause::Expired);
                let origin = cause.is_none().then_some(origin);
                Record { version: Version(n), origin, cause, ..Record::default() }
            }));
        let (before, after) = (versions.first().cloned(), versions.last().cloned());
        let mut run = LastRun::new(Difference { position: Position::default(), before, after });
        versions[1..].iter().rev().for_each(|version| run.take(&By::Name("b".into()), version));
        let row = run.finish()?;
        Some((row.before?.version.0, row.after?.version.0))
    }

    #[test]
    fn a_run_is_broken_by_another_writer_and_not_by_an_expiry() {
        assert_eq!(run_of_b("gg-"), None);
        assert_eq!(run_of_b("bb"), Some((1, 3)));
        assert_eq!(run_of_b("bgbbg"), Some((3, 5)));
        assert_eq!(run_of_b("b-b-"), Some((1, 5)));
        assert_eq!(run_of_b("g-b"), Some((3, 4)));
        assert_eq!(run_of_b("-b"), Some((2, 3)));
    }
}
