//! Keeps a node within `max_memory`: counts what it holds, and decides before the log whether a
//! write may go in. Making room is the job of `control::shedding`.

mod admission;
mod budget;

pub(crate) use admission::WriteAdmission;
pub(crate) use budget::{MemoryBudget, NEAR, Reservation, SLACK_ONE_IN};
