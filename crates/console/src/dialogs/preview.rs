//! What an import, a revert or a restore would do, shown before it does it. Keys can be left out.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use asof_commands::grammar::{Import, Restore, Revert};
use asof_commands::plan::{Counts, Plan};
use asof_commands::{Progress, Result, Session, text, time};
use bytes::Bytes;

use super::Prompt;
use super::changes::{Change, Changes, tally};
use crate::job::{Work, progress};
use crate::keymap::{Command, Needs};
use crate::model::Intent;
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::part::Part;
use crate::remote::{Aside, Question, Remote, Reply, explain};
use crate::screens::Screen;
use crate::text::{Line, Tone};
use crate::widgets::MOVES;
use crate::world::World;

#[derive(Clone)]
pub(crate) enum Planning {
    Import(Import),
    Revert(Revert),
    Restore(Restore),
}

#[derive(Clone)]
pub(crate) struct MakePlan(String, Planning);

/// A plan, and what there is to show of it.
pub(crate) struct Planned {
    pub plan: Arc<Mutex<Option<Plan>>>,
    pub changes: Vec<Change>,
    pub counts: Counts,
    pub spared: Vec<Bytes>,
    pub atomic: bool,
}

impl Question for MakePlan {
    type Answer = Planned;

    async fn ask(self, session: Session) -> Result<Planned> {
        let session = Session { cache: self.0, ..session };
        let plan = match &self.1 {
            Planning::Import(import) => Plan::import(&session, import).await?,
            Planning::Revert(revert) => Plan::revert(&session, revert).await?,
            Planning::Restore(restore) => Plan::restore(&session, restore).await?,
        };
        let rows = plan.preview().iter();
        Ok(Planned {
            changes: rows
                .map(|row| Change::new(&row.position, row.before.as_deref(), row.after.as_deref()))
                .collect(),
            counts: plan.counts(),
            spared: plan.spared().iter().take(20).cloned().collect(),
            atomic: plan.is_atomic(),
            plan: Arc::new(Mutex::new(Some(plan))),
        })
    }
}

#[derive(Default)]
pub(crate) struct Preview {
    cache: String,
    title: String,
    is_import: bool,
    remote: Remote<MakePlan>,
    progress: Option<Progress>,
    notes: Vec<Line>,
    planned: Option<Result<Planned>>,
    changes: Changes,
    excluded: BTreeSet<Bytes>,
}

impl Preview {
    pub(crate) fn open(cache: String, planning: Planning, world: &mut World) {
        let title = match &planning {
            Planning::Import(import) => {
                format!("Import {}", import.source.rsplit('/').next().unwrap_or(""))
            }
            Planning::Revert(Revert { from, to: None, .. }) => {
                format!("Revert epoch {}", time::moment(from))
            }
            Planning::Revert(Revert { from, to: Some(to), .. }) => {
                format!("Revert {} → {}", world.spell(from), world.spell(to))
            }
            Planning::Restore(restore) => format!("Restore to {}", world.spell(&restore.at)),
        };
        let is_import = matches!(planning, Planning::Import(_));
        let mut preview = Self { cache: cache.clone(), title, is_import, ..Self::default() };
        preview.remote.ask(MakePlan(cache, planning), &mut world.out);
        world.open(preview);
    }

    fn plan(&self) -> Option<&Planned> {
        self.planned.as_ref()?.as_ref().ok()
    }

    /// What is added, changed and removed, less what is unticked.
    fn counts(&self) -> [u64; 3] {
        let Counts { added, changed, removed, .. } =
            self.plan().map(|plan| plan.counts).unwrap_or_default();
        let mut counts = [added, changed, removed];
        for change in
            self.changes.all.iter().filter(|change| self.excluded.contains(&change.position.key))
        {
            counts[change.kind()] = counts[change.kind()].saturating_sub(1);
        }
        counts
    }

    fn can_apply(&self, world: &World) -> bool {
        self.counts() != [0; 3] && world.forbids(Needs::Writing).is_none()
    }

    fn toggle(&mut self, keys: BTreeSet<Bytes>) {
        let all_out = keys.is_subset(&self.excluded);
        self.excluded = if all_out { &self.excluded - &keys } else { &self.excluded | &keys };
    }

    fn toggle_selected(&mut self) {
        self.toggle(
            self.changes.selected().iter().map(|change| change.position.key.clone()).collect(),
        );
    }

    fn apply(&mut self, world: &mut World) {
        let Some(planned) = self.plan() else { return };
        let (cache, excluded) = (self.cache.clone(), self.excluded.iter().cloned().collect());
        world.start(Work::Apply { cache: cache.clone(), plan: planned.plan.clone(), excluded });
        world.intents.push(Intent::CloseAll);
        world.go_to(None);
        world.travel.marks.clear();
        world.use_cache(cache);
        if self.is_import {
            world.intents.push(Intent::Show(Screen::Keys));
        }
    }

