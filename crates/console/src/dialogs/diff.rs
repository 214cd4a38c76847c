//! Lists the differences between two moments, or the changes of the epoch in view, and starts a
//! revert or a restore of them.

use asof_client::{
    By, Client, Difference, Epoch, Error, Moment, Page, Pages, Position, Scan, Version,
};
use asof_commands::grammar::{KeyFilter, Prefix, Restore, Revert, Writer};
use asof_commands::plan::is_revertible;
use asof_commands::{Result, Session, text, time};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::changes::{Change, Changes, counts_line};
use super::{PlanKind, Preview, Prompt};
use crate::context::{Component, Context};
use crate::cursor::MOVE_COMMANDS;
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect};
use crate::request::{RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone};
use crate::widgets::{LIST_COMMANDS, loading};

/// The most keys and bytes in one page of a diff.
const PAGE_LIMITS: (usize, usize) = (2_000, 8 << 20);

#[derive(Clone, PartialEq)]
pub(crate) struct ReadDiff {
    cache: String,
    pub diff: asof_client::Diff,
    keys: KeyFilter,
}

pub(crate) struct DiffPage {
    pub sides: (Epoch, Epoch),
    pub changes: Vec<Change>,
    pub more: bool,
}

impl Request for ReadDiff {
    type Response = DiffPage;

    async fn send(self, Session { client, .. }: Session) -> Result<DiffPage> {
        let (from, to) =
            (epoch_of(&client, &self.diff.from).await?, epoch_of(&client, &self.diff.to).await?);
        let diff =
            asof_client::Diff { from: Moment::Epoch(from), to: Moment::Epoch(to), ..self.diff };
        // A diff by value would leave out rows that a revert changes, such as a new expiry.
        let every_write = asof_client::Diff { by_version: true, ..diff.clone() };
        let mut pages = match client.diff(&self.cache, every_write).await {
            Err(error @ Error::TooOld(_)) if diff.by_version => {
                first_epoch(&client, &self.cache, diff.clone(), error).await?
            }
            pages => pages?,
        };
        let (mut changes, mut bytes) = (Vec::new(), 0);
        while let Some(page) = pages.try_next().await? {
            for row in page.rows {
                if !self.keys.matches(&row.position.key)
                    || !(diff.by_version || is_revertible(&row))
                {
                    continue;
                }
                if changes.len() >= PAGE_LIMITS.0 || bytes >= PAGE_LIMITS.1 {
                    return Ok(DiffPage { sides: (from, to), changes, more: true });
                }
                let change = Change::of(&row);
                bytes += change.size();
                changes.push(change);
            }
        }
        Ok(DiffPage { sides: (from, to), changes, more: false })
    }
}

async fn epoch_of(client: &Client, moment: &Moment) -> Result<Epoch> {
    Ok(if let Moment::Epoch(epoch) = moment {
        *epoch
    } else {
        client.resolve(moment.clone()).await?.epoch
    })
}

/// The changes of a cache's oldest kept epoch, which has no earlier epoch to compare with. A row at
/// version 1 was added. For any other row the old value is gone, and `too_old` is returned.
async fn first_epoch(
    client: &Client,
    cache: &str,
    diff: asof_client::Diff,
    too_old: Error,
) -> Result<Pages<Difference>> {
    let pages = client
        .scan(cache, Scan { at: Some(diff.to), after: diff.after, ..Scan::default() })
        .await?;
    let pages = pages.map(move |page| {
        let Page { epoch, rows } = page?;
        let rows =
            rows.into_iter().filter(|row| row.arrived_at == epoch).map(|row| match row.version {
                Version(1) => Ok(Difference {
                    position: Position::from(&row),
                    before: None,
                    after: Some(row),
                }),
                _ => Err(too_old.clone()),
            });
        Ok(Page { epoch, rows: rows.collect::<Result<_, _>>()? })
    });
    Ok(pages.boxed())
}

