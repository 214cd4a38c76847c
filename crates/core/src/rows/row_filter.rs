//! Tests rows against the filters of a selection.

use std::cmp::Ordering;

use super::Number;
use super::fields::{Field, Fields};
use crate::{Comparison, Filter, Selection, glob};

/// Tests rows against a selection, and picks further fields from those that pass.
pub(crate) struct RowFilter<'a> {
    key_contains: &'a [u8],
    key_glob: &'a [u8],
    /// Each filter, with its value as a number if it is one.
    filters: Vec<(&'a Filter, Option<Number>)>,
    fields: Fields<'a>,
}

impl<'a> RowFilter<'a> {
    pub(crate) fn new(selection: &'a Selection, picked: impl Iterator<Item = &'a String>) -> Self {
        let filters = selection.filters.iter();
        let names = filters.clone().map(|filter| &filter.field).chain(picked);
        Self {
            key_contains: &selection.key_contains,
            key_glob: &selection.key_glob,
            filters: filters.map(|filter| (filter, Number::from_cell(&filter.value))).collect(),
            fields: Fields::new(names.map(String::as_str).collect()),
        }
    }

    /// Whether [`RowFilter::pass`] parses values.
    pub(crate) fn parses(&self) -> bool {
        !self.fields.is_empty()
    }

    pub(crate) fn takes_key(&self, key: &[u8]) -> bool {
        contains(key, self.key_contains)
            && (self.key_glob.is_empty() || glob::matches(self.key_glob, key))
    }

    /// The most bytes that matching a key against the pattern can compare.
    pub(crate) fn glob_cost(&self, key: &[u8]) -> usize {
        self.key_glob.len() * key.len()
    }

    /// The picked fields of a value, if it passes every filter.
    pub(crate) fn pass(&mut self, value: &'a [u8]) -> Option<&[Field<'a>]> {
        let (tested, picked) = self.fields.read(value).split_at(self.filters.len());
        let mut tests = self.filters.iter().zip(tested);
        tests
            .all(|((filter, number), field)| passes(field.as_deref(), filter, number.as_ref()))
            .then_some(picked)
    }
}

/// Whether a value passes the filters of a selection.
pub fn passes_filters(selection: &Selection, value: &[u8]) -> bool {
    RowFilter::new(selection, [].iter()).pass(value).is_some()
}

fn passes(field: Option<&str>, filter: &Filter, number: Option<&Number>) -> bool {
    let order = || match number {
        Some(number) => Some(Number::from_cell(field?)?.cmp(number)),
        None => Some(field?.cmp(&filter.value)),
    };
    match filter.comparison {
        Comparison::Equal => order().is_some_and(Ordering::is_eq),
        Comparison::NotEqual => order().is_none_or(Ordering::is_ne),
        Comparison::Less => order().is_some_and(Ordering::is_lt),
        Comparison::LessOrEqual => order().is_some_and(Ordering::is_le),
        Comparison::Greater => order().is_some_and(Ordering::is_gt),
        Comparison::GreaterOrEqual => order().is_some_and(Ordering::is_ge),
        Comparison::Contains => {
            field.is_some_and(|text| contains(text.as_bytes(), filter.value.as_bytes()))
        }
    }
}

/// Whether `part` is in `whole`, whatever the case of ASCII letters.
fn contains(whole: &[u8], part: &[u8]) -> bool {
    if part.is_empty() {
        return true;
    }
    if whole.len() <= 64 {
        return whole.windows(part.len()).any(|window| window.eq_ignore_ascii_case(part));
    }
    // Comparing at every offset would take quadratic time on a long value.
    part.len() <= whole.len()
        && memchr::memmem::find(&whole.to_ascii_lowercase(), &part.to_ascii_lowercase()).is_some()
}

#[cfg(test)]
mod tests {
    use super::Comparison::*;
    use super::*;

    /// The comparisons with `value` that the field `f` of this row passes.
    fn passed(row: &str, value: &str) -> Vec<Comparison> {
        let all = [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual, Contains];
        let passes = |&comparison: &Comparison| {
            let filters = vec![Filter { field: "f".into(), comparison, value: value.into() }];
            let selection = Selection { filters, ..Selection::default() };
            RowFilter::new(&selection, [].iter()).pass(row.as_bytes()).is_some()
        };
        all.into_iter().filter(passes).collect()
    }

    #[test]
    fn numbers_compare_as_exact_decimals_even_in_strings() {
        assert_eq!(passed(r#"{"f":"007"}"#, "7.0"), [Equal, LessOrEqual, GreaterOrEqual]);
        assert_eq!(passed(r#"{"f":9}"#, "10"), [NotEqual, Less, LessOrEqual]);
        let above_2_53 = passed(r#"{"f":9007199254740993}"#, "9007199254740992");
        assert_eq!(above_2_53, [NotEqual, Greater, GreaterOrEqual]);
    }

    #[test]
    fn text_compares_by_bytes_and_contains_ignores_ascii_case() {
        assert_eq!(passed(r#"{"f":"Energy"}"#, "nERG"), [NotEqual, Less, LessOrEqual, Contains]);
        let long = format!(r#"{{"f":"{}Energy"}}"#, "z".repeat(100));
        assert_eq!(passed(&long, "nERG"), [NotEqual, Greater, GreaterOrEqual, Contains]);
    }

    #[test]
    fn a_field_that_is_missing_or_no_number_is_only_unequal() {
        assert_eq!(passed(r#"{"g":5}"#, "5"), [NotEqual]);
        assert_eq!(passed("plain text", "text"), [NotEqual]);
        assert_eq!(passed(r#"{"f":"n/a"}"#, "5"), [NotEqual]);
        assert_eq!(passed(r#"{"f":"5 kg"}"#, "5"), [NotEqual, Contains]);
    }
}
