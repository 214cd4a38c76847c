//! Detects a row of totals at the end of a table. Importing it would double every sum.

use super::cell::Cell;
use super::decimals::plain_number;
use crate::Failure;
use crate::grammar::RowPolicy;
use crate::text::excerpt;

const LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];

pub(crate) struct Totals {
    /// The sum of each column so far, read with a decimal point and with a decimal comma.
    sums: Vec<[f64; 2]>,
    /// If the last row seen has a label such as "Total": its line, and any cell that equals its
    /// column's sum.
    last: Option<(u64, Option<String>)>,
}

impl Totals {
    pub(crate) fn new(columns: usize) -> Self {
        Self { sums: vec![[0.0; 2]; columns], last: None }
    }

    pub(crate) fn is_label(cell: &str) -> bool {
        let text = cell.trim().trim_end_matches(':');
        LABELS.iter().any(|label| text.eq_ignore_ascii_case(label))
    }

    /// Adds the next row, and returns whether it has a label such as "Total".
    pub(crate) fn see(&mut self, line: u64, cells: &[Cell<'_>]) -> bool {
        let labelled = !self.sums.is_empty() && cells.iter().any(|cell| Self::is_label(&cell.text));
        let mut adds_up = None;
        for (sums, cell) in self.sums.iter_mut().zip(cells) {
            if cell.text.is_empty() || cell.text.starts_with(char::is_alphabetic) {
                continue;
            }
            for (sum, mark) in sums.iter_mut().zip(['.', ',']) {
                let plain =
                    cell.text.parse().ok().filter(|_| mark == '.' || !cell.text.contains('.'));
                let number = plain.or_else(|| plain_number(&cell.text, mark)?.parse::<f64>().ok());
                let Some(number) = number else { continue };
                // Allow 0.1% of error, since the cells are often rounded and the total is not.
                if labelled && number != 0.0 && (number - *sum).abs() <= number.abs() * 1e-3 {
                    adds_up = Some(excerpt(cell.text.as_bytes(), 40));
                }
                *sum += number;
            }
        }
        self.last = labelled.then_some((line, adds_up));
        labelled
    }

    /// The line of the total row to skip, if any. Fails if the last row looks like a total and
    /// `--total-row` was not given.
    pub(crate) fn left_out(&self, given: Option<RowPolicy>) -> Result<Option<u64>, (u64, Failure)> {
        match (&self.last, given) {
            (Some((line, _)), Some(RowPolicy::Skip)) => Ok(Some(*line)),
            (Some((line, Some(sum))), None) => {
                let why = format!(
                    "this may be a row, or the table's total: {sum} is the sum of its column"
                );
                let advice = "nothing was changed; give --total-row skip or --total-row keep";
                Err((*line, Failure::invalid(why).advise(advice)))
            }
            _ => Ok(None),
        }
    }

    /// The line of a last row that has a total's label.
    pub(crate) fn labelled(&self) -> Option<u64> {
        self.last.as_ref().map(|(line, _)| *line)
    }
}
