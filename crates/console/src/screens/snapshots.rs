//! The Snapshots screen: lists each snapshot and the memory that it holds.

use asof_client::{Epoch, Moment, Snapshot};
use asof_commands::{text, time};
use bytes::Bytes;

use crate::cluster_state::ListSnapshots;
use crate::context::{Component, Context, Intent, Screen};
use crate::dialogs::{Diff, forms};
use crate::keymap::{Command, Needs};
use crate::paint::{Canvas, ClickTarget, Column, Rect, RectExt, page};
use crate::request::{RemoteData, Reply};
use crate::text::{StyledLine, Tone};
use crate::values::Entry;
use crate::widgets::{Cell, List, loading};

const DETAIL_ROWS: u16 = 7;

#[derive(Default)]
pub(super) struct Snapshots {
    list: List<String>,
    /// Measuring sizes scans the histories, so this is refreshed rarely.
    sized: RemoteData<ListSnapshots>,
    /// The snapshots that `list` was built from.
    listed: Vec<Snapshot>,
}

impl Snapshots {
    fn selected(&self) -> Option<&Snapshot> {
        self.listed.iter().find(|snapshot| Some(&snapshot.name) == self.list.selected())
    }

    fn relist(&mut self, snapshots: Vec<Snapshot>, context: &Context) {
        let columns = vec![
            Column::text("").min_width(2),
            Column::elastic("snapshot"),
            Column::number("epoch"),
            Column::text("moment"),
            Column::number("memory"),
            Column::text("expires"),
            Column::elastic("caches"),
        ];
        let rows = snapshots.iter().rev().map(|snapshot| {
            let when = |time| Cell::sorted_as(context.format_time(time), time.0 as f64);
            let cells = vec![
                Cell::sorted_as("", snapshot.at.epoch.0 as f64),
                Tone::Strong.on(&snapshot.name).into(),
                snapshot.at.epoch.to_string().into(),
                when(snapshot.at.closed_at),
                snapshot.bytes.map_or_else(|| Tone::Dim.on("…").into(), Cell::size),
                snapshot.expires_at.map_or_else(|| Tone::Dim.on("never").into(), when),
                Tone::Dim.on_excerpt(snapshot.caches.join(", ")).into(),
            ];
            (snapshot.name.clone(), cells)
        });
        self.list.set(columns, rows.collect());
        self.listed = snapshots;
    }

    fn act(snapshot: &Snapshot, command: Command, context: &mut Context) {
        let name = snapshot.name.as_str();
        let reads_the_cache = [Command::Open, Command::Diff, Command::Restore].contains(&command);
        if reads_the_cache && !snapshot.caches.contains(&context.cache) {
            let words = format!("{name} does not cover the cache {}. ", context.cache);
            return context.show_error(
                StyledLine::from(words) + context.key(Command::Cache) + " chooses another.",
            );
        }
        match command {
            Command::Open => {
                context.go_to(Some(snapshot.at));
                context.intents.push(Intent::Show(Screen::Keys));
            }
            Command::Mark => context.mark(snapshot.at),
            Command::Diff => match *context.travel.marks.as_slice() {
                [mark] if mark != snapshot.at => {
                    context.open(Diff::between(mark.epoch, snapshot.at.epoch))
                }
                _ => context.open(Diff::of(
                    Moment::Epoch(snapshot.at.epoch),
                    Moment::ReadTime,
                    Bytes::new(),
                )),
            },
            Command::Restore => context.run(&["restore", name]),
            Command::Delete => context.run(&["snapshot", "drop", name]),
            Command::Verify => context.run(&["snapshot", "verify", name]),

            _ => {}
        }
    }
}

fn details(snapshot: &Snapshot, context: &Context) -> Vec<Entry> {
    let ago =
        |time| format!("{}, {} ago", time::local(time), time::roughly(context.now().since(time)));
    let cost = snapshot.bytes.map_or_else(
        || "being measured".into(),
        |bytes| format!("{} in replaced versions that it can see", text::size(bytes)),
    );
    let marks = context.travel.labelled_marks().map(|(mark, letter)| {
        Tone::WarningBadge.on(letter) + format!(" {}", context.cluster.name_of(mark))
    });
    let marks = match context.travel.marks.len() {
        0 => {
            context.key(Command::Mark)
                + " marks two moments, "
                + context.key(Command::Diff)
                + " compares them, or this with now"
        }
        _ => {
            StyledLine::join(marks, "  ")
                + "   "
                + context.key(Command::Diff)
                + " compares, and can revert"
        }
    };
    let why = snapshot
        .message
        .as_ref()
        .map(|message| Tone::Plain.on(": ") + Tone::Accent.on_excerpt(message));
    vec![
        Entry::new(
            "shows",
            format!("epoch {}, closed {}", snapshot.at.epoch, ago(snapshot.at.closed_at)),
        ),
        Entry::new("made", StyledLine::from(ago(snapshot.created)) + why.unwrap_or_default()),
        Entry::new("memory", cost),
        Entry::new("covers", Tone::Plain.on_excerpt(snapshot.caches.join(", "))),
        Entry::new("marks", marks),
    ]
}

