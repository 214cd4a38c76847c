//! Keeps a node within `max_memory`: accounts for its memory, and admits or refuses a write before
//! it is logged. Freeing memory is the job of `control::shedding`.

mod admission;
mod budget;
mod full_caches;
mod history;

pub(crate) use admission::WriteAdmission;
pub(crate) use budget::{
    DATA_PER_SLACK_BYTE, MemoryBudget, Reservation, SHED_AT_PERCENT, with_slack,
};
pub(crate) use history::HistoryUsage;
