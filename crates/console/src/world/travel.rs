//! Time travel: which moment the whole console shows, and how it gets to another.

use std::collections::BTreeMap;

use asof_client::{Bucket, Closed, Direction, Epoch, Moment, WallTime, Watch};
use asof_commands::{Result, Session};
use futures_util::StreamExt;

use super::World;
use crate::dialogs::{Diff, Prompt};
use crate::keymap::Command;
use crate::remote::{Question, Remote, Reply, explain};
use crate::text::{Line, Tone};

/// How many writes are read to find the busiest epoch of a run.
const MOST_COUNTED: usize = 50_000;

/// Where to go.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Seek {
    To(Moment),
    /// This many epochs with a change, away from that one.
    Steps(Epoch, Direction, u32),
    /// The epoch with the most writes in a run.
    Busiest(Bucket),
}

#[derive(Clone)]
pub(crate) struct Journey {
    cache: String,
    pub seek: Seek,
}

impl Question for Journey {
    /// The moment, if there is one, and what the audit log says of it.
    type Answer = Option<(Closed, Option<String>)>;

    async fn ask(self, Session { client, .. }: Session) -> Result<Self::Answer> {
        let mut found = None;
        match self.seek {
            Seek::To(moment) => found = Some(client.resolve(moment).await?),
            Seek::Steps(mut from, direction, steps) => {
                for _ in 0..steps {
                    match client.step(&self.cache, from, direction).await? {
                        Some(next) => (from, found) = (next.epoch, Some(next)),
                        None if direction == Direction::Later => return Ok(None),
                        None => break,
                    }
                }
            }
            Seek::Busiest(run) if run.writes == 0 || run.first == run.last.epoch => {
                found = Some(run.last);
            }
            Seek::Busiest(run) => {
                // The epoch before the first run lies below the horizon.
                let before = client.resolve(Moment::Epoch(run.first.previous())).await;
                let from = Moment::Epoch(before.map_or(run.first, |before| before.epoch));
                let until = Some(run.last.epoch);
                let watch = Watch { from, until, value_limit: Some(0), ..Watch::default() };
                let mut pages = client.watch(&self.cache, watch).await?;
                let (mut writes, mut counted) = (BTreeMap::new(), 0);
                while counted < MOST_COUNTED
                    && let Some(page) = pages.next().await
                {
                    for record in page?.rows {
                        *writes.entry(record.arrived_at).or_insert(0) += 1;
                        counted += 1;
                    }
                }
                let busiest = writes.into_iter().max_by_key(|(_, writes)| *writes);
                let epoch = busiest.map_or(run.first, |(epoch, _)| epoch);
                found = Some(client.resolve(Moment::Epoch(epoch)).await?);
            }
        }
        let Some(found) = found else { return Ok(None) };
        // The log is a courtesy here, and not every token may read it.
        let log = client.audit(200).await.unwrap_or_default();
        let ours = format!(" (cache {})", self.cache);
        let mut events = log.iter().filter(|event| event.epoch == found.epoch);
        Ok(Some((
            found,
            events.find_map(|event| event.action.strip_suffix(&ours)).map(without_folders),
        )))
    }
}

/// `import /srv/feeds/prices.csv` as `import prices.csv`, since the strip has little room.
fn without_folders(action: &str) -> String {
    match (action.split_once(' '), action.rsplit_once('/')) {
        (Some((verb, _)), Some((_, file))) if !file.is_empty() => format!("{verb} {file}"),
        _ => action.into(),
    }
}

#[derive(Default)]
pub(crate) struct Travel {
    /// The moment in view, unless that is the present.
    pub past: Option<Closed>,
    /// What was done in that epoch.
    pub event: Option<String>,
    /// The epoch that the display was paused at, and when.
    pub paused: Option<(Closed, WallTime)>,
    /// Up to two moments, the earlier first.
    pub marks: Vec<Closed>,
    journey: Remote<Journey>,
    /// Where the journey under way leads, and whether to list the changes on arrival.
    seeking: Option<(Seek, bool)>,
}

impl Travel {
    pub(crate) fn is_live(&self) -> bool {
        self.past.is_none() && self.paused.is_none()
    }

    /// Each mark's epoch and letter.
    pub(crate) fn lettered(&self) -> impl Iterator<Item = (Epoch, &'static str)> {
        self.marks.iter().map(|mark| mark.epoch).zip(["A", "B"])
    }
}

impl World {
    /// The moment to read at.
    pub(crate) fn moment(&self) -> Moment {
        let fixed = self.travel.past.or(self.travel.paused.map(|(at, _)| at));
        fixed.map_or(Moment::ReadTime, |at| Moment::Epoch(at.epoch))
    }

    /// The newest moment that is known to have closed.
    pub(crate) fn present(&self) -> Option<Closed> {
        let status = self.status()?;
        Some(Closed { epoch: status.read_time, closed_at: status.read_time_closed_at })
    }

    pub(crate) fn in_view(&self) -> Option<Closed> {
        self.travel.past.or(self.present())
    }

