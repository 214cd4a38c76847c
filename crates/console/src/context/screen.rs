//! Names the screens, so that any component can ask for one to be shown.

use crate::keymap::Command;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Screen {
    #[default]
    Overview,
    Keys,
    Snapshots,
    Query,
    Ring,
    Cluster,
    Log,
    Usage,
}

impl Screen {
    pub(crate) const ALL: [Self; 8] = [
        Self::Overview,
        Self::Keys,
        Self::Snapshots,
        Self::Query,
        Self::Ring,
        Self::Cluster,
        Self::Log,
        Self::Usage,
    ];

    pub(crate) fn title(self) -> String {
        format!("{self:?}")
    }

    pub(crate) fn command(self) -> Command {
        use Command::{Cluster, Keys, Log, Overview, Query, Ring, Snapshots, Usage};
        [Overview, Keys, Snapshots, Query, Ring, Cluster, Log, Usage][self as usize]
    }
}
