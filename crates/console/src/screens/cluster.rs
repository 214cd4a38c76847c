//! The Cluster screen: stacked tables of nodes, shards, caches and the audit log. If they do not
//! all fit, those without the focus collapse to one line.

use asof_client::{AuditEvent, Epoch, Health, Moment, WallTime};
use asof_commands::{Result, Session};

use crate::context::{Component, Context, Intent, Screen, Seek};
use crate::dialogs::{Confirm, forms};
use crate::job::Task;
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells, page};
use crate::request::{RemoteData, Reply, Request};
use crate::text::Tone;
use crate::widgets::{List, cluster_tables, instead_of_rows, loading};

const NODES: usize = 0;
const SHARDS: usize = 1;
const CACHES: usize = 2;
const AUDIT: usize = 3;
const TITLES: [&str; 4] = ["Nodes", "Shards", "Caches", "Audit log"];

#[derive(Clone, PartialEq)]
pub(crate) struct ReadAudit;

impl Request for ReadAudit {
    type Response = Vec<AuditEvent>;

    async fn send(self, session: Session) -> Result<Self::Response> {
        Ok(session.client.audit(500).await?)
    }
}

/// Asks each node for its own health, to tell a node that is cut off from one that is down.
#[derive(Clone, PartialEq)]
struct Diagnose;

impl Request for Diagnose {
    type Response = Vec<(String, Health)>;

    async fn send(self, session: Session) -> Result<Self::Response> {
        let (status, health) = asof_commands::status(&session.client).await?;
        let nodes = status.nodes.into_iter().zip(health).filter(|(node, _)| !node.up);
        Ok(nodes.map(|(node, health)| (node.name, health)).collect())
    }
}

#[derive(Default)]
pub(super) struct Cluster {
    lists: [List<String>; 4],
    focus: usize,
    audit: RemoteData<ReadAudit>,
    diagnosis: RemoteData<Diagnose>,
    received_at: Option<WallTime>,
}

