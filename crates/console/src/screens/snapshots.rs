//! What did we keep, and what does it cost?

use asof_client::{Epoch, Moment, Snapshot};
use asof_commands::{text, time};
use bytes::Bytes;

use super::{Screen, page};
use crate::dialogs::{Diff, forms};
use crate::keymap::{Command, Needs};
use crate::model::Intent;
use crate::paint::{Canvas, Column, Cut, Rect, Spot};
use crate::part::Part;
use crate::remote::{Remote, Reply};
use crate::text::{Line, Tone};
use crate::values::Entry;
use crate::widgets::{Cell, List};
use crate::world::{ListSnapshots, World};

const DETAIL_ROWS: u16 = 7;

#[derive(Default)]
pub(super) struct Snapshots {
    list: List<String>,
    /// Sizes cost a walk over the histories, so they are asked for seldom.
    sized: Remote<ListSnapshots>,
    /// What the list was made from.
    listed: Vec<Snapshot>,
}

impl Snapshots {
    fn selected(&self) -> Option<&Snapshot> {
        self.listed.iter().find(|snapshot| Some(&snapshot.name) == self.list.selected())
    }

    fn relist(&mut self, snapshots: Vec<Snapshot>, world: &World) {
        let columns = vec![
            Column::text("").holding(2),
            Column::elastic("snapshot"),
            Column::number("epoch"),
            Column::text("moment"),
            Column::number("holds"),
            Column::text("expires"),
            Column::elastic("caches"),
        ];
        let rows = snapshots.iter().rev().map(|snapshot| {
            let when = |time| Cell::ranked(world.clock(time), time.0 as f64);
            let cells = vec![
                Cell::ranked("", snapshot.at.epoch.0 as f64),
                Tone::Strong.on(&snapshot.name).into(),
                snapshot.at.epoch.to_string().into(),
                when(snapshot.at.closed_at),
                snapshot.bytes.map_or_else(|| Tone::Dim.on("…").into(), Cell::size),
                snapshot.expires_at.map_or_else(|| Tone::Dim.on("never").into(), when),
                Tone::Dim.on_start_of(snapshot.caches.join(", ")).into(),
            ];
            (snapshot.name.clone(), cells)
        });
        self.list.set(columns, rows.collect());
        self.listed = snapshots;
    }

    fn act(snapshot: &Snapshot, command: Command, world: &mut World) {
        let name = snapshot.name.as_str();
        let reads_the_cache = [Command::Open, Command::Diff, Command::Restore].contains(&command);
        if reads_the_cache && !snapshot.caches.contains(&world.cache) {
            let words = format!("{name} does not cover the cache {}. ", world.cache);
            return world
                .complain(Line::from(words) + world.key(Command::Cache) + " chooses another.");
        }
        match command {
            Command::Open => {
                world.go_to(Some(snapshot.at));
                world.intents.push(Intent::Show(Screen::Keys));
            }
            Command::Mark => world.mark(snapshot.at),
            Command::Diff => match *world.travel.marks.as_slice() {
                [mark] if mark != snapshot.at => {
                    world.open(Diff::between(mark.epoch, snapshot.at.epoch))
                }
                _ => world.open(Diff::of(
                    Moment::Epoch(snapshot.at.epoch),
                    Moment::ReadTime,
                    Bytes::new(),
                )),
            },
            Command::Restore => world.run(&["restore", name]),
            Command::Delete => world.run(&["snapshot", "drop", name]),
            Command::Verify => world.run(&["snapshot", "verify", name]),

            _ => {}
        }
    }
}

fn details(snapshot: &Snapshot, world: &World) -> Vec<Entry> {
    let ago =
        |time| format!("{}, {} ago", time::local(time), time::roughly(world.now().since(time)));
    let cost = snapshot.bytes.map_or_else(
        || "being measured".into(),
        |bytes| format!("{} in replaced versions that it can see", text::size(bytes)),
    );
    let marks = world
        .travel
        .lettered()
        .map(|(mark, letter)| Tone::WarningBadge.on(letter) + format!(" {}", world.name_of(mark)));
    let marks = match world.travel.marks.len() {
        0 => {
            world.key(Command::Mark)
                + " marks two moments, "
                + world.key(Command::Diff)
                + " compares them, or this with now"
        }
        _ => {
            Line::join(marks, "  ") + "   " + world.key(Command::Diff) + " compares, and can revert"
        }
    };
    vec![
        Entry::new(
            "shows",
            format!("epoch {}, closed {}", snapshot.at.epoch, ago(snapshot.at.closed_at)),
        ),
        Entry::new("made", ago(snapshot.created)),
        Entry::new("holds", cost),
        Entry::new("covers", Tone::Plain.on_start_of(snapshot.caches.join(", "))),
        Entry::new("marks", marks),
    ]
}

