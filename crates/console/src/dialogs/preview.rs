//! Previews an import, a revert or a restore, lets the user leave keys out, and then applies it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use asof_commands::grammar::{Import, Restore, Revert};
use asof_commands::plan::{Counts, Plan};
use asof_commands::{Progress, Result, Session, text, time};
use bytes::Bytes;

use super::changes::{Change, Changes, counts_line};
use super::column_picker::ColumnPicker;
use crate::context::{Component, Context, Intent, Screen};
use crate::job::{Task, progress};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells};
use crate::request::{RemoteData, Reply, Request, RequestEvent, explain};
use crate::text::{StyledLine, Tone};

#[derive(Clone)]
pub(crate) enum PlanKind {
    Import(Import),
    Revert(Revert),
    Restore(Restore),
}

#[derive(Clone)]
pub(crate) struct MakePlan(String, PlanKind);

/// A plan, and the parts of it that the preview shows.
pub(crate) struct PlanPreview {
    pub plan: Arc<Mutex<Option<Plan>>>,
    pub changes: Vec<Change>,
    pub counts: Counts,
    pub spared: Vec<Bytes>,
}

impl Request for MakePlan {
    type Response = PlanPreview;

    async fn send(self, session: Session) -> Result<PlanPreview> {
        let session = Session { cache: self.0, ..session };
        let plan = match &self.1 {
            PlanKind::Import(import) => Plan::import(&session, import).await?,
            PlanKind::Revert(revert) => Plan::revert(&session, revert).await?,
            PlanKind::Restore(restore) => Plan::restore(&session, restore).await?,
        };
        let rows = plan.preview().iter();
        Ok(PlanPreview {
            changes: rows
                .map(|row| Change::new(&row.position, row.before.as_deref(), row.after.as_deref()))
                .collect(),
            counts: plan.counts(),
            spared: plan.spared().iter().take(20).cloned().collect(),
            plan: Arc::new(Mutex::new(Some(plan))),
        })
    }
}

#[derive(Default)]
pub(crate) struct Preview {
    cache: String,
    title: String,
    dry_run: bool,
    remote: RemoteData<MakePlan>,
    progress: Option<Progress>,
    notes: Vec<StyledLine>,
    planned: Option<PlanPreview>,
    changes: Changes,
    excluded: BTreeSet<Bytes>,
}

impl Preview {
    pub(crate) fn open(cache: String, kind: PlanKind, context: &mut Context) {
        let title = match &kind {
            PlanKind::Import(import) => {
                format!("Import {}", import.source_name())
            }
            PlanKind::Revert(Revert { changeset: Some(id), .. }) => {
                format!("Revert changeset {id}")
            }
            PlanKind::Revert(Revert { from, to, writer, .. }) => {
                let (from, cluster) = (from.clone().unwrap_or_default(), &context.cluster);
                let by = writer.by.as_ref().map(|name| format!(" by {name}")).unwrap_or_default();
                match to {
                    Some(to) => {
                        format!("Revert {} → {}{by}", cluster.describe(&from), cluster.describe(to))
                    }
                    None => format!("Revert epoch {}{by}", time::moment(&from)),
                }
            }
            PlanKind::Restore(restore) => {
                format!("Restore to {}", context.cluster.describe(&restore.at))
            }
        };

        let (PlanKind::Import(Import { dry_run, .. })
        | PlanKind::Revert(Revert { dry_run, .. })
        | PlanKind::Restore(Restore { dry_run, .. })) = kind;
        let mut preview = Self { cache: cache.clone(), title, dry_run, ..Self::default() };
        preview.remote.send_once(MakePlan(cache, kind), &mut context.out);
        context.open(preview);
    }

    /// The numbers of rows added, changed and removed, without the unticked keys.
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
        let tick_seen_at =
            list.shown().filter(|row| !self.excluded.contains(&all[**row].position.key));
        self.counts().iter().sum::<u64>().saturating_sub(tick_seen_at.count() as u64)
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

    fn apply(&mut self, context: &mut Context) {
        let Some(planned) = &self.planned else { return };
        let (cache, excluded) = (self.cache.clone(), self.excluded.iter().cloned().collect());
        context.start(Task::Apply { cache: cache.clone(), plan: planned.plan.clone(), excluded });
        context.intents.push(Intent::CloseAll);
        context.go_to(None);
        context.travel.marks.clear();
        context.use_cache(cache);
        if let Some(MakePlan(cache, PlanKind::Import(import))) = self.remote.last_request() {
            context.imports.insert(cache.clone(), import.clone());
            context.intents.push(Intent::Show(Screen::Keys));
        }
    }

