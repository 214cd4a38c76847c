//! Drain, remove and rebalance: commits the change to meta, and reports progress as groups move.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Group, Placement, Roster};
use asof_core::{NodeId, Reshape, ReshapeProgress, Result};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::admin::Admin;
use crate::routing::Locator;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A report goes out at least this often, so that a long move does not look like a dead node.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

impl Admin {
    /// Starts a change and streams its progress. The change continues if the caller disconnects.
    pub async fn reshape(
        &self,
        reshape: Reshape,
        actor: &str,
    ) -> Result<BoxStream<'static, Result<ReshapeProgress>>> {
        self.env.life.check_serving()?;
        self.meta.catch_up().await?;
        let survey = self.status.survey().await;
        let before = self.meta.read().roster.clone();
        let down = before.members.keys().copied().filter(|&id| !survey.is_up(id)).collect();
        let leaving = match &reshape {
            Reshape::Remove(name) => Some(before.find(name)?),
            _ => None,
        };
        let locator = self.meta.locator.clone();
        let leaders = self.env.groups().map(|group| locator.replicas.leaders.of(group)).collect();
        self.commit(actor, Command::Reshape { reshape, down }).await?;

        let left = self.env.groups().collect();
        let progress = Progress { locator, before, leaders, leaving, left };
        let reports = stream::unfold(Some(progress), |progress| async {
            let mut progress = progress?;
            let report = progress.report().await;
            let more = report.remaining > 0;
            Some((Ok(report), more.then_some(progress)))
        });
        Ok(reports.boxed())
    }
}

struct Progress {
    locator: Arc<Locator>,
    before: Roster,
    /// The leader of each group at the start.
    leaders: Vec<Option<NodeId>>,
    leaving: Option<NodeId>,
    left: BTreeSet<Group>,
}

impl Progress {
    async fn report(&mut self) -> ReshapeProgress {
        let due = Instant::now() + REPORT_INTERVAL;
        loop {
            let report = self.look();
            if !report.moved.is_empty() || report.remaining == 0 || Instant::now() > due {
                return report;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    fn look(&mut self) -> ReshapeProgress {
        let locator = self.locator.clone();
        let Locator { env, replicas, peers } = &*locator;
        let roster = replicas.meta.read().roster.clone();
        // A removed node gets no more of the meta log, and learns of its removal from its peers.
        let removed_here = self.leaving == Some(env.id) && env.life.is_removed();
        let mut moved = Vec::new();
        for (group, led) in env.groups().zip(self.leaders.clone()) {
            let Some(placement) = roster.placements.get(&group) else { continue };
            let leader = replicas.leaders.of(group);
            let is_fit = |&id: &NodeId| match id == env.id {
                true => !env.wall.is_far_ahead(),
                false => peers.contact(id).is_ok_and(|contact| !contact.pong.clock_is_ahead),
            };
            let preferred = placement.target.first().copied().filter(is_fit);
            let well_led = match (group, leader) {
                (Group::Shard(_), Some(_)) if preferred.is_some() => leader == preferred,
                (_, leader) => leader.is_some_and(|id| placement.target.contains(&id)),
            };
            if (removed_here || (placement.settled && well_led)) && self.left.remove(&group) {
                moved.extend(self.describe(group, placement, leader.filter(|_| leader != led)));
            }
        }
        let gone = |id: &mut NodeId| removed_here || !roster.members.contains_key(id);
        if let Some(id) = self.leaving.take_if(|id| self.left.is_empty() && gone(id)) {
            moved.push(format!("{} is no longer a member", self.before.name(id)));
        }
        ReshapeProgress {
            moved,
            remaining: self.left.len() as u32 + u32::from(self.leaving.is_some()),
        }
    }

    fn describe(
        &self,
        group: Group,
        now: &Placement,
        new_leader: Option<NodeId>,
    ) -> Option<String> {
        let was = &self.before.placements.get(&group)?.placed;
        let only_in = |these: &[NodeId], others: &[NodeId]| {
            let ids = these.iter().filter(|id| !others.contains(id));
            let names: Vec<_> = ids.map(|&id| self.before.name(id)).collect();
            (!names.is_empty()).then(|| names.join(" and "))
        };
        let parts = [
            only_in(&now.target, was).map(|names| format!("added to {names}")),
            only_in(was, &now.target).map(|names| format!("taken off {names}")),
            new_leader.map(|id| format!("now led by {}", self.before.name(id))),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        (!parts.is_empty()).then(|| format!("{group}: {}", parts.join(", ")))
    }
}
