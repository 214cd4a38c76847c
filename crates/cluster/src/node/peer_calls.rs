//! Answers each kind of call from a peer.

use asof_core::meta::{Command, MemberState};
use asof_core::{Error, FormatVersion, NodeId, Result};
use asof_format::FormatError;
use asof_format::folder::Admission;
use asof_format::peer::{
    AskCommands, AskHotKeys, AskReport, AskSlowLog, AskStandings, Call, Coordinate, CountReceivers,
    Deliver, FindCursor, IsCoordinating, Join, JoinReply, KillClients, ListAudiences, ListClients,
    ListSlices, MetaCall, Ping, Pong, Raft, RaiseFloor, Read, ReadSlice, Refusal, Request,
    ScriptCall, ShuttingDown, Submit,
};

use super::joining::wrong_shards;
use super::parts::Parts;
use crate::env::{Phase, spawn_blocking};

impl Parts {
    /// The reply, encoded in the version of its link.
    pub(super) async fn answer(
        &self,
        from: NodeId,
        request: Request,
        version: FormatVersion,
    ) -> Result<Vec<u8>, FormatError> {
        let (floor, batches) = (self.shards.floor(), &self.writer.batches);
        floor.raise(request.floor());
        match request {
            Request::Ping(_) => Ping::encode_reply(&self.pong(from), version),
            Request::AskReport(_) => AskReport::encode_reply(&self.admin.status.report(), version),
            Request::Join(join) => {
                Join::encode_reply(&Box::pin(self.admit_member(join)).await, version)
            }
            Request::Raft(Raft { group, call }) => {
                let reply = match Box::pin(self.replicas.raft_for_peer(group)).await {
                    Some(raft) => raft.answer(call).await,
                    None => None,
                };
                Raft::encode_reply(&reply, version)
            }
            Request::Submit(submit) => {
                self.env.raise_version(submit.version);
                let reply = Box::pin(self.shards.local.submit(submit.shard, &submit.command)).await;
                Submit::encode_reply(&floor.attach(reply), version)
            }
            Request::Read(mut read) => {
                // Expiry is judged by the wall clock of the node that would log the deletion.
                if let Some(now) = read.query.now_mut() {
                    *now = self.env.now();
                }
                Read::encode_reply(
                    &floor.attach(Box::pin(self.shards.local.read(&read)).await),
                    version,
                )
            }
            Request::MetaCall(call) => {
                MetaCall::encode_reply(&Box::pin(self.meta.answer(call)).await, version)
            }
            Request::IsCoordinating(IsCoordinating(batch)) => {
                IsCoordinating::encode_reply(&batches.two_phase.is_coordinating(batch), version)
            }
            Request::ShuttingDown(_) => {
                self.peers.drain_peer(from).await;
                ShuttingDown::encode_reply(&true, version)
            }
            Request::Coordinate(call) => {
                let result = match self.env.life.phase() {
                    Phase::Serving => Ok(Box::pin(batches.attempt_for_peer(call.ops)).await),
                    _ => Err(Refusal::Elsewhere(None)),
                };
                Coordinate::encode_reply(&floor.attach(result), version)
            }
            Request::ListSlices(ListSlices { shard, cache }) => {
                ListSlices::encode_reply(&self.replicas.archive.sound((shard, cache)), version)
            }
            Request::ReadSlice(ReadSlice { name, after, erasures }) => {
                let archive = self.replicas.archive.clone();
                let page =
                    spawn_blocking(async move { archive.page(name, after.as_deref(), erasures) });
                ReadSlice::encode_reply(&page.await.ok().flatten(), version)
            }
            Request::AskStandings(call) => {
                AskStandings::encode_reply(&self.shards.local.read_index.standings(call), version)
            }
            Request::ListClients(call) => {
                ListClients::encode_reply(&self.inspector.own_clients(call), version)
            }
            Request::KillClients(call) => {
                KillClients::encode_reply(&self.inspector.kill_own(call), version)
            }
            Request::AskHotKeys(call) => {
                AskHotKeys::encode_reply(&self.inspector.own_hot_keys(call), version)
            }
            Request::AskSlowLog(call) => {
                AskSlowLog::encode_reply(&self.inspector.own_slow_log(call), version)
            }
            Request::AskCommands(call) => {
                AskCommands::encode_reply(&self.inspector.own_commands(call), version)
            }
            Request::Deliver(Deliver(messages)) => {
                let received =
                    messages.into_iter().map(|it| self.messenger.subscriptions.deliver(it));
                Deliver::encode_reply(&received.sum(), version)
            }
            Request::CountReceivers(CountReceivers(message)) => CountReceivers::encode_reply(
                &self.messenger.subscriptions.count_receivers(&message),
                version,
            ),
            Request::ListAudiences(_) => {
                ListAudiences::encode_reply(&self.messenger.subscriptions.audiences(), version)
            }
            Request::ScriptCall(call) => {
                ScriptCall::encode_reply(&self.scripts.answer(call), version)
            }
            Request::RaiseFloor(_) => RaiseFloor::encode_reply(&true, version),
            Request::FindCursor(FindCursor(cursor)) => {
                FindCursor::encode_reply(&self.cursors.follow_own(cursor), version)
            }
        }
    }

    pub(super) fn pong(&self, to: NodeId) -> Pong {
        let (meta_applied, leaders) = (self.meta.cell().applied(), &self.replicas.leaders);
        // A new node that has not applied meta's `Found` entry must not report anyone as removed.
        let is_member = {
            let meta = self.meta.read();
            !meta.is_founded() || meta.roster.members.contains_key(&to)
        };
        let leads = self.env.groups().filter(|&group| leaders.is_me(group));
        Pong {
            now: self.env.wall.own(),
            can_lead: self.env.life.phase() == Phase::Serving && !self.meta.disk.is_full(),
            clock_is_ahead: self.env.wall.is_far_ahead(),
            linked: self.peers.is_up(to),
            meta_applied,
            is_member,
            full_caches: self.budget.shedding.full_caches.own(),
            leads: leads.map(|group| (group, leaders.get(group))).collect(),
        }
    }

    async fn admit_member(&self, Join { id, member, shards }: Join) -> Result<JoinReply> {
        let admission = &self.env.admission;
        if let Some(asked) = shards.filter(|&asked| asked != admission.shards) {
            return Err(Error::Invalid(wrong_shards(admission.shards, asked)));
        }
        self.meta.catch_up().await?;
        // A node that lost its data comes back with a new id, under its old name or address.
        let replaces = (self.meta.read().roster.members.iter())
            .filter(|(_, old)| old.address == member.address || old.name == member.name)
            .filter(|(old_id, old)| **old_id != id && old.standing != MemberState::Leaving)
            .map(|(old, _)| *old)
            .filter(|&old| !self.peers.is_up(old))
            .collect();
        let actor = member.address.clone();
        self.meta.commit(&actor, Command::Join { id, member, replaces }).await?;

        let joined_at = self.meta.cell().applied();
        let members = self.meta.read().roster.members.clone();
        let behind = || Error::Unavailable("it is behind on the meta log".into());
        let name = members.get(&id).ok_or_else(behind)?.name.clone();
        Ok(JoinReply {
            admission: Admission { name, joined_at, ..admission.clone() },
            members: members.into_iter().map(|(id, member)| (id, member.address)).collect(),
        })
    }
}
