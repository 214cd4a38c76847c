//! The dialogs, which open over a screen. They stack, and the front one gets the keys.

mod cache_picker;
pub(crate) mod changes;
mod column_picker;
mod confirm;
mod context_picker;
pub(crate) mod diff;
pub(crate) mod edit;
pub(crate) mod export;
pub(crate) mod forms;
mod help;
pub(crate) mod job_output;
pub(crate) mod preview;
mod prompt;
pub(crate) mod viewer;

pub(crate) use cache_picker::CachePicker;
pub(crate) use confirm::Confirm;
pub(crate) use context_picker::ContextPicker;
pub(crate) use diff::Diff;
pub(crate) use edit::Edit;
pub(crate) use export::ExportPreview;
pub(crate) use help::Help;
pub(crate) use job_output::OutputDialog;
pub(crate) use preview::{PlanKind, Preview};
pub(crate) use prompt::Prompt;
pub(crate) use viewer::Viewer;
