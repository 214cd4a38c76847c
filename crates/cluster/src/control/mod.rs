//! The background loops. Each is a task that runs at most until the node stops.

mod archiving;
mod checkpoints;
mod clock;
mod elections;
mod folding;
mod giving_up;
mod maintenance;
mod membership;
mod overflow;
mod placement;
mod repair;
mod scrubbing;
mod shedding;
mod upgrade;

pub(crate) use archiving::Archiver;
pub(crate) use checkpoints::LogTrimmer;
pub(crate) use clock::ClockDriver;
pub(crate) use elections::Elections;
pub(crate) use maintenance::Maintenance;
pub(crate) use membership::PeerTracker;
pub(crate) use placement::Placer;
pub(crate) use repair::Repairer;
pub(crate) use scrubbing::Scrubber;
pub(crate) use shedding::Shedder;
pub(crate) use upgrade::upgrade_when_all_can;
