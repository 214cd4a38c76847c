//! Turns the state that one node has into that of a new cluster of one.

use std::sync::Arc;

use super::{Command, Entry, Member, Meta, Roster};
use crate::shard::{self, Shard};
use crate::{Epoch, FormatVersion, NodeId, Result, WallTime};

impl Meta {
    /// Makes `node` the only member, and brings meta and `shards`, which are all of them, to one
    /// clock and one retention. `index` is a log index beyond any that they have seen.
    ///
    /// A prepared batch is committed if any shard knows that it was, and is otherwise aborted.
    pub fn recover(
        &mut self,
        node: NodeId,
        name: String,
        shards: &mut [Shard],
        index: u64,
        (now, action): (WallTime, String),
    ) -> Result<()> {
        let address =
            self.roster.members.get(&node).map(|it| it.address.clone()).unwrap_or_default();
        let member = Member { name, address, durable: true, ..Member::default() };
        self.roster = Roster::found(node, member, self.roster.shards(), self.roster.replicas)?;
        (self.version, self.last_backup) = (FormatVersion::NEWEST, None);
        // An erasure that these shards have not seen is lost with the other members.
        self.erasures.shards.retain(|id, number| {
            shards.get(usize::from(id.0)).is_some_and(|shard| shard.erasures() >= *number)
        });

        let apply = |shard: &mut Shard, commands| {
            shard.apply(&shard::Entry {
                now,
                commands,
                records_causes: true,
                ..Default::default()
            });
        };
        for place in 0..shards.len() {
            let finish = shards[place].prepared().into_iter().map(|pending| {
                let decision = shards.iter().find_map(|shard| shard.committed_in(pending.batch));
                shard::Command::finish(pending.batch, decision)
            });
            let finish = finish.collect();
            apply(&mut shards[place], finish);
        }

        let last_open =
            shards.iter().map(Shard::write_time).fold(self.timeline.write_time(), Ord::max);
        let closed_at = shards.iter().map(Shard::closed_at).max().unwrap_or_default();
        for epoch in (self.timeline.read_time().next().0..=last_open.0).map(Epoch) {
            self.timeline.open(epoch, if epoch == last_open { now } else { closed_at });
            self.timeline.publish(epoch);
        }
        for shard in shards.iter() {
            self.last_changeset = self.last_changeset.max(shard.last_changeset());
            self.catalog.fit_to(shard.retention(), shard.retention().index > self.retention.index);
        }
        self.retention = Arc::new(self.catalog.retention(index));
        (self.retention_base, self.urgent) = (index, index);
        for shard in shards {
            // Decisions are not forgotten yet, in case this is interrupted and must be done again.
            let (closed, retention) = (self.timeline.published(), self.retention.clone());
            apply(shard, vec![shard::Command::Advance { closed, read_time: Epoch(0), retention }]);
        }
        let command = Command::Record { action, epoch: None, changeset: None };
        self.apply(index, &Entry { now, actor: "recover".into(), command }).map(drop)
    }
}
