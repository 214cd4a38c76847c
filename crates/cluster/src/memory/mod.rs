//! Keeps a node within `max_memory`: counts what it holds, and decides before the log whether a
//! write may go in. Making room is the job of `control::shedding`.

mod admission;
mod budget;

pub(crate) use admission::WriteAdmission;
pub(crate) use budget::{DATA_PER_SLACK_BYTE, MemoryBudget, Reservation, SHED_AT_PERCENT};