fn signs(epoch: Epoch, world: &World) -> Line {
    let mark = world.travel.lettered().find(|(mark, _)| *mark == epoch);
    let in_view = world.travel.past.is_some_and(|past| past.epoch == epoch);
    mark.map_or_else(|| " ".into(), |(_, letter)| Tone::WarningBadge.on(letter))
        + Tone::Past.on(if in_view { "▲" } else { "" })
}

impl Part for Snapshots {
    fn offers(&self, world: &World) -> Vec<Command> {
        use Command::*;
        let mut offers = vec![self::Command::Snapshot];
        if self.selected().is_some() {
            offers.extend([Open, Mark]);
            offers.extend((world.travel.marks.len() < 2).then_some(Diff));
            offers.extend([Delete, Verify]);
        }
        offers.extend([Save, Load]);
        offers.extend(self.selected().map(|_| Restore));
        offers.extend(self.list.offers());
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Snapshot => Some("new"),
            Command::Open => Some("view"),
            Command::Delete => Some("drop"),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        match command {
            Command::Snapshot => world.open(forms::snapshot(world)),
            Command::Save => {
                let name = self.selected().map(|snapshot| snapshot.name.as_str());
                world.open(forms::save(name, world));
            }
            Command::Load => world.open(forms::load()),
            _ if self.list.command(
                command,
                page(world.body().height.saturating_sub(DETAIL_ROWS)),
                world,
            ) => {}
            _ => {
                if let Some(snapshot) = self.selected() {
                    Self::act(snapshot, command, world);
                }
            }
        }
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        if self.list.click(spot) {
            self.command(Command::Open, world);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn sync(&mut self, world: &mut World) {
        let stamp = world.every(20_000) + world.snapshots().len() as u64;
        self.sized.want(ListSnapshots { with_sizes: true }, stamp, &mut world.out);
        let sized = self.sized.answer().map_or(&[][..], Vec::as_slice);
        let snapshots = world.snapshots().iter().map(|snapshot| {
            let same =
                sized.iter().find(|other| other.name == snapshot.name && other.at == snapshot.at);
            Snapshot { bytes: same.and_then(|same| same.bytes), ..snapshot.clone() }
        });
        let snapshots: Vec<Snapshot> = snapshots.collect();
        if snapshots != self.listed {
            self.relist(snapshots, world);
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        self.sized.accept(reply, world.now());
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let selected = self.selected();
        let (list, detail) = area.cut_bottom(selected.map_or(0, |_| DETAIL_ROWS));
        let inside = canvas.pane(list, 0, true, &Tone::Strong.on("Snapshots"), &self.list.tally());
        if !world.knows_snapshots() {
            return canvas.message(inside, &[Tone::Dim.on("loading…")]);
        }
        if self.listed.is_empty() {
            let mut lines = vec![
                Line::from("A snapshot keeps one moment readable for as long as you like."),
                Line::from("It copies nothing, and holds only the versions that it can see."),
                Line::default(),
            ];
            if world.forbids(Needs::Writing).is_none() {
                lines.push(Line::from("  ") + world.key(Command::Snapshot) + "  make the first");
            }
            return canvas.message(inside, &lines);
        }
        self.list.view_with(canvas, inside, 0, true, |name, row| {
            if let Some(snapshot) = self.listed.iter().find(|snapshot| snapshot.name == *name) {
                row[0] = signs(snapshot.at.epoch, world);
            }
        });
        if let Some(snapshot) = selected {
            let inside = canvas.frame(
                detail,
                Tone::Border,
                &Tone::Strong.on(&snapshot.name),
                &Line::default(),
            );
            canvas.entries(inside, &details(snapshot, world));
        }
    }
}