fn signs(epoch: Epoch, context: &Context) -> StyledLine {
    let mark = context.travel.labelled_marks().find(|(mark, _)| *mark == epoch);
    let in_view = context.travel.past.is_some_and(|past| past.epoch == epoch);
    mark.map_or_else(|| " ".into(), |(_, letter)| Tone::WarningBadge.on(letter))
        + Tone::Past.on(if in_view { "▲" } else { "" })
}

impl Component for Snapshots {
    fn commands(&self, context: &Context) -> Vec<Command> {
        use Command::*;
        let mut commands = vec![self::Command::Snapshot];
        if self.selected().is_some() {
            commands.extend([Open, Mark]);
            commands.extend((context.travel.marks.len() < 2).then_some(Diff));
            commands.extend([Delete, Verify]);
        }
        commands.extend([Command::Backup, Save, Load]);
        commands.extend(self.selected().map(|_| Restore));
        commands.extend(self.list.commands());
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Snapshot => Some("new"),
            Command::Open => Some("view"),
            Command::Delete => Some("drop"),
            _ => None,
        }
    }

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match command {
            Command::Open => "view the keys as of this snapshot",
            Command::Mark => "mark this snapshot as A or B, or unmark it",
            Command::Diff => "compare it with the mark, or with now",
            Command::Delete => "drop this snapshot, after asking",
            Command::Restore => "make the present equal to this snapshot",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        match command {
            Command::Snapshot => context.open(forms::snapshot(context)),
            Command::Save => {
                let name = self.selected().map(|snapshot| snapshot.name.as_str());
                context.open(forms::save(name, context));
            }
            Command::Backup => context.open(forms::backup()),
            Command::Load => context.open(forms::load()),
            _ if self.list.execute(
                command,
                page(context.body().height.saturating_sub(DETAIL_ROWS)),
                context,
            ) => {}
            _ => {
                if let Some(snapshot) = self.selected() {
                    Self::act(snapshot, command, context);
                }
            }
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        if self.list.click(target) {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn sync(&mut self, context: &mut Context) {
        let generation =
            context.generation_every(20_000) + context.cluster.snapshots().len() as u64;
        self.sized.keep_fresh(ListSnapshots { with_sizes: true }, generation, &mut context.out);
        let sized = self.sized.response().map_or(&[][..], Vec::as_slice);
        let snapshots = context.cluster.snapshots().iter().map(|snapshot| {
            let same =
                sized.iter().find(|other| other.name == snapshot.name && other.at == snapshot.at);
            Snapshot { bytes: same.and_then(|same| same.bytes), ..snapshot.clone() }
        });
        let snapshots: Vec<Snapshot> = snapshots.collect();
        if snapshots != self.listed {
            self.relist(snapshots, context);
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.sized.accept(reply, context.now());
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let selected = self.selected();
        let (list, detail) = area.cut_bottom(selected.map_or(0, |_| DETAIL_ROWS));
        let inside =
            canvas.pane(list, 0, true, &Tone::Strong.on("Snapshots"), &self.list.counts_line());
        if !context.cluster.has_snapshot_list() {
            return canvas.message(inside, &[loading(context)]);
        }
        if self.listed.is_empty() {
            let mut lines = vec![
                StyledLine::from("A snapshot keeps one moment readable for as long as you like."),
                StyledLine::from("It copies nothing, and holds only the versions that it can see."),
                StyledLine::default(),
            ];
            if context.why_forbidden(Needs::Writing).is_none() {
                lines.push(
                    StyledLine::from("  ") + context.key(Command::Snapshot) + "  make the first",
                );
            }
            return canvas.message(inside, &lines);
        }
        self.list.view_with(canvas, inside, 0, true, |name, row| {
            if let Some(snapshot) = self.listed.iter().find(|snapshot| snapshot.name == *name) {
                row[0] = signs(snapshot.at.epoch, context);
            }
        });
        if let Some(snapshot) = selected {
            let inside = canvas.frame(
                detail,
                Tone::Border,
                &Tone::Strong.on(&snapshot.name),
                &StyledLine::default(),
            );
            canvas.entries(inside, &details(snapshot, context));
        }
    }
}
