//! The six screens. Each keeps its state while another shows, but only the one that shows asks
//! the cluster for anything.

pub(crate) mod cluster;
pub(crate) mod keys;
mod overview;
mod query;
mod ring;
mod snapshots;

pub(crate) use self::query::Query;
use crate::keymap::{Command, Needs};
use crate::part::Part;
use crate::remote::Reply;
use crate::text::{Line, Tone};
use crate::widgets::{Source, Window};
use crate::world::{Link, World};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Screen {
    #[default]
    Overview,
    Keys,
    Snapshots,
    Query,
    Ring,
    Cluster,
}

impl Screen {
    pub(crate) const ALL: [Self; 6] =
        [Self::Overview, Self::Keys, Self::Snapshots, Self::Query, Self::Ring, Self::Cluster];

    pub(crate) fn title(self) -> String {
        format!("{self:?}")
    }

    pub(crate) fn command(self) -> Command {
        use Command::{Cluster, Keys, Overview, Query, Ring, Snapshots};
        [Overview, Keys, Snapshots, Query, Ring, Cluster][self as usize]
    }
}

#[derive(Default)]
pub(crate) struct Screens {
    pub shown: Screen,
    overview: overview::Overview,
    pub keys: keys::Keys,
    snapshots: snapshots::Snapshots,
    pub query: Query,
    pub ring: ring::Ring,
    cluster: cluster::Cluster,
}

impl Screens {
    pub(crate) fn new(follow: Option<(String, String)>) -> Self {
        let mut screens = Self::default();
        if let Some((cache, key)) = follow {
            screens.ring.follow(cache, key.into());
        }
        screens
    }

    pub(crate) fn current(&self) -> &dyn Part {
        let Self { shown, overview, keys, snapshots, query, ring, cluster } = self;
        let all: [&dyn Part; 6] = [overview, keys, snapshots, query, ring, cluster];
        all[*shown as usize]
    }

    fn all_mut(&mut self) -> [&mut dyn Part; 6] {
        let Self { overview, keys, snapshots, query, ring, cluster, .. } = self;
        [overview, keys, snapshots, query, ring, cluster]
    }

    pub(crate) fn current_mut(&mut self) -> &mut dyn Part {
        let shown = self.shown as usize;
        self.all_mut()[shown]
    }

    pub(crate) fn turn(&mut self, steps: usize) {
        self.shown = Screen::ALL[(self.shown as usize + steps) % Screen::ALL.len()];
    }

    pub(crate) fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        self.all_mut().into_iter().for_each(|screen| screen.accept(reply, world));
    }

    /// How far the screen's animation has come, if it has one.
    pub(crate) fn phase(&self, world: &World) -> Option<usize> {
        (self.shown == Screen::Overview).then(|| overview::phase(world))
    }

    pub(crate) fn animates(&self, world: &World) -> bool {
        self.phase(world).is_some_and(|phase| phase < overview::STEPS.len())
    }
}

/// The rows of a table that fit into a frame of this height, below its heading.
pub(crate) fn page(height: u16) -> usize {
    usize::from(height).saturating_sub(3).max(1)
}

/// What to show instead of a window's rows, if they are missing or would mislead. While the node
/// is lost they stay, and the header says how old they are.
fn instead_of<S: Source>(window: &Window<S>, world: &World) -> Option<Vec<Line>> {
    let lost = matches!(world.pulse.link(world.now()), Link::Lost { .. });
    match window.remote.failure() {
        Some(failure) if !lost || window.is_outdated() => {
            let gone = !lost && world.cache_in_view().is_none();
            let way_out = gone.then(|| world.key(Command::Cache) + " chooses another cache");
            Some([Line::failure(failure)].into_iter().chain(way_out).collect())
        }
        _ if window.source().is_none() => Some(vec![Tone::Dim.on("loading…")]),
        _ => None,
    }
}

/// How to get data into an empty cache.
fn first_steps(world: &World) -> Vec<Line> {
    let step = |command, words: &str| world.key(command) + format!("  {words}");
    let state = if world.travel.past.is_some() { " was empty then." } else { " is empty." };
    let mut lines =
        vec![Line::from("The cache ") + Tone::Strong.on(&world.cache) + state, Line::default()];
    if world.forbids(Needs::Present).is_none() {
        lines.push(step(Command::Import, "import a CSV or JSON file"));
        lines.push(step(Command::Prompt, "write a key: put hello world"));
    }
    if world.caches().len() > 1 {
        lines.push(step(Command::Cache, "look at another cache"));
    }
    lines
}