#[derive(Default)]
pub(crate) struct Diff {
    /// Whether it lists the epoch in view, and so follows time travel.
    follows_view: bool,
    sides: (Moment, Moment),
    prefix: Bytes,
    by: Option<By>,
    filter: String,
    /// The position after which each page starts, from the second page to the visible one.
    page_starts: Vec<Position>,
    remote: RemoteData<ReadDiff>,
    /// The two epochs of the visible page, and whether another page follows.
    shown: Option<((Epoch, Epoch), bool)>,
    changes: Changes,
}

impl Diff {
    pub(crate) fn of(from: Moment, to: Moment, prefix: Bytes) -> Self {
        Self { sides: (from, to), prefix, ..Self::default() }
    }

    /// Narrows it to the changes of one writer or one changeset.
    pub(crate) fn by(self, by: Option<By>) -> Self {
        Self { by, ..self }
    }

    /// From the earlier of two epochs to the later.
    pub(crate) fn between(a: Epoch, b: Epoch) -> Self {
        Self::of(Moment::Epoch(a.min(b)), Moment::Epoch(a.max(b)), Bytes::new())
    }

    pub(crate) fn of_the_epoch_in_view() -> Self {
        Self { follows_view: true, ..Self::default() }
    }

    /// Compares the two marks, or the only mark with the moment in view.
    pub(crate) fn open_between_marks(context: &mut Context) {
        let Some(here) = context.in_view() else { return };
        match *context.travel.marks.as_slice() {
            [a, b] => context.open(Self::between(a.epoch, b.epoch)),
            [a] if a != here => context.open(Self::between(a.epoch, here.epoch)),
            _ => context.notify(
                StyledLine::from("Mark a moment with ")
                    + context.key(Command::Mark)
                    + ", and go to another first.",
            ),
        }
    }

    fn writer(&self) -> Option<&str> {
        let (By::Name(name) | By::Author(name)) = self.by.as_ref()? else { return None };
        Some(name)
    }

    fn undo(&self, command: Command, context: &mut Context) {
        let Some(((a, b), _)) = self.shown else { return };
        let prefix = Prefix { bytes: self.prefix.clone() };
        let keys = KeyFilter::containing(&self.filter);
        let revert = Revert { prefix: prefix.clone(), keys: keys.clone(), ..Revert::default() };
        let kind = match (command, &self.by) {
            (Command::Revert, _) if self.follows_view => {
                PlanKind::Revert(Revert { from: Some(Moment::Epoch(b)), ..revert })
            }
            (Command::Revert, Some(By::Changeset(id))) => {
                PlanKind::Revert(Revert { changeset: Some(*id), ..revert })
            }
            (Command::Revert, _) => {
                let [from, to] = [a.min(b), a.max(b)].map(|epoch| Some(Moment::Epoch(epoch)));
                let writer = Writer { by: self.writer().map(String::from) };
                PlanKind::Revert(Revert { from, to, writer, ..revert })
            }
            _ => PlanKind::Restore(Restore {
                at: Moment::Epoch(a),
                prefix,
                keys,
                ..Restore::default()
            }),
        };
        Preview::open(context.cache.clone(), kind, context);
    }

    fn title(&self, context: &Context) -> StyledLine {
        let words = match self.follows_view {
            _ if let Some(By::Changeset(id)) = self.by => format!("Changeset {id}"),
            true => format!("Changes in epoch {}", time::moment(&self.sides.1)),
            false => {
                format!(
                    "Diff {} → {}",
                    context.cluster.describe(&self.sides.0),
                    context.cluster.describe(&self.sides.1)
                )
            }
        };
        let by = self.writer().map(|name| Tone::Plain.on(" by ") + Tone::Accent.on_excerpt(name));
        Tone::Strong.on(words) + by.unwrap_or_default() + StyledLine::filter(&self.filter)
    }

    fn figures(&self) -> StyledLine {
        let Some((_, more)) = self.shown else { return StyledLine::default() };
        let count =
            |kind| self.changes.all.iter().filter(|change| change.kind() == kind).count() as u64;
        let page = match (self.page_starts.len() + 1, more) {
            (1, false) => String::new(),
            (number, true) => format!(" in part {number}; more follow below"),
            (number, false) => format!(" in part {number}, the last"),
        };
        counts_line([0, 1, 2].map(count)) + Tone::Warning.on(page)
    }
}

