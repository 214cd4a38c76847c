//! The screens. Each keeps its state while hidden, but only the visible one sends requests.

pub(crate) mod cluster;
pub(crate) mod keys;
pub(crate) mod log;
mod overview;
mod query;
mod ring;
mod snapshots;
pub(crate) mod usage;

pub(crate) use self::query::Query;
use crate::context::{Component, Context, Screen};
use crate::request::Reply;

#[derive(Default)]
pub(crate) struct Screens {
    pub shown: Screen,
    overview: overview::Overview,
    pub keys: keys::Keys,
    snapshots: snapshots::Snapshots,
    pub query: Query,
    pub ring: ring::Ring,
    cluster: cluster::Cluster,
    log: log::Log,
    pub usage: usage::Usage,
}

impl Screens {
    pub(crate) fn new(follow: Option<(String, String)>) -> Self {
        let mut screens = Self::default();
        if let Some((cache, key)) = follow {
            screens.ring.follow(cache, key.into());
        }
        screens
    }

    pub(crate) fn current(&self) -> &dyn Component {
        let Self { shown, overview, keys, snapshots, query, ring, cluster, log, usage } = self;
        let all: [&dyn Component; 8] =
            [overview, keys, snapshots, query, ring, cluster, log, usage];
        all[*shown as usize]
    }

    fn all_mut(&mut self) -> [&mut dyn Component; 8] {
        let Self { overview, keys, snapshots, query, ring, cluster, log, usage, .. } = self;
        [overview, keys, snapshots, query, ring, cluster, log, usage]
    }

    pub(crate) fn current_mut(&mut self) -> &mut dyn Component {
        let shown = self.shown as usize;
        self.all_mut()[shown]
    }

    pub(crate) fn cycle(&mut self, steps: usize) {
        self.shown = Screen::ALL[(self.shown as usize + steps) % Screen::ALL.len()];
    }

    pub(crate) fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.all_mut().into_iter().for_each(|screen| screen.accept(reply, context));
    }

    /// The current step of the visible screen's animation, if it has one.
    pub(crate) fn phase(&self, context: &Context) -> Option<usize> {
        (self.shown == Screen::Overview).then(|| overview::phase(context))
    }

    pub(crate) fn animates(&self, context: &Context) -> bool {
        self.phase(context).is_some_and(|phase| phase < overview::STEPS.len())
    }
}
