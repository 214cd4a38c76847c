//! Where is the data? Nodes, shards, caches and the audit log, one above the other. Where they do
//! not all fit, those without the focus fold into a line.

mod tables;

use asof_client::{AuditEvent, Epoch, Health, Moment, WallTime};
use asof_commands::{Result, Session};

pub(crate) use self::tables::{Listing, caches, leader, nodes};
use super::{Screen, page};
use crate::dialogs::{Confirm, forms};
use crate::job::Work;
use crate::keymap::Command;
use crate::model::Intent;
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::part::Part;
use crate::remote::{Question, Remote, Reply};
use crate::text::{Line, Tone};
use crate::widgets::List;
use crate::world::{Seek, World};

const NODES: usize = 0;
const SHARDS: usize = 1;
const CACHES: usize = 2;
const AUDIT: usize = 3;
const TITLES: [&str; 4] = ["Nodes", "Shards", "Caches", "Audit log"];

#[derive(Clone, PartialEq)]
pub(crate) struct ReadAudit;

impl Question for ReadAudit {
    type Answer = Vec<AuditEvent>;

    async fn ask(self, session: Session) -> Result<Self::Answer> {
        Ok(session.client.audit(500).await?)
    }
}

/// Asks each node what it says of itself, which tells one that is cut off from one that is down.
#[derive(Clone, PartialEq)]
struct Diagnose;

impl Question for Diagnose {
    type Answer = Vec<(String, Health)>;

    async fn ask(self, session: Session) -> Result<Self::Answer> {
        let (status, health) = asof_commands::status(&session.client).await?;
        let nodes = status.nodes.into_iter().zip(health).filter(|(node, _)| !node.up);
        Ok(nodes.map(|(node, health)| (node.name, health)).collect())
    }
}

#[derive(Default)]
pub(super) struct Cluster {
    lists: [List<String>; 4],
    focus: usize,
    audit: Remote<ReadAudit>,
    diagnosis: Remote<Diagnose>,
    heard: Option<WallTime>,
}

impl Cluster {
    fn panes(&self, area: Rect) -> [Rect; 4] {
        let mut heights = [1; 4];
        let mut room = area.height.saturating_sub(4);
        let others = (0..4).filter(|pane| *pane != self.focus);
        for pane in [self.focus].into_iter().chain(others) {
            let wanted = cells(self.lists[pane].len().max(1) + 2);
            // The log has no end, so it gives way to the others even with the focus.
            let wanted =
                if pane == AUDIT { wanted.min(area.height / 3 + 2).min(room) } else { wanted };
            if pane == self.focus || (wanted <= room && wanted >= 3) {
                heights[pane] += wanted.min(room);
                room -= wanted.min(room);
            }
        }
        let folded = heights.iter().position(|height| *height == 1).filter(|_| room >= 3);
        heights[folded.unwrap_or(if heights[AUDIT] > 1 { AUDIT } else { self.focus })] += room;
        let mut rest = area;
        heights.map(|height| {
            let pane;
            (pane, rest) = rest.cut_top(height);
            pane
        })
    }

    fn act(&mut self, command: Command, name: &str, world: &mut World) {
        let cache = world.caches().iter().find(|cache| cache.name == name).cloned();
        match (self.focus, command, cache) {
            (NODES, Command::Drain, _) => world.open(Confirm::drain(name, world)),
            (NODES, Command::Delete, _) => world.run(&["cluster", "remove", "--", name]),
            (NODES, Command::Switch, _) => {
                if let Some(switch) = world.switch.clone() {
                    world.start(Work::Switch(switch, name.into()));
                }
            }
            (CACHES, Command::Open, _) => {
                world.use_cache(name.into());
                world.intents.push(Intent::Show(Screen::Keys));
            }
            (CACHES, Command::Edit, Some(cache)) => world.open(forms::change_cache(&cache)),
            (CACHES, Command::Purge, _) => world.open(forms::purge(name)),
            (CACHES, Command::Delete, _) => world.run(&["cache", "drop", "--", name]),
            (AUDIT, Command::Open, _) => {
                if let Some(epoch) = name.split(' ').next().and_then(|epoch| epoch.parse().ok()) {
                    world.seek(Seek::To(Moment::Epoch(Epoch(epoch))));
                }
            }
            _ => {}
        }
    }
}

