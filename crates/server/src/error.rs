//! Why a node could not start.

/// Why a node could not start. Only `Refused` is sure to happen again at the next start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings are wrong or do not fit the folder or the cluster, or the folder is unusable.
    #[error("{0}")]
    Refused(String),
    /// The cluster to join could not be reached, or cannot take a member yet.
    #[error("{0}")]
    Unreachable(String),
    /// The disk of the data folder is full.
    #[error("{0}")]
    NoSpace(String),
    /// The host to listen on did not resolve, the machine lacks its address, or the port is taken.
    #[error("{0}")]
    CannotListen(String),
}

impl From<asof_cluster::StartError> for StartError {
    fn from(error: asof_cluster::StartError) -> Self {
        match error {
            asof_cluster::StartError::Refused(why) => Self::Refused(why),
            asof_cluster::StartError::Unreachable(why) => Self::Unreachable(why),
            asof_cluster::StartError::NoSpace(why) => Self::NoSpace(why),
        }
    }
}