    fn figures(&self, world: &World) -> Line {
        let Some(planned) = self.plan() else { return Line::default() };
        let unchanged = Some(planned.counts.unchanged).filter(|count| *count > 0);
        let unchanged =
            unchanged.map(|count| Tone::Dim.on(format!(", {} unchanged", text::count(count))));
        let ask = world.key(Command::Yes)
            + format!(" writes {}", text::counted(self.counts().iter().sum(), "key"));
        let ask = if self.can_apply(world) { ask } else { Line::default() };
        Line::join([tally(self.counts()) + unchanged.unwrap_or_default(), ask], " ─ ")
    }

    /// What to know besides the counts.
    fn remarks(&self, planned: &Planned) -> Vec<Line> {
        let mut remarks = Vec::new();
        let Counts { added, changed, removed, skipped, .. } = planned.counts;
        if !planned.spared.is_empty() {
            let keys = planned.spared.iter().map(|key| Line::from(text::excerpt(key, 24)));
            let words = format!("{} left alone, as written since: ", text::count(skipped));
            remarks.push(Tone::Warning.on(words) + Line::join(keys, ", "));
        }
        if added + changed + removed > self.changes.all.len() as u64 {
            let listed = text::count(self.changes.all.len() as u64);
            remarks.push(
                Tone::Warning
                    .on(format!("Only the first {listed} are listed; the rest are written too.")),
            );
        }
        if !planned.atomic {
            remarks.push(
                Tone::Warning
                    .on("Too large for one batch, so not atomic. If cut short, run it again."),
            );
        }
        [remarks, self.notes.clone()].concat()
    }
}

impl Part for Preview {
    fn offers(&self, world: &World) -> Vec<Command> {
        use Command::*;
        let mut offers: Vec<_> =
            self.can_apply(world).then_some(Yes).into_iter().chain([Back, No]).collect();
        if !self.changes.all.is_empty() {
            offers.extend([Tick, TickAll, Filter, Sort, Reverse].into_iter().chain(MOVES));
        }
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Yes => Some("apply"),
            Command::Back if !self.changes.all.is_empty() => Some("cancel"),
            Command::No => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let Changes { all, list } = &mut self.changes;
        match command {
            Command::Yes => self.apply(world),
            Command::Back if !list.filter().is_empty() => self.filter(""),
            Command::Back | Command::No => world.close(),
            Command::Filter => world.open(Prompt::filter(list.filter())),
            Command::TickAll => {
                let shown = list.shown().map(|index| all[*index].position.key.clone()).collect();
                self.toggle(shown);
            }
            Command::Tick => {
                self.toggle_selected();
                self.command(Command::Down, world);
            }
            _ => _ = list.apply(command, Changes::page(world.body())),
        }
    }

    fn click(&mut self, spot: Spot, _: &mut World) {
        if self.changes.list.click(spot) {
            self.toggle_selected();
        }
    }

    fn filter(&mut self, text: &str) {
        self.changes.list.set_filter(text);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        match self.remote.aside(reply) {
            Some(Aside::Progress(progress)) => self.progress = Some(progress),
            Some(Aside::Lines(lines)) => self.notes.extend(lines),
            Some(Aside::Confirm(..)) | None => {}
        }
        if let Some(mut planned) = self.remote.finish(reply, world.now()) {
            if let Ok(planned) = &mut planned {
                self.changes.set(std::mem::take(&mut planned.changes), true);
            }
            self.planned = Some(planned);
        }
    }

    fn close(&mut self, world: &mut World) {
        self.remote.cancel(&mut world.out);
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let title = Tone::WarningBadge.on(" PREVIEW ")
            + Tone::Strong.on_start_of(format!(" {}", self.title));
        let note = match self.changes.list.filter() {
            "" => Tone::Dim.on(format!("in {}", self.cache)),
            _ => self.changes.list.tally(),
        };
        let inside =
            self.changes.frame(canvas, area, Tone::Warning, [title, note, self.figures(world)]);
        let remarks = match &self.planned {
            None => return canvas.message(inside, &[progress(self.progress)]),
            Some(Err(failure)) => {
                return canvas.message(inside, &[Tone::Bad.on("✗ ") + explain(failure)]);
            }
            Some(Ok(planned)) => self.remarks(planned),
        };
        if self.changes.all.is_empty() {
            return canvas
                .message(inside, &[vec![Line::from("Nothing would change.")], remarks].concat());
        }
        let (notes, list) = inside.cut_top(cells(remarks.len()).min(inside.height / 3));
        canvas.lines(notes, &remarks);
        self.changes.list.view_with(canvas, list, 0, true, |index, row| {
            let left_out = self.excluded.contains(&self.changes.all[*index].position.key);
            row[0] = Line::from(if left_out { "[ ] " } else { "[x] " }) + row[0].clone();
            if left_out {
                row.iter_mut().for_each(|cell| *cell = Tone::Dim.on(cell.plain()));
            }
        });
    }
}
