//! Compares the replicas of every shard at one epoch.

use asof_core::meta::Group;
use asof_core::rows::Digest;
use asof_core::shard::{Answer, Query};
use asof_core::{CacheId, Closed, Epoch, Error, Lease, Moment, NodeId, Result, ShardId, Verified};
use asof_format::peer::{Read, ReadConsistency};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::collections::Collections;
use super::pages::unexpected;
use super::read::Reader;

impl Reader {
    /// Compares every replica of every shard at a moment.
    pub async fn verify(&self, moment: Moment, owner: &str) -> Result<Verified> {
        let lease = self.moments.pin(moment, Vec::new(), owner).await?;
        let verified = tokio::select! {
            biased;
            verified = self.compare_copies(lease.at) => verified,
            lapsed = self.keep_renewing(lease) => Err(lapsed),
        };
        self.moments.release_soon(lease.id);
        verified
    }

    async fn keep_renewing(&self, lease: Lease) -> Error {
        loop {
            sleep(lease.term / 4).await;
            if let Err(lapsed @ Error::NotFound(..)) = self.moments.renew(lease.id, None).await {
                return lapsed;
            }
        }
    }

    async fn compare_copies(&self, at: Closed) -> Result<Verified> {
        let (caches, roster) = {
            let meta = self.meta.read();
            let caches =
                meta.catalog.readable(at.epoch).map(|(id, cache)| (id, cache.name.clone()));
            (caches.collect::<Vec<_>>(), meta.roster.clone())
        };
        let (mut whole, mut replicas) = (Digest::default(), 0);
        for (group, placement) in &roster.placements {
            let Group::Shard(shard) = *group else { continue };
            let nodes = &placement.placed;
            let digests = nodes.iter().map(|&node| self.digest(node, shard, &caches, at));
            let digests = try_join_all(digests).await?;
            let names = nodes.iter().map(|&node| roster.name(node));
            whole.merge(&agreed(shard, at.epoch, names, &digests)?);
            replicas += digests.len() as u32;
        }
        Ok(Verified { epoch: at.epoch, keys: whole.rows(), digest: whole.hex(), replicas })
    }

    async fn digest(
        &self,
        node: NodeId,
        shard: ShardId,
        caches: &[(CacheId, String)],
        at: Closed,
    ) -> Result<Digest> {
        let mut whole = Digest::default();
        for (cache, name) in caches {
            let mut cursor = Some(None);
            while let Some(after) = cursor {
                let query = Query::Digest { at, name: name.clone(), after };
                let read = Read {
                    shard,
                    cache: *cache,
                    consistency: ReadConsistency::Closed(at.epoch),
                    query,
                };
                let answer = self.shards.read_only_from(node, &read).await?;
                let Answer::Digest { digest, collections, next } = answer else {
                    return Err(unexpected());
                };
                whole.merge(&digest.into());
                let source =
                    Collections { replica: Some(node), ..Collections::new(&self.shards, *cache) };
                for record in collections {
                    whole.add_collection(
                        name,
                        &record.key,
                        &source.members(&record, Some(at)).await?,
                    );
                }
                cursor = next.map(Some);
                tokio::task::yield_now().await;
            }
        }
        Ok(whole)
    }
}

/// The digest that all replicas share, or an error if they differ. `names` are their nodes' names.
fn agreed(
    shard: ShardId,
    epoch: Epoch,
    names: impl Iterator<Item = String>,
    digests: &[Digest],
) -> Result<Digest> {
    let first = digests.first().cloned().unwrap_or_default();
    if digests.iter().all(|digest| *digest == first) {
        return Ok(first);
    }
    let each = names.zip(digests).map(|(name, digest)| {
        format!("{name} has {} keys with digest {}", digest.rows(), digest.hex())
    });
    let each = each.collect::<Vec<_>>().join("; ");
    Err(Error::Damaged(format!("the copies of shard {shard} differ at epoch {epoch}: {each}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_that_differ_are_damage_and_each_is_named() {
        let [sound, odd]: [Digest; 2] = [1, 9].map(|last| {
            asof_format::shard::PartialDigest { rows: 2, lanes: [1, 1, 1, last] }.into()
        });
        let compare = |digests: &[Digest]| {
            agreed(ShardId(3), Epoch(7), ["a", "b", "c"].map(String::from).into_iter(), digests)
        };
        assert_eq!(compare(&[sound.clone(), sound.clone()]), Ok(sound.clone()));
        let Err(Error::Damaged(why)) = compare(&[sound.clone(), sound, odd.clone()]) else {
            panic!("the third copy passed");
        };
        assert!(why.ends_with(&format!("c has 2 keys with digest {}", odd.hex())), "{why}");
    }
}
