//! Counts and exact totals, which come out the same however the rows are split up.

use std::collections::BTreeMap;

use asof_format::shard::{FieldSum, GroupSums, PartialTotals};

use super::Number;
use super::fields::Field;
use super::row_filter::RowFilter;
use crate::{Aggregate, Error, FieldTotals, Group, Result, limits};

/// Partial totals, which shards compute and a node merges.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    unnamed: Sums,
    named: BTreeMap<String, Sums>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Sums {
    rows: u64,
    fields: Vec<Sum>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Sum {
    numbers: u64,
    total: Number,
    /// The minimum and the maximum.
    range: Option<(Number, Number)>,
}

impl Tally {
    /// Counts a row of `group`, and totals those of its fields that are numbers.
    pub(crate) fn add(&mut self, group: Option<&str>, fields: &[Field]) {
        let Some(name) = group else { return self.unnamed.add(fields) };
        match self.named.get_mut(name) {
            Some(sums) => sums.add(fields),
            None => self.named.entry(name.into()).or_default().add(fields),
        }
    }

    /// Counts a value if it passes the filter, which must pick `fields` fields and then the group's.
    #[inline]
    pub(crate) fn add_passing<'a>(
        &mut self,
        filter: &mut RowFilter<'a>,
        fields: usize,
        value: &'a [u8],
    ) {
        if let Some((totalled, group)) = filter.pass(value).map(|all| all.split_at(fields)) {
            self.add(group.first().and_then(Option::as_deref), totalled);
        }
    }

    /// Counts the value of one row that an aggregate has selected by its key.
    pub fn add_value(&mut self, aggregate: &Aggregate, value: &[u8]) {
        let Aggregate { selection, fields, group_by, .. } = aggregate;
        let mut filter = RowFilter::new(selection, fields.iter().chain(group_by));
        self.add_passing(&mut filter, fields.len(), value);
    }

    /// Adds a shard's totals to this. Fails past the limit on groups.
    pub fn merge(&mut self, other: PartialTotals) -> Result<()> {
        self.unnamed.merge(other.unnamed)?;
        for (name, sums) in other.named {
            self.named.entry(name).or_default().merge(sums)?;
        }
        if self.named.len() + usize::from(self.unnamed.rows > 0) > limits::GROUPS {
            return Err(Error::OverLimit(
                "the rows fall into more groups than the limit of 100,000; \
                 group by another field, or filter the rows"
                    .into(),
            ));
        }
        Ok(())
    }

    /// The groups, for an aggregate of `fields` fields.
    pub fn finish(self, fields: usize, grouped: bool) -> Vec<Group> {
        let unnamed = (!grouped || self.unnamed.rows > 0).then_some((None, self.unnamed));
        let named = self.named.into_iter().map(|(name, sums)| (Some(name), sums));
        let group = |(name, mut sums): (Option<String>, Sums)| {
            sums.fields.resize_with(fields, Sum::default);
            let fields = sums.fields.iter().map(|sum| sum.finish(sums.rows)).collect();
            Group { name, count: sums.rows, fields }
        };
        unnamed.into_iter().chain(named).map(group).collect()
    }
}

impl From<Tally> for PartialTotals {
    fn from(tally: Tally) -> Self {
        let field = |Sum { numbers, total, range }| FieldSum {
            numbers,
            total: total.into(),
            range: range.map(|(least, greatest)| (least.into(), greatest.into())),
        };
        let group = |Sums { rows, fields }| GroupSums {
            rows,
            fields: fields.into_iter().map(field).collect(),
        };
        let named = tally.named.into_iter().map(|(name, sums)| (name, group(sums))).collect();
        Self { unnamed: group(tally.unnamed), named }
    }
}

impl Sums {
    fn add(&mut self, fields: &[Field]) {
        self.rows += 1;
        self.fields.resize_with(fields.len(), Sum::default);
        for (sum, field) in self.fields.iter_mut().zip(fields) {
            if let Some(number) = field.as_deref().and_then(Number::from_cell) {
                sum.add(1, &number, &number, &number);
            }
        }
    }

    fn merge(&mut self, other: GroupSums) -> Result<()> {
        let number =
            |text: String| Number::try_from(text).map_err(|why| Error::Damaged(why.into()));
        self.rows += other.rows;
        self.fields.resize_with(self.fields.len().max(other.fields.len()), Sum::default);
        for (sum, other) in self.fields.iter_mut().zip(other.fields) {
            if let Some((least, greatest)) = other.range {
                sum.add(other.numbers, &number(other.total)?, &number(least)?, &number(greatest)?);
            }
        }
        Ok(())
    }
}

impl Sum {
    fn add(&mut self, numbers: u64, total: &Number, least: &Number, greatest: &Number) {
        self.numbers += numbers;
        self.total = self.total.plus(total);
        let range = self.range.get_or_insert_with(|| (least.clone(), greatest.clone()));
        if *least < range.0 {
            range.0 = least.clone();
        }
        if *greatest > range.1 {
            range.1 = greatest.clone();
        }
    }

    fn finish(&self, rows: u64) -> FieldTotals {
        FieldTotals {
            sum: self.total.to_string(),
            min: self.range.as_ref().map(|range| range.0.to_string()),
            max: self.range.as_ref().map(|range| range.1.to_string()),
            avg: (self.numbers > 0).then(|| self.total.mean(self.numbers).to_string()),
            skipped: rows.saturating_sub(self.numbers),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(rows: &[(Option<&str>, Option<&str>)]) -> Tally {
        let mut tally = Tally::default();
        rows.iter().for_each(|(group, field)| tally.add(*group, &[field.map(Into::into)]));
        tally
    }

    #[test]
    fn totals_are_exact_and_the_same_however_the_rows_are_split() {
        let fields = [Some("0.1"), Some(" 0.20 "), Some(""), None, Some("1e999999999"), Some("-3")];
        let rows = fields.map(|field| (Some("a"), field));
        let totals = FieldTotals {
            sum: "-2.7".into(),
            min: Some("-3".into()),
            max: Some("0.2".into()),
            avg: Some("-0.9".into()),
            skipped: 3,
        };
        let expected = [Group { name: Some("a".into()), count: 6, fields: vec![totals] }];
        for split in 0..=rows.len() {
            let mut merged = tally(&rows[split..]);
            merged.merge(tally(&rows[..split]).into()).unwrap();
            assert_eq!(merged.finish(1, true), expected);
        }
    }

    #[test]
    fn no_rows_make_one_empty_group_unless_they_are_grouped() {
        let zero = FieldTotals { sum: "0".into(), ..FieldTotals::default() };
        assert_eq!(tally(&[]).finish(1, false), [Group { fields: vec![zero], ..Group::default() }]);
        assert_eq!(tally(&[]).finish(1, true), []);
    }

    #[test]
    fn rows_without_the_field_form_the_first_group() {
        let groups = tally(&[(Some("b"), None), (None, None), (Some(""), None)]).finish(1, true);
        let names: Vec<_> = groups.iter().map(|group| group.name.as_deref()).collect();
        assert_eq!(names, [None, Some(""), Some("b")]);
    }

    #[test]
    fn one_group_past_the_limit_is_refused() {
        let mut full = Tally::default();
        (0..limits::GROUPS).for_each(|group| full.add(Some(&group.to_string()), &[]));
        assert_eq!(full.merge(tally(&[(Some("0"), None)]).into()), Ok(()));
        assert!(matches!(
            full.merge(tally(&[(Some("new"), None)]).into()),
            Err(Error::OverLimit(_))
        ));
    }
}
