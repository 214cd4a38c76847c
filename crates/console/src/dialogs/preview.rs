//! What an import, a revert or a restore would do, shown before it does it. Keys can be left out.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use asof_commands::grammar::{Import, Restore, Revert};
use asof_commands::plan::{Counts, Plan};
use asof_commands::{Progress, Result, Session, text, time};
use bytes::Bytes;

use super::changes::{Change, Changes, tally};
use crate::job::{Work, progress};
use crate::keymap::Command;
use crate::model::Intent;
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::part::Part;
use crate::remote::{Aside, Question, Remote, Reply, explain};
use crate::screens::Screen;
use crate::text::{Line, Tone};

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
    dry_run: bool,
    remote: Remote<MakePlan>,
    progress: Option<Progress>,
    notes: Vec<Line>,
    planned: Option<Planned>,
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

        let (Planning::Import(Import { dry_run, .. })
        | Planning::Revert(Revert { dry_run, .. })
        | Planning::Restore(Restore { dry_run, .. })) = planning;
        let mut preview = Self { cache: cache.clone(), title, dry_run, ..Self::default() };
        preview.remote.ask(MakePlan(cache, planning), &mut world.out);
        world.open(preview);
    }

    /// What is added, changed and removed, less what is unticked.
    fn counts(&self) -> [u64; 3] {
        let Counts { added, changed, removed, .. } =
            self.planned.as_ref().map(|plan| plan.counts).unwrap_or_default();
        let mut counts = [added, changed, removed];
        for change in
            self.changes.all.iter().filter(|change| self.excluded.contains(&change.position.key))
        {
            counts[change.kind()] = counts[change.kind()].saturating_sub(1);
        }
        counts
    }

    fn can_apply(&self) -> bool {
        self.counts() != [0; 3] && !self.dry_run
    }

    /// How many of the writes the filter hides.
    fn hidden_writes(&self) -> u64 {
        let Changes { all, list } = &self.changes;
        if list.filter().is_empty() {
            return 0;
        }
        let ticked = list.shown().filter(|row| !self.excluded.contains(&all[**row].position.key));
        self.counts().iter().sum::<u64>().saturating_sub(ticked.count() as u64)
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
        let Some(planned) = &self.planned else { return };
        let (cache, excluded) = (self.cache.clone(), self.excluded.iter().cloned().collect());
        world.start(Work::Apply { cache: cache.clone(), plan: planned.plan.clone(), excluded });
        world.intents.push(Intent::CloseAll);
        world.go_to(None);
        world.travel.marks.clear();
        world.use_cache(cache);
        if let Some(MakePlan(cache, Planning::Import(import))) = self.remote.asked() {
            world.imports.insert(cache.clone(), import.clone());
            world.intents.push(Intent::Show(Screen::Keys));
        }
    }

    fn figures(&self, world: &World) -> Line {
        let Some(planned) = &self.planned else { return Line::default() };
        let unchanged = Some(planned.counts.unchanged).filter(|count| *count > 0);
        let unchanged =
            unchanged.map(|count| Tone::Dim.on(format!(", {} unchanged", text::count(count))));
        let ask = world.key(Command::Yes)
            + match self.hidden_writes() {
                0 => format!(" writes {}", text::counted(self.counts().iter().sum(), "key")),
                hidden => format!(" shows {}", text::counted(hidden, "hidden write")),
            };
        let ask = if self.can_apply() {
            ask
        } else {
            Tone::Dim.on(if self.dry_run { "a dry run" } else { "" })
        };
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
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::*;
        let mut offers: Vec<_> =
            self.can_apply().then_some(Yes).into_iter().chain([Back, No]).collect();
        if !self.changes.all.is_empty() {
            offers.extend([Tick, TickAll].into_iter().chain(self.changes.list.offers()));
        }
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Yes if self.hidden_writes() > 0 => Some("show all"),
            Command::Yes => Some("apply"),
            Command::Back if !self.changes.all.is_empty() => Some("cancel"),
            Command::No | Command::Copy => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let hides_writes = self.hidden_writes() > 0;
        let Changes { all, list } = &mut self.changes;
        match command {
            // The filter may be a search or a selection, so show what is ticked before writing it.
            Command::Yes if hides_writes => list.set_filter(""),
            Command::Yes => self.apply(world),
            _ if list.command(command, Changes::page(world.body()), world) => {}
            Command::TickAll => {
                let shown = list.shown().map(|index| all[*index].position.key.clone()).collect();
                self.toggle(shown);
            }
            Command::Tick => {
                self.toggle_selected();
                self.command(Command::Down, world);
            }
            _ => world.close(),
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
            Some(Aside::Note(note)) => self.notes.push(note),
            Some(Aside::Lines(_) | Aside::Confirm(..)) | None => {}
        }
        match self.remote.finish(reply, world.now()) {
            Some(Ok(mut planned)) => {
                self.changes.set(std::mem::take(&mut planned.changes), true);
                self.planned = Some(planned);
            }
            Some(Err(failure)) => world.fail(explain(&failure)),
            None => {}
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
        let Some(planned) = &self.planned else {
            return canvas.message(inside, &[progress(self.progress)]);
        };
        let remarks = self.remarks(planned);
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