impl Component for Diff {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::{Back, Earlier, EarlierSpike, Later, LaterSpike, Quit};
        let mut commands = Vec::new();
        if !self.changes.all.is_empty() && self.remote.is_current() {
            commands.push(Command::Revert);
            commands.extend(self.by.is_none().then_some(Command::Restore));
        }
        commands.extend([Earlier, Later].into_iter().filter(|_| self.follows_view));
        commands.extend([Back, Quit].into_iter().chain(LIST_COMMANDS).chain(MOVE_COMMANDS));
        commands.extend([EarlierSpike, LaterSpike].into_iter().filter(|_| self.follows_view));
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Revert => Some("revert these"),
            Command::Restore if self.filter.is_empty() => Some("restore all to before"),
            Command::Restore => Some("restore matching keys"),
            Command::Quit => Some(""),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let (list, current) = (&mut self.changes.list, self.remote.is_current());
        let more = current && self.shown.is_some_and(|(_, more)| more);
        match command {
            Command::Back if !self.filter.is_empty() => self.filter(""),
            Command::Back | Command::Quit => context.close(),
            Command::Filter => context.open(Prompt::filter(&self.filter)),

            Command::Revert | Command::Restore => self.undo(command, context),
            Command::Down | Command::PageDown if list.is_at_end() && more => {
                self.page_starts.extend(self.changes.all.last().map(|last| last.position.clone()));
            }
            Command::Up | Command::PageUp if list.is_at_start() && current => {
                drop(self.page_starts.pop())
            }
            _ if list.execute(command, Changes::page(context.body()), context) => {}
            _ => context.time_command(command),
        }
    }

    fn click(&mut self, target: ClickTarget, _: &mut Context) {
        self.changes.list.click(target);
    }

    fn filter(&mut self, text: &str) {
        (self.filter, self.page_starts) = (text.into(), Vec::new());
    }

    fn sync(&mut self, context: &mut Context) {
        if self.follows_view
            && let Some(past) =
                context.travel.past.filter(|past| self.sides.1 != Moment::Epoch(past.epoch))
        {
            self.sides = (Moment::Epoch(past.epoch.previous()), Moment::Epoch(past.epoch));
            self.page_starts.clear();
        }
        let ((from, to), prefix) = (self.sides.clone(), self.prefix.clone());
        let diff = asof_client::Diff {
            from,
            to,
            prefix,
            after: self.page_starts.last().cloned(),
            by_version: self.follows_view,
            by: self.by.clone(),
            staged: None,
            onto: None,
        };
        let read = ReadDiff {
            cache: context.cache.clone(),
            diff,
            keys: KeyFilter::containing(&self.filter),
        };
        self.remote.keep_fresh(read, 0, &mut context.out);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if !self.remote.accept(reply, context.now()) {
            return;
        }
        let failed = self.remote.failure().is_some();
        let page = self.remote.response_mut().filter(|_| !failed);
        self.shown = page.as_ref().map(|page| (page.sides, page.more));
        self.changes
            .set(page.map(|page| std::mem::take(&mut page.changes)).unwrap_or_default(), false);
        self.changes.list.apply(Command::First, 1);
        // Fix the sides, so that `now` means the same epoch for the next page and for a revert.
        if let Some(((from, to), _)) = self.shown {
            self.sides = (Moment::Epoch(from), Moment::Epoch(to));
            self.remote.restate(|read| (read.diff.from, read.diff.to) = self.sides.clone());
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.remote.cancel(&mut context.out);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let event = context.travel.event.as_ref().filter(|_| self.follows_view);
        let note = Tone::Dim.on(text::excerpt(event.unwrap_or(&context.cache).as_bytes(), 48));
        let inside = self.changes.frame(
            canvas,
            area,
            Tone::Accent,
            [self.title(context), note, self.figures()],
        );
        let words = match (self.remote.failure(), self.shown) {
            (Some(failure), _) => StyledLine::failure(failure),
            (None, None) => loading(context),
            (None, Some(_)) if self.changes.all.is_empty() => {
                format!("Nothing differs in {}.", context.cache).into()
            }
            (None, Some(_)) => return self.changes.list.view(canvas, inside, 0, true),
        };
        canvas.message(inside, &[words]);
    }
}
