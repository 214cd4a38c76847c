//! What a node says of itself when it opens a call, and whom it means to reach.

use asof_core::NodeId;
use tonic::Status;
use tonic::metadata::MetadataMap;

use super::message::PROTOCOL;

const PROTOCOL_KEY: &str = "asof-protocol";
const CLUSTER_KEY: &str = "asof-cluster";
const NODE_KEY: &str = "asof-node";
const ADDRESS_KEY: &str = "asof-address";
const CALLEE_KEY: &str = "asof-callee";

#[derive(Clone, Debug)]
pub(crate) struct Card {
    /// `None` until the node has joined.
    pub(crate) cluster: Option<u64>,
    pub(crate) node: NodeId,
    pub(crate) address: String,
}

impl Card {
    pub(super) fn write(&self, callee: Option<NodeId>, metadata: &mut MetadataMap) {
        metadata.insert(PROTOCOL_KEY, PROTOCOL.into());
        metadata.insert(NODE_KEY, self.node.0.into());
        let optional = [(CLUSTER_KEY, self.cluster), (CALLEE_KEY, callee.map(|id| id.0))];
        for (key, number) in optional {
            number.map(|number| metadata.insert(key, number.into()));
        }
        if let Ok(address) = self.address.parse() {
            metadata.insert(ADDRESS_KEY, address);
        }
    }

    /// Reads a caller's card, and whom it means to reach.
    pub(super) fn read(metadata: &MetadataMap) -> Result<(Self, Option<NodeId>), Status> {
        let text = |key| metadata.get(key).and_then(|value| value.to_str().ok());
        let number = |key| text(key).and_then(|text| text.parse::<u64>().ok());
        let (Some(protocol), Some(node), Some(address)) =
            (number(PROTOCOL_KEY), number(NODE_KEY), text(ADDRESS_KEY))
        else {
            return Err(Status::invalid_argument(
                "this service is only for the nodes of a cluster",
            ));
        };
        if protocol != u64::from(PROTOCOL) {
            return Err(Status::failed_precondition(format!(
                "it speaks version {PROTOCOL} of the protocol between nodes, and not {protocol}"
            )));
        }
        let card =
            Self { cluster: number(CLUSTER_KEY), node: NodeId(node), address: address.into() };
        Ok((card, number(CALLEE_KEY).map(NodeId)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_of_the_protocol_is_refused() {
        let mut metadata = MetadataMap::new();
        Card { cluster: Some(7), node: NodeId(1), address: "a:1".into() }
            .write(None, &mut metadata);
        assert_eq!(Card::read(&metadata).unwrap().0.cluster, Some(7));

        metadata.insert(PROTOCOL_KEY, (PROTOCOL + 1).into());
        assert!(Card::read(&metadata).unwrap_err().message().contains("version 1"));
    }
}
