//! Calls to a node. A request can be delayed past its sender's patience or death, overtaken, or
//! lost, and so can its reply.

use std::rc::Rc;

use crate::executor::Mailbox;
use crate::faults::LONGEST;
use crate::node::Host;
use crate::world::{Phase, World};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Undelivered {
    NotSent,
    /// It may have been carried out, or may yet be.
    Unanswered,
}

impl World {
    /// How long anyone waits for anything. In the storm it is short, so that much is given up.
    pub(crate) fn patience(&self) -> u64 {
        if self.phase.get() == Phase::Storm { 300 } else { 6_000 }
    }

    /// Has the node `to` run `serve`.
    pub(crate) async fn call<T: 'static, F: Future<Output = T> + 'static>(
        self: &Rc<Self>,
        to: usize,
        serve: impl FnOnce(Rc<Host>) -> F + 'static,
    ) -> Result<T, Undelivered> {
        let host = self.host(to).ok_or(Undelivered::NotSent)?;
        let (world, inbox, under_way) = (self.clone(), Mailbox::new(), self.under_way.clone());
        let reply = Reply { world: self.clone(), to: inbox.clone() };
        let mut patience = self.patience();
        let lost = self.strikes(self.weather.loss);
        if lost || self.strikes(self.weather.loss) {
            // The link breaks, which the caller learns at once, whatever became of the request.
            patience = self.draw(0..=10);
        }
        self.note_if(lost, "fault: lost request");
        if !lost {
            host.clone().spawn(async move {
                let _under_way = under_way;
                world.travel().await;
                let answer = serve(host).await;
                world.travel().await;
                let lost = world.strikes(world.weather.loss);
                world.note_if(lost, "fault: lost reply");
                reply.send((!lost).then_some(answer));
            });
        }
        inbox.receive(&self.time, patience).await.flatten().ok_or(Undelivered::Unanswered)
    }

    async fn travel(&self) {
        self.pause(0..=if self.strikes(self.weather.delay) { LONGEST } else { 2 }).await;
    }
}

/// The way back to a caller. If it is dropped, as when the node dies, the caller hears of that.
struct Reply<T> {
    world: Rc<World>,
    to: Rc<Mailbox<Option<T>>>,
}

impl<T> Reply<T> {
    fn send(self, answer: Option<T>) {
        self.to.send(&self.world.time, answer);
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        self.to.send(&self.world.time, None);
    }
}