    fn figures(&self, context: &Context) -> StyledLine {
        let Some(planned) = &self.planned else { return StyledLine::default() };
        let unchanged = Some(planned.counts.unchanged).filter(|count| *count > 0);
        let unchanged =
            unchanged.map(|count| Tone::Dim.on(format!(", {} unchanged", text::count(count))));
        let ask = context.key(Command::Yes)
            + match self.hidden_writes() {
                0 => format!(" writes {}", text::counted(self.counts().iter().sum(), "key")),
                hidden => format!(" shows {}", text::counted(hidden, "hidden write")),
            };
        let ask = if self.can_apply() {
            ask
        } else {
            Tone::Dim.on(if self.dry_run { "a dry run" } else { "" })
        };
        StyledLine::join([counts_line(self.counts()) + unchanged.unwrap_or_default(), ask], " ─ ")
    }

    /// The warnings and notes that go above the list.
    fn remarks(&self, planned: &PlanPreview) -> Vec<StyledLine> {
        let mut remarks = Vec::new();
        let Counts { added, changed, removed, skipped, .. } = planned.counts;
        if !planned.spared.is_empty() {
            let keys = planned.spared.iter().map(|key| StyledLine::from(text::excerpt(key, 24)));
            let words = format!("{} left alone, as written since: ", text::count(skipped));
            remarks.push(Tone::Warning.on(words) + StyledLine::join(keys, ", "));
        }
        if added + changed + removed > self.changes.all.len() as u64 {
            let listed = text::count(self.changes.all.len() as u64);
            remarks.push(
                Tone::Warning
                    .on(format!("Only the first {listed} are listed; the rest are written too.")),
            );
        }
        [remarks, self.notes.clone()].concat()
    }
}

impl Component for Preview {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::*;
        let mut commands: Vec<_> =
            self.can_apply().then_some(Yes).into_iter().chain([Back, No]).collect();
        if !self.changes.all.is_empty() {
            commands.extend([ToggleKey, ToggleAll].into_iter().chain(self.changes.list.commands()));
        }
        commands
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

    fn execute(&mut self, command: Command, context: &mut Context) {
        let hides_writes = self.hidden_writes() > 0;
        let Changes { all, list } = &mut self.changes;
        match command {
            // The filter may be a search or a selection, so show what is ticked before writing it.
            Command::Yes if hides_writes => list.set_filter(""),
            Command::Yes => self.apply(context),
            _ if list.execute(command, Changes::page(context.body()), context) => {}
            Command::ToggleAll => {
                let shown = list.shown().map(|index| all[*index].position.key.clone()).collect();
                self.toggle(shown);
            }
            Command::ToggleKey => {
                self.toggle_selected();
                self.execute(Command::Down, context);
            }
            _ => context.close(),
        }
    }

    fn click(&mut self, target: ClickTarget, _: &mut Context) {
        if self.changes.list.click(target) {
            self.toggle_selected();
        }
    }

    fn filter(&mut self, text: &str) {
        self.changes.list.set_filter(text);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        match self.remote.event(reply) {
            Some(RequestEvent::Progress(progress)) => self.progress = Some(progress),
            Some(RequestEvent::Note(note)) => self.notes.push(note),
            Some(RequestEvent::Lines(_) | RequestEvent::Confirm(..)) | None => {}
        }
        match self.remote.finish(reply, context.now()) {
            Some(Ok(mut planned)) => {
                self.changes.set(std::mem::take(&mut planned.changes), true);
                self.planned = Some(planned);
            }
            Some(Err(failure)) => match (failure.key_columns(), self.remote.last_request()) {
                (Some(columns), Some(MakePlan(cache, PlanKind::Import(import)))) => {
                    context.close();
                    context.open(ColumnPicker::new(columns, Some((cache.clone(), import.clone()))));
                }
                _ => context.fail(explain(&failure)),
            },
            None => {}
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.remote.cancel(&mut context.out);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let title = Tone::WarningBadge.on(" PREVIEW ")
            + Tone::Strong.on_excerpt(format!(" {}", self.title));
        let note = match self.changes.list.filter() {
            "" => Tone::Dim.on(format!("in {}", self.cache)),
            _ => self.changes.list.counts_line(),
        };
        let inside =
            self.changes.frame(canvas, area, Tone::Warning, [title, note, self.figures(context)]);
        let Some(planned) = &self.planned else {
            return canvas.message(inside, &[progress(self.progress)]);
        };
        let remarks = self.remarks(planned);
        if self.changes.all.is_empty() {
            return canvas.message(
                inside,
                &[vec![StyledLine::from("Nothing would change.")], remarks].concat(),
            );
        }
        let (notes, list) = inside.cut_top(cells(remarks.len()).min(inside.height / 3));
        canvas.lines(notes, &remarks);
        self.changes.list.view_with(canvas, list, 0, true, |index, row| {
            let left_out = self.excluded.contains(&self.changes.all[*index].position.key);
            row[0] = StyledLine::from(if left_out { "[ ] " } else { "[x] " }) + row[0].clone();
            if left_out {
                row.iter_mut().for_each(|cell| *cell = Tone::Dim.on(cell.plain()));
            }
        });
    }
}
