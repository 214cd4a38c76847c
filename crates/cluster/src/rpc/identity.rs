//! The handshake of a peer call: the caller's identity, and the negotiation of a format version.
//!
//! The caller sends the oldest version that its cluster allows and the newest that it supports. The
//! callee replies with the newest that both support. Release 0.1.0 sends only one version, and
//! replies with none.

use asof_core::{FormatVersion, NodeId};
use tonic::Status;
use tonic::metadata::MetadataMap;

const OLDEST_KEY: &str = "asof-protocol";
const NEWEST_KEY: &str = "asof-protocol-newest";
const AGREED_KEY: &str = "asof-protocol-agreed";
const CLUSTER_KEY: &str = "asof-cluster";
const NODE_KEY: &str = "asof-node";
const ADDRESS_KEY: &str = "asof-address";
const CALLEE_KEY: &str = "asof-callee";

#[derive(Clone, Debug)]
pub(crate) struct PeerIdentity {
    /// `None` until the node has joined.
    pub(crate) cluster: Option<u64>,
    pub(crate) node: NodeId,
    pub(crate) address: String,
}

impl PeerIdentity {
    pub(super) fn write(
        &self,
        callee: Option<NodeId>,
        oldest: FormatVersion,
        metadata: &mut MetadataMap,
    ) {
        metadata.insert(OLDEST_KEY, oldest.0.into());
        metadata.insert(NEWEST_KEY, FormatVersion::NEWEST.0.into());
        metadata.insert(NODE_KEY, self.node.0.into());
        let optional = [(CLUSTER_KEY, self.cluster), (CALLEE_KEY, callee.map(|id| id.0))];
        for (key, number) in optional {
            number.map(|number| metadata.insert(key, number.into()));
        }
        if let Ok(address) = self.address.parse() {
            metadata.insert(ADDRESS_KEY, address);
        }
    }

    /// Reads the caller's identity, and the id of the node that it means to reach.
    pub(crate) fn read(metadata: &MetadataMap) -> Result<(Self, Option<NodeId>), Status> {
        let (Some(node), Some(address)) = (number(metadata, NODE_KEY), text(metadata, ADDRESS_KEY))
        else {
            return Err(Status::invalid_argument(
                "this service is only for the nodes of a cluster",
            ));
        };
        let cluster = number(metadata, CLUSTER_KEY);
        let caller = Self { cluster, node: NodeId(node), address: address.into() };
        Ok((caller, number(metadata, CALLEE_KEY).map(NodeId)))
    }
}

/// Negotiates the format version of a call. `oldest` is the oldest that this cluster allows.
pub(crate) fn agree(
    metadata: &MetadataMap,
    oldest: FormatVersion,
) -> Result<FormatVersion, Status> {
    let theirs = FormatVersion(number(metadata, OLDEST_KEY).unwrap_or_default());
    let newest = number(metadata, NEWEST_KEY).map_or(theirs, FormatVersion);
    let agreed = newest.min(FormatVersion::NEWEST);
    if agreed < oldest {
        return Err(Status::failed_precondition(format!(
            "its cluster has moved to format {oldest}, and this release of asof has only {newest}; upgrade it"
        )));
    }
    if agreed < theirs {
        return Err(Status::failed_precondition(format!(
            "it speaks version {agreed} of the protocol between nodes, and not {theirs}"
        )));
    }
    Ok(agreed)
}

pub(crate) fn write_agreed(agreed: FormatVersion, metadata: &mut MetadataMap) {
    metadata.insert(AGREED_KEY, agreed.0.into());
}

pub(super) fn read_agreed(metadata: &MetadataMap) -> FormatVersion {
    number(metadata, AGREED_KEY).map_or(FormatVersion::V1, FormatVersion)
}

fn text<'a>(metadata: &'a MetadataMap, key: &str) -> Option<&'a str> {
    metadata.get(key)?.to_str().ok()
}

fn number<T: std::str::FromStr>(metadata: &MetadataMap, key: &str) -> Option<T> {
    text(metadata, key)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nodes_agree_on_the_newest_version_that_both_know_and_their_cluster_allows() {
        let (v1, newest) = (FormatVersion::V1, FormatVersion::NEWEST);
        let caller = PeerIdentity { cluster: Some(7), node: NodeId(1), address: "a:1".into() };
        let mut metadata = MetadataMap::new();
        caller.write(None, v1, &mut metadata);
        assert_eq!(PeerIdentity::read(&metadata).unwrap().0.cluster, Some(7));
        assert_eq!(agree(&metadata, v1).unwrap(), newest);

        metadata.remove(NEWEST_KEY);
        assert_eq!(agree(&metadata, v1).unwrap(), v1);
        assert!(agree(&metadata, newest).unwrap_err().message().contains("upgrade it"));

        metadata.insert(OLDEST_KEY, (newest.0 + 1).into());
        assert!(agree(&metadata, v1).unwrap_err().message().contains(&format!("version {newest}")));
    }
}
