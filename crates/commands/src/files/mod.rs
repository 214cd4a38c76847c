//! Files in and out: `import`, `export`, `batch` and backups.

mod backup;
mod batch;
mod cells;
mod export;
#[cfg(test)]
mod fuzz;
mod import;
mod output;
mod read;
mod server;
mod shape;
mod source;
mod survey;
mod value;

pub(crate) use backup::{plan_load, save};
pub(crate) use batch::batch;
pub(crate) use export::export;
pub(crate) use source::Checked;
