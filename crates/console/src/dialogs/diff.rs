//! What differs between two moments, or what changed in the one epoch in view. From here it can
//! be undone.

use asof_client::{Client, Difference, Epoch, Error, Moment, Page, Pages, Position, Scan, Version};
use asof_commands::grammar::{KeyFilter, Prefix, Restore, Revert};
use asof_commands::plan::is_revertible;
use asof_commands::{Result, Session, text, time};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::changes::{Change, Changes, tally};
use super::{Planning, Preview, Prompt};
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, Spot};
use crate::part::Part;
use crate::remote::{Question, Remote, Reply};
use crate::text::{Line, Tone};
use crate::widgets::{LIST, MOVES};
use crate::world::World;

/// A long diff is read a portion at a time, of at most so many keys and bytes.
const PORTION: (usize, usize) = (2_000, 8 << 20);

#[derive(Clone, PartialEq)]
pub(crate) struct ReadDiff {
    cache: String,
    pub diff: asof_client::Diff,
    keys: KeyFilter,
}

pub(crate) struct Portion {
    pub sides: (Epoch, Epoch),
    pub changes: Vec<Change>,
    pub more: bool,
}

impl Question for ReadDiff {
    type Answer = Portion;

    async fn ask(self, Session { client, .. }: Session) -> Result<Portion> {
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
                if changes.len() >= PORTION.0 || bytes >= PORTION.1 {
                    return Ok(Portion { sides: (from, to), changes, more: true });
                }
                let change = Change::of(&row);
                bytes += change.size();
                changes.push(change);
            }
        }
        Ok(Portion { sides: (from, to), changes, more: false })
    }
}

async fn epoch_of(client: &Client, moment: &Moment) -> Result<Epoch> {
    Ok(if let Moment::Epoch(epoch) = moment {
        *epoch
    } else {
        client.resolve(moment.clone()).await?.epoch
    })
}

/// The changes of a cache's oldest epoch, which has none before it to compare with. A first version
/// was added; what any other replaced is gone, and then `too_old` stands.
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
    /// Without sides of its own, it follows the moment in view.
    follows: bool,
    sides: (Moment, Moment),
    prefix: Bytes,
    filter: String,
    /// Where each portion but the first starts, up to the one that shows.
    starts: Vec<Position>,
    remote: Remote<ReadDiff>,
    /// The epochs of what shows, and whether another portion follows.
    shown: Option<((Epoch, Epoch), bool)>,
    changes: Changes,
}

impl Diff {
    pub(crate) fn of(from: Moment, to: Moment, prefix: Bytes) -> Self {
        Self { sides: (from, to), prefix, ..Self::default() }
    }

    /// From the earlier of two epochs to the later.
    pub(crate) fn between(a: Epoch, b: Epoch) -> Self {
        Self::of(Moment::Epoch(a.min(b)), Moment::Epoch(a.max(b)), Bytes::new())
    }

    pub(crate) fn of_the_epoch_in_view() -> Self {
        Self { follows: true, ..Self::default() }
    }

    fn undo(&self, command: Command, world: &mut World) {
        let Some(((a, b), _)) = self.shown else { return };
        let prefix = Prefix { bytes: self.prefix.clone() };
        let keys = KeyFilter::containing(&self.filter);
        let planning = match command {
            Command::Revert if self.follows => {
                Planning::Revert(Revert { from: Moment::Epoch(b), keys, ..Revert::default() })
            }
            Command::Revert => {
                let (from, to) = (Moment::Epoch(a.min(b)), Some(Moment::Epoch(a.max(b))));
                Planning::Revert(Revert { from, to, prefix, keys, ..Revert::default() })
            }
            _ => Planning::Restore(Restore {
                at: Moment::Epoch(a),
                prefix,
                keys,
                ..Restore::default()
            }),
        };
        Preview::open(world.cache.clone(), planning, world);
    }

    fn title(&self, world: &World) -> Line {
        let words = match self.follows {
            true => format!("Changes in epoch {}", time::moment(&self.sides.1)),
            false => {
                format!("Diff {} → {}", world.spell(&self.sides.0), world.spell(&self.sides.1))
            }
        };
        Tone::Strong.on(words) + Line::filter(&self.filter)
    }

