//! Bootstrap: a node creates a cluster, joins one, or restarts as an existing member.

use std::io;
use std::time::Duration;

use asof_core::meta::Member;
use asof_core::{Error, FormatVersion, NodeId, check_node_name, limits};
use asof_format::folder::{Admission, Identity, Stage};
use asof_format::peer::{Join, JoinReply};
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use crate::env::{LinkError, Options, Platform, REQUEST_TIMEOUT, StartError};
use crate::rpc::{Caller, Link, PeerIdentity};
use crate::storage::Folder;

const SHARDS: u16 = 8;
const FIRST_NAME: &str = "node-1";
/// Nodes are often started together, so a new node retries its join for this long.
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);
const JOIN_RETRY_DELAY: Duration = Duration::from_millis(200);

pub(super) struct Bootstrap {
    pub(super) id: NodeId,
    pub(super) admission: Admission,
    pub(super) format: FormatVersion,
    pub(super) is_founding: bool,
    /// The members listed in the join reply. Empty unless the node has just joined.
    pub(super) members: Vec<(NodeId, String)>,
}

pub(super) fn failed(error: io::Error) -> StartError {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            StartError::NoSpace(error.to_string())
        }
        _ => refused(error),
    }
}

pub(super) fn refused(why: impl ToString) -> StartError {
    StartError::Refused(why.to_string())
}

/// Each stage is saved in the data folder first, so that an interrupted start can be retried.
pub(super) async fn bootstrap(
    options: &Options,
    platform: &Platform,
    folder: Option<&Folder>,
    known: Option<Identity>,
) -> Result<Bootstrap, StartError> {
    let id = known.as_ref().map_or_else(|| NodeId(fastrand::u64(1..)), |known| known.node);
    // A new node writes the oldest format until it learns that its cluster uses a newer one.
    let mut format = known.as_ref().map_or(FormatVersion::V1, |known| known.format);
    let save = |format, stage| match folder {
        Some(folder) => folder.identity.save(Identity { format, node: id, stage }).map_err(failed),
        None => Ok(()),
    };
    let identity = PeerIdentity { cluster: None, node: id, address: options.address.clone() };
    let (network, sign) = (platform.network.clone(), options.dialer.sign.clone());
    let mut caller = Caller { identity, oldest: format, network, sign };
    let mut members = Vec::new();
    let (admission, is_founding) = match known.map(|known| known.stage) {
        Some(Stage::Member(admission)) => (admission, false),
        Some(Stage::Recovering { .. }) => {
            return Err(refused("`asof recover` was interrupted on this folder; run it again"));
        }
        Some(Stage::Founding(admission)) => (admission, true),
        Some(Stage::Joining) | None if options.join.is_empty() => {
            let name = options.name.clone().unwrap_or_else(|| FIRST_NAME.into());
            let shards = options.shards.unwrap_or(SHARDS);
            let admission = Admission { cluster: fastrand::u64(..), name, shards, joined_at: 1 };
            format = FormatVersion::NEWEST;
            save(format, Stage::Founding(admission.clone()))?;
            (admission, true)
        }
        Some(Stage::Joining) | None => {
            save(format, Stage::Joining)?;
            let joined = join(&caller, options).await?;
            save(format, Stage::Member(joined.admission.clone()))?;
            members = joined.members;
            (joined.admission, false)
        }
    };
    check_against(options, &admission)?;
    caller.identity.cluster = Some(admission.cluster);
    if members.is_empty() {
        check_seeds(&caller, options).await?;
    }
    Ok(Bootstrap { id, admission, format, is_founding, members })
}

pub(super) fn member(options: &Options, name: String) -> Member {
    let (address, durable) = (options.address.clone(), options.data_dir.is_some());
    Member { name, address, durable, ..Member::default() }
}

pub(super) fn check(options: &Options) -> Result<(), StartError> {
    options.shards.map_or(Ok(()), limits::check_shards).map_err(refused)?;
    if options.replicas == Some(0) || options.tick.is_zero() || options.lease.is_zero() {
        return Err(refused("replicas, tick and lease must be more than zero"));
    }
    options.name.as_deref().map_or(Ok(()), check_node_name).map_err(refused)
}

fn check_against(options: &Options, admission: &Admission) -> Result<(), StartError> {
    let Admission { name, shards, .. } = admission;
    if let Some(asked) = options.shards.filter(|asked| asked != shards) {
        return Err(refused(wrong_shards(*shards, asked)));
    }
    match options.name.as_ref().filter(|&asked| asked != name) {
        Some(asked) => Err(refused(format!("this folder belongs to {name}, and not to {asked}"))),
        None => Ok(()),
    }
}

pub(super) fn wrong_shards(shards: u16, asked: u16) -> String {
    format!(
        "the cluster has {shards} shards, not {asked}; that is fixed when it is made, so to change \
         it, save a snapshot and load it into a new cluster"
    )
}

/// Sends a join request to each `--join` address in turn, until one accepts or refuses for good.
async fn join(caller: &Caller, options: &Options) -> Result<JoinReply, StartError> {
    let member = member(options, options.name.clone().unwrap_or_default());
    let request = Join { id: caller.identity.node, member, shards: options.shards };
    let deadline = Instant::now() + JOIN_TIMEOUT;
    let mut addresses = options.join.iter().filter(|&address| *address != options.address).cycle();
    loop {
        let address = addresses.next().ok_or_else(|| refused("a node cannot join itself"))?;
        let cannot = |why: &dyn std::fmt::Display| format!("cannot join through {address}: {why}");
        let why = match Link::open(caller, address, None).await {
            Err(LinkError::Refused(why)) => return Err(refused(cannot(&why))),
            Err(why) => cannot(&why),
            Ok(link) => match link.call(request.clone(), 2 * REQUEST_TIMEOUT).await {
                Ok(Ok(joined)) => return Ok(joined),
                Ok(Err(why @ (Error::Unavailable(_) | Error::Unknown(_) | Error::Full(_)))) => {
                    cannot(&why)
                }
                Ok(Err(why)) => return Err(refused(cannot(&why))),
                Err(why) => cannot(&why),
            },
        };
        if Instant::now() > deadline {
            return Err(StartError::Unreachable(why));
        }
        sleep(JOIN_RETRY_DELAY).await;
    }
}

/// An existing member needs no `--join`, but refuses to start if it points at another cluster. The
/// nodes that answer learn this node's address.
async fn check_seeds(caller: &Caller, options: &Options) -> Result<(), StartError> {
    let others = options.join.iter().filter(|&address| *address != options.address);
    let checks = others.map(|address| async move {
        match Link::open(caller, address, None).await {
            Err(LinkError::Refused(why)) => Err(refused(format!(
                "cannot join through {address}: {why}. This node is a member of a cluster already; \
                 start it without --join, or on an empty folder"
            ))),
            _ => Ok(()),
        }
    });
    try_join_all(checks).await.map(drop)
}