impl Cluster {
    fn panes(&self, area: Rect) -> [Rect; 4] {
        let mut heights = [1; 4];
        let mut room = area.height.saturating_sub(4);
        let others = (0..4).filter(|pane| *pane != self.focus);
        for pane in [self.focus].into_iter().chain(others) {
            let wanted = cells(self.lists[pane].len().max(1) + 2);
            // The audit log is long, so limit its height even when it has the focus.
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

    fn act(&mut self, command: Command, name: &str, context: &mut Context) {
        let cache = context.cluster.caches().iter().find(|cache| cache.name == name).cloned();
        match (self.focus, command, cache) {
            (NODES, Command::Drain, _) => context.open(Confirm::drain(name, context)),
            (NODES, Command::Delete, _) => context.run(&["cluster", "remove", "--", name]),
            (NODES, Command::Switch, _) => {
                if let Some(switch) = context.switch.clone() {
                    context.start(Task::Switch(switch, name.into()));
                }
            }
            (CACHES, Command::Open, _) => {
                context.use_cache(name.into());
                context.intents.push(Intent::Show(Screen::Keys));
            }
            (CACHES, Command::Edit, Some(cache)) => context.open(forms::change_cache(&cache)),
            (CACHES, Command::Purge, _) => context.open(forms::purge(name)),
            (CACHES, Command::Delete, _) => context.run(&["cache", "drop", "--", name]),
            (AUDIT, Command::Open, _) => {
                let named = name.strip_suffix(')').and_then(|name| name.rsplit_once(" (cache "));
                named.into_iter().for_each(|(_, cache)| context.use_cache(cache.into()));
                if let Some(epoch) = name.split(' ').next().and_then(|epoch| epoch.parse().ok()) {
                    context.seek(Seek::To(Moment::Epoch(Epoch(epoch))));
                }
            }
            _ => {}
        }
    }
}

impl Component for Cluster {
    fn commands(&self, context: &Context) -> Vec<Command> {
        use Command::*;
        let mut commands = vec![Left, Right];
        match self.focus {
            NODES => {
                commands.extend(context.switch.as_ref().map(|_| Switch));
                commands.extend([Drain, Delete, Rebalance]);
            }
            SHARDS => commands.push(Rebalance),
            CACHES => {
                commands.extend([Open, New, Edit, Delete]);
                let selected = |name| self.lists[CACHES].selected() == Some(name);
                let mut caches = context.cluster.caches().iter();
                commands.extend(
                    caches.any(|c| selected(&c.name) && c.settings.bitemporal).then_some(Purge),
                );
            }
            _ => commands.push(Open),
        }
        commands.extend(self.lists[self.focus].commands());
        commands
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

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.focus) {
            (Command::Left, _) => "the pane above; → the one below",
            (Command::Delete, NODES) => "remove this node from the cluster, after asking",
            (Command::Delete, _) => "drop this cache, after asking",
            (Command::New, _) => "make a cache",
            (Command::Edit, _) => "change this cache's history and eviction",
            (Command::Open, CACHES) => "view this cache's keys",
            (Command::Open, _) => "go to this entry's cache and epoch",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let page = page(self.panes(context.body())[self.focus].height);
        let list = &mut self.lists[self.focus];
        match command {
            Command::Left => self.focus = (self.focus + 3) % 4,
            Command::Right => self.focus = (self.focus + 1) % 4,
            Command::Rebalance => context.open(Confirm::rebalance()),
            Command::New => context.open(forms::new_cache()),
            _ if list.execute(command, page, context) => {}
            _ => {
                if let Some(name) = list.selected().cloned() {
                    self.act(command, &name, context);
                }
            }
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        let (ClickTarget::Pane(pane) | ClickTarget::Row(pane, _) | ClickTarget::Heading(pane, _)) =
            target
        else {
            return;
        };
        let had_focus = std::mem::replace(&mut self.focus, pane) == pane;
        if self.lists[pane].click(target) && had_focus {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.lists[self.focus].set_filter(text);
    }

    fn sync(&mut self, context: &mut Context) {
        let generation = context.generation_every(2_000);
        self.audit.keep_fresh(ReadAudit, generation, &mut context.out);
        if context.cluster.status().is_some_and(|status| status.nodes.iter().any(|node| !node.up)) {
            self.diagnosis.keep_fresh(Diagnose, generation, &mut context.out);
        } else {
            self.diagnosis.clear(&mut context.out);
        }
        let Some(status) = context
            .cluster
            .status()
            .filter(|_| self.received_at != context.cluster.poller.received_at())
        else {
            return;
        };
        self.received_at = context.cluster.poller.received_at();
        let health = self.diagnosis.response().map_or(&[][..], Vec::as_slice);
        let listings = [
            cluster_tables::nodes(status, health),
            cluster_tables::shards(status),
            cluster_tables::caches(context),
        ];
        for (list, (columns, rows)) in self.lists.iter_mut().zip(listings) {
            list.set(columns, rows);
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.diagnosis.accept(reply, context.now());
        if self.audit.accept(reply, context.now())
            && let Some(events) = self.audit.response()
        {
            let (list, (columns, rows)) =
                (&mut self.lists[AUDIT], cluster_tables::audit(events, context));
            let following = list.is_at_start();
            list.set(columns, rows);
            if following {
                list.apply(Command::First, 1);
            }
        }
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        for (pane, area) in self.panes(area).into_iter().enumerate() {
            let (list, title, focused) =
                (&self.lists[pane], Tone::Strong.on(TITLES[pane]), pane == self.focus);
            if area.height < 3 {
                canvas.line(area, &(Tone::Dim.on(" ▹ ") + title + " " + list.counts_line()));
                canvas.click_target(area, ClickTarget::Pane(pane));
                continue;
            }
            let inside = canvas.pane(area, pane, focused, &title, &list.counts_line());
            let is_unknown = list.len() == 0 && list.filter().is_empty();
            let instead = match pane {
                AUDIT if is_unknown => instead_of_rows(&self.audit, 0, "", context),
                _ => is_unknown.then(|| loading(context)),
            };
            match instead {
                Some(line) => canvas.message(inside, &[line]),
                None => list.view(canvas, inside, pane, focused),
            }
        }
    }
}