    fn figures(&self) -> Line {
        let Some((_, more)) = self.shown else { return Line::default() };
        let count =
            |kind| self.changes.all.iter().filter(|change| change.kind() == kind).count() as u64;
        let portion = match (self.starts.len() + 1, more) {
            (1, false) => String::new(),
            (number, true) => format!(" in part {number}; more follow below"),
            (number, false) => format!(" in part {number}, the last"),
        };
        tally([0, 1, 2].map(count)) + Tone::Warning.on(portion)
    }
}

impl Part for Diff {
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::{Back, Earlier, EarlierSpike, Later, LaterSpike, Quit};
        let mut offers = Vec::new();
        if !self.changes.all.is_empty() && self.remote.is_current() {
            offers.extend([Command::Revert, Command::Restore]);
        }
        offers.extend([Earlier, Later].into_iter().filter(|_| self.follows));
        offers.extend([Back, Quit].into_iter().chain(LIST).chain(MOVES));
        offers.extend([EarlierSpike, LaterSpike].into_iter().filter(|_| self.follows));
        offers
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

    fn command(&mut self, command: Command, world: &mut World) {
        let (list, current) = (&mut self.changes.list, self.remote.is_current());
        let more = current && self.shown.is_some_and(|(_, more)| more);
        match command {
            Command::Back if !self.filter.is_empty() => self.filter(""),
            Command::Back | Command::Quit => world.close(),
            Command::Filter => world.open(Prompt::filter(&self.filter)),

            Command::Revert | Command::Restore => self.undo(command, world),
            Command::Down | Command::PageDown if list.is_at_end() && more => {
                self.starts.extend(self.changes.all.last().map(|last| last.position.clone()));
            }
            Command::Up | Command::PageUp if list.is_at_start() && current => {
                drop(self.starts.pop())
            }
            _ if list.command(command, Changes::page(world.body()), world) => {}
            _ => world.travel(command),
        }
    }

    fn click(&mut self, spot: Spot, _: &mut World) {
        self.changes.list.click(spot);
    }

    fn filter(&mut self, text: &str) {
        (self.filter, self.starts) = (text.into(), Vec::new());
    }

    fn sync(&mut self, world: &mut World) {
        if self.follows
            && let Some(past) =
                world.travel.past.filter(|past| self.sides.1 != Moment::Epoch(past.epoch))
        {
            self.sides = (Moment::Epoch(past.epoch.previous()), Moment::Epoch(past.epoch));
            self.starts.clear();
        }
        let ((from, to), prefix) = (self.sides.clone(), self.prefix.clone());
        let diff = asof_client::Diff {
            from,
            to,
            prefix,
            after: self.starts.last().cloned(),
            by_version: self.follows,
        };
        let read = ReadDiff {
            cache: world.cache.clone(),
            diff,
            keys: KeyFilter::containing(&self.filter),
        };
        self.remote.want(read, 0, &mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if !self.remote.accept(reply, world.now()) {
            return;
        }
        let failed = self.remote.failure().is_some();
        let portion = self.remote.answer_mut().filter(|_| !failed);
        self.shown = portion.as_ref().map(|portion| (portion.sides, portion.more));
        self.changes.set(
            portion.map(|portion| std::mem::take(&mut portion.changes)).unwrap_or_default(),
            false,
        );
        self.changes.list.apply(Command::First, 1);
        // `now` must mean the same epoch for the next portion, and for a revert.
        if let Some(((from, to), _)) = self.shown {
            self.sides = (Moment::Epoch(from), Moment::Epoch(to));
        }
    }

    fn close(&mut self, world: &mut World) {
        self.remote.cancel(&mut world.out);
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let event = world.travel.event.as_ref().filter(|_| self.follows);
        let note = Tone::Dim.on(text::excerpt(event.unwrap_or(&world.cache).as_bytes(), 48));
        let inside = self.changes.frame(
            canvas,
            area,
            Tone::Accent,
            [self.title(world), note, self.figures()],
        );
        let words = match (self.remote.failure(), self.shown) {
            (Some(failure), _) => Line::failure(failure),
            (None, None) => Tone::Dim.on("comparing…"),
            (None, Some(_)) if self.changes.all.is_empty() => {
                format!("Nothing differs in {}.", world.cache).into()
            }
            (None, Some(_)) => return self.changes.list.view(canvas, inside, 0, true),
        };
        canvas.message(inside, &[words]);
    }
}