impl Part for Cluster {
    fn offers(&self, world: &World) -> Vec<Command> {
        use Command::*;
        let mut offers = vec![Left, Right];
        match self.focus {
            NODES => {
                offers.extend(world.switch.as_ref().map(|_| Switch));
                offers.extend([Drain, Delete, Rebalance]);
            }
            SHARDS => offers.push(Rebalance),
            CACHES => {
                offers.extend([Open, New, Edit, Delete]);
                let selected = |name| self.lists[CACHES].selected() == Some(name);
                let mut caches = world.caches().iter();
                offers.extend(
                    caches.any(|c| selected(&c.name) && c.settings.bitemporal).then_some(Purge),
                );
            }
            _ => offers.push(Open),
        }
        offers.extend(self.lists[self.focus].offers());
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.focus) {
            (Command::Left, _) => "pane",
            (Command::Delete, NODES) => "remove",
            (Command::Delete, _) => "drop",
            (Command::Edit, _) => "settings",
            (Command::Open, CACHES) => "use",
            (Command::Open, _) => "go there",
            _ => return None,
        })
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let page = page(self.panes(world.body())[self.focus].height);
        let list = &mut self.lists[self.focus];
        match command {
            Command::Left => self.focus = (self.focus + 3) % 4,
            Command::Right => self.focus = (self.focus + 1) % 4,
            Command::Rebalance => world.open(Confirm::rebalance()),
            Command::New => world.open(forms::new_cache()),
            _ if list.command(command, page, world) => {}
            _ => {
                if let Some(name) = list.selected().cloned() {
                    self.act(command, &name, world);
                }
            }
        }
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        let (Spot::Pane(pane) | Spot::Row(pane, _) | Spot::Heading(pane, _)) = spot else { return };
        let had_focus = std::mem::replace(&mut self.focus, pane) == pane;
        if self.lists[pane].click(spot) && had_focus {
            self.command(Command::Open, world);
        }
    }

    fn filter(&mut self, text: &str) {
        self.lists[self.focus].set_filter(text);
    }

    fn sync(&mut self, world: &mut World) {
        let stamp = world.every(2_000);
        self.audit.want(ReadAudit, stamp, &mut world.out);
        if world.status().is_some_and(|status| status.nodes.iter().any(|node| !node.up)) {
            self.diagnosis.want(Diagnose, stamp, &mut world.out);
        } else {
            self.diagnosis.clear(&mut world.out);
        }
        let Some(status) = world.status().filter(|_| self.heard != world.pulse.heard()) else {
            return;
        };
        self.heard = world.pulse.heard();
        let health = self.diagnosis.answer().map_or(&[][..], Vec::as_slice);
        let listings = [nodes(status, health), tables::shards(status), caches(world)];
        for (list, (columns, rows)) in self.lists.iter_mut().zip(listings) {
            list.set(columns, rows);
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        self.diagnosis.accept(reply, world.now());
        if self.audit.accept(reply, world.now())
            && let Some(events) = self.audit.answer()
        {
            let (list, (columns, rows)) = (&mut self.lists[AUDIT], tables::audit(events, world));
            let following = list.is_at_start();
            list.set(columns, rows);
            if following {
                list.apply(Command::First, 1);
            }
        }
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        for (pane, area) in self.panes(area).into_iter().enumerate() {
            let (list, title, focused) =
                (&self.lists[pane], Tone::Strong.on(TITLES[pane]), pane == self.focus);
            if area.height < 3 {
                canvas.line(area, &(Tone::Dim.on(" ▹ ") + title + " " + list.tally()));
                canvas.spot(area, Spot::Pane(pane));
                continue;
            }
            let inside = canvas.pane(area, pane, focused, &title, &list.tally());
            match self.audit.failure().filter(|_| pane == AUDIT && list.len() == 0) {
                Some(failure) => canvas.message(inside, &[Line::from(failure)]),
                None => list.view(canvas, inside, pane, focused),
            }
        }
    }
}