    pub(crate) fn seek(&mut self, seek: Seek) {
        self.travel.seeking = Some((seek.clone(), false));
        self.travel.journey.ask(Journey { cache: self.cache.clone(), seek }, &mut self.out);
    }

    pub(crate) fn go_to(&mut self, past: Option<Closed>) {
        self.travel.journey.cancel(&mut self.out);
        (self.travel.past, self.travel.event, self.travel.seeking) = (past, None, None);
    }

    /// Marks a moment or unmarks it. A third mark starts a new pair.
    pub(crate) fn mark(&mut self, at: Closed) {
        let marks = &mut self.travel.marks;
        if marks.contains(&at) {
            marks.retain(|mark| *mark != at);
            return self.say("Unmarked.");
        }
        if marks.len() == 2 {
            marks.clear();
        }
        marks.push(at);
        marks.sort_by_key(|mark| mark.epoch);
        let next = match marks.len() {
            1 => " compares it with the moment in view, or mark another.",
            _ => " compares the two marks.",
        };
        let marked = format!("Marked {}. ", self.name_of(at.epoch));
        self.say(Line::from(marked) + self.key(Command::Diff) + next);
    }

    /// Carries out a command of the time keys.
    pub(crate) fn travel(&mut self, command: Command) {
        let Some(here) = self.in_view() else { return };
        match command {
            Command::Earlier => self.step(Direction::Earlier, here),
            Command::Later if self.travel.past.is_some() => self.step(Direction::Later, here),
            Command::Later => self.say("This is the present."),
            Command::EarlierSpike | Command::LaterSpike => self.leap(command),
            Command::GoTo => self.open(Prompt::command("at ")),
            Command::Live => self.go_to(None),
            Command::Mark => self.mark(here),
            Command::Changes if self.travel.past.is_some() => {
                self.open(Diff::of_the_epoch_in_view())
            }
            Command::Changes => {
                self.step(Direction::Earlier, here);
                if let Some((_, list)) = &mut self.travel.seeking {
                    *list = true;
                }
            }
            Command::Diff => self.diff_marks(here),
            Command::Pause => {
                let pause = self.present().filter(|_| self.travel.paused.is_none());
                self.travel.paused = pause.map(|at| (at, self.now()));
            }
            _ => {}
        }
    }

    fn diff_marks(&mut self, here: Closed) {
        match *self.travel.marks.as_slice() {
            [a, b] => self.open(Diff::between(a.epoch, b.epoch)),
            [a] if a != here => self.open(Diff::between(a.epoch, here.epoch)),
            _ => self.say(
                Line::from("Mark a moment with ")
                    + self.key(Command::Mark)
                    + ", and go to another first.",
            ),
        }
    }

    /// Steps pile up while one is under way, so that none is lost on a slow link.
    fn step(&mut self, direction: Direction, here: Closed) {
        self.seek(match self.travel.seeking {
            Some((Seek::Steps(from, same, steps), _)) if same == direction => {
                Seek::Steps(from, direction, steps + 1)
            }
            // Read-time has moved on since it was last heard, so start beyond any epoch it can be.
            _ if self.travel.is_live() => Seek::Steps(Epoch(u64::MAX), direction, 1),
            _ if self.travel.past.is_none() => Seek::Steps(here.epoch.next(), direction, 1),
            _ => Seek::Steps(here.epoch, direction, 1),
        });
    }

    /// A spike has several times the writes that a run of epochs usually has.
    pub(crate) fn spikes(&self) -> impl DoubleEndedIterator<Item = &Bucket> {
        let mut writes: Vec<u64> = self.buckets().iter().map(|bucket| bucket.writes).collect();
        writes.sort_unstable();
        let usual = writes.get(writes.len().saturating_sub(1) / 2).copied().unwrap_or(0);
        self.buckets().iter().filter(move |bucket| bucket.writes > usual.saturating_mul(4))
    }

    fn leap(&mut self, command: Command) {
        let here = self.travel.past.map_or(Epoch(u64::MAX), |past| past.epoch);
        let spike = match command {
            Command::EarlierSpike => self.spikes().rfind(|spike| spike.last.epoch < here),
            _ => self.spikes().find(|spike| spike.first > here),
        };
        match spike.copied() {
            Some(spike) => self.seek(Seek::Busiest(spike)),
            None => self.say("There are no more spikes that way."),
        }
    }

    pub(super) fn arrive(&mut self, reply: &mut Reply) {
        let Some(outcome) = self.travel.journey.finish(reply, self.out.now) else { return };
        let Some((seek, list)) = self.travel.seeking.take() else { return };
        match (outcome, seek) {
            (Err(failure), _) => self.complain(explain(&failure)),
            (Ok(None), Seek::Steps(_, Direction::Later, _)) => self.go_to(None),
            (Ok(None), _) => self.say(
                Line::from("The kept history of ")
                    + Tone::Strong.on(&self.cache)
                    + " has no earlier change.",
            ),
            (Ok(Some((at, event))), _) => {
                (self.travel.past, self.travel.event) = (Some(at), event);
                if list {
                    self.open(Diff::of_the_epoch_in_view());
                }
            }
        }
    }
}
