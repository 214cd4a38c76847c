//! Makes and drops snapshots, leases and caches, and has history cut short.

use std::rc::Rc;
use std::time::Duration;

use asof_core::meta::{Command, Reply, Target};
use asof_core::{CacheChange, Epoch, Error, Keep, Layout, LeaseId, NodeId, Result};

use crate::clients::Client;
use crate::history::Pin;
use crate::origin::CACHES;
use crate::world::World;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Handle {
    Snapshot(String),
    Lease(LeaseId),
}

pub(crate) async fn commit(world: &Rc<World>, command: Command) -> Result<Reply> {
    Client::new(world, 0).request(move |host| async move { host.commit(command).await }).await
}

/// Does one thing of any kind.
pub(crate) async fn act(world: &Rc<World>) {
    let keep = |millis| Keep::For(Duration::from_millis(millis));
    let history = Some(*world.pick(&[keep(0), keep(0), keep(200), Keep::Forever]));
    let brief = CACHES[2].to_owned();
    let command = match world.draw(0..=11) {
        0..=3 => return pin(world).await,
        4 | 5 => return unpin(world).await,
        6 => Command::Shed {
            node: NodeId(1),
            to: Epoch(world.read_time().0 + world.draw(0..=3) - 1),
        },
        7..=9 => {
            let change = CacheChange { history, ..CacheChange::default() };
            Command::ChangeCache { name: (*world.pick(&CACHES)).into(), change }
        }
        _ if world.meta.witness.borrow().catalog.live(&brief).is_ok() => {
            Command::DropCache { name: brief }
        }
        _ => {
            let layout = Some(*world.pick(&[Layout::Marker, Layout::Split]));
            let settings = CacheChange { layout, history, ..CacheChange::default() };
            Command::CreateCache { name: brief, settings }
        }
    };
    _ = commit(world, command).await;
}

async fn pin(world: &Rc<World>) {
    let pinned = world.history.borrow().pins.first().map(|pin| pin.epoch);
    let recent = Epoch(world.read_time().0.saturating_sub(world.draw(0..=3)));
    let epoch = *world.pick(&[None, Some(recent), pinned]);
    let (named, term) = (vec![world.pick(&CACHES).to_string()], world.draw(100..=1500));
    let (ends, term) = (world.time.now() + term, Duration::from_millis(term));
    let command = if world.one_in(3) {
        Command::Pin { target: Target { epoch, caches: named.clone() }, term }
    } else {
        let target = Target { epoch, caches: if world.one_in(3) { named.clone() } else { vec![] } };
        let (name, ttl) = (format!("s{}", world.time.stamp()), world.one_in(4).then_some(term));
        Command::CreateSnapshot { name, target, ttl }
    };
    let pin = match commit(world, command).await {
        Ok(Reply::Lease(lease)) => {
            Pin { handle: Handle::Lease(lease.id), epoch: lease.at.epoch, caches: named, ends }
        }
        Ok(Reply::Snapshot(made)) => Pin {
            handle: Handle::Snapshot(made.name),
            epoch: made.at.epoch,
            caches: made.caches,
            ends: made.expires_at.map_or(u64::MAX, |_| ends),
        },
        other => return world.note_if(matches!(other, Err(Error::TooOld(_))), "pin: refused"),
    };
    world.note("pin: made");
    world.history.borrow_mut().pins.push(pin);
}

async fn unpin(world: &Rc<World>) {
    let count = world.history.borrow().pins.len() as u64;
    let Some(last) = count.checked_sub(1) else { return };
    let pin = world.history.borrow_mut().pins.remove(world.draw(0..=last) as usize);
    let command = match pin.handle {
        Handle::Snapshot(name) => Command::DropSnapshot { name },
        Handle::Lease(lease) => Command::Release(lease),
    };
    _ = commit(world, command).await;
}
