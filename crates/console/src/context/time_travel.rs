//! Tracks the moment that the whole console shows, and moves it through time.

use asof_client::{Closed, Direction, Epoch, Moment, WallTime};

use super::seek::{ResolveSeek, Seek};
use super::{Context, Intent};
use crate::keymap::Command;
use crate::request::{RemoteData, Reply, explain};
use crate::text::{StyledLine, Tone};

#[derive(Default)]
pub(crate) struct TimeTravel {
    /// The moment in view, unless that is the present.
    pub past: Option<Closed>,
    /// The audit log's action for that epoch.
    pub event: Option<String>,
    /// The epoch that the display was paused at, and when.
    pub paused: Option<(Closed, WallTime)>,
    /// Up to two moments, the earlier first.
    pub marks: Vec<Closed>,
    seek_request: RemoteData<ResolveSeek>,
    /// The destination of the pending seek, and whether to list its changes on arrival.
    seeking: Option<(Seek, bool)>,
}

impl TimeTravel {
    pub(crate) fn is_live(&self) -> bool {
        self.past.is_none() && self.paused.is_none()
    }

    /// Each mark's epoch and letter.
    pub(crate) fn labelled_marks(&self) -> impl Iterator<Item = (Epoch, &'static str)> {
        self.marks.iter().map(|mark| mark.epoch).zip(["A", "B"])
    }
}

impl Context {
    /// The moment to read at.
    pub(crate) fn moment(&self) -> Moment {
        let fixed = self.travel.past.or(self.travel.paused.map(|(at, _)| at));
        fixed.map_or(Moment::ReadTime, |at| Moment::Epoch(at.epoch))
    }

    pub(crate) fn in_view(&self) -> Option<Closed> {
        self.travel.past.or(self.cluster.present())
    }

    pub(crate) fn seek(&mut self, seek: Seek) {
        self.travel.seeking = Some((seek.clone(), false));
        self.travel
            .seek_request
            .send_once(ResolveSeek { cache: self.cache.clone(), seek }, &mut self.out);
    }

    pub(crate) fn go_to(&mut self, past: Option<Closed>) {
        self.travel.seek_request.cancel(&mut self.out);
        (self.travel.past, self.travel.event, self.travel.seeking) = (past, None, None);
    }

    /// Marks a moment or unmarks it. A third mark starts a new pair.
    pub(crate) fn mark(&mut self, at: Closed) {
        let marks = &mut self.travel.marks;
        if marks.contains(&at) {
            marks.retain(|mark| *mark != at);
            return self.notify("Unmarked.");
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
        let marked = format!("Marked {}. ", self.cluster.name_of(at.epoch));
        self.notify(StyledLine::from(marked) + self.key(Command::Diff) + next);
    }

    /// Runs a time-travel command.
    pub(crate) fn time_command(&mut self, command: Command) {
        let Some(here) = self.in_view() else { return };
        match command {
            Command::Earlier => self.step(Direction::Earlier, here),
            Command::Later if self.travel.past.is_some() => self.step(Direction::Later, here),
            Command::Later => self.notify("This is the present."),
            Command::EarlierSpike | Command::LaterSpike => self.jump_to_spike(command),
            Command::Live => self.go_to(None),
            Command::Mark => self.mark(here),
            Command::Changes if self.travel.past.is_some() => {
                self.intents.push(Intent::ShowChanges)
            }
            Command::Changes => {
                self.step(Direction::Earlier, here);
                if let Some((_, list)) = &mut self.travel.seeking {
                    *list = true;
                }
            }
            Command::Pause => {
                let pause = self.cluster.present().filter(|_| self.travel.paused.is_none());
                self.travel.paused = pause.map(|at| (at, self.now()));
            }
            _ => {}
        }
    }

    /// Steps add up while a seek is pending, so that no key press is lost on a slow network.
    fn step(&mut self, direction: Direction, here: Closed) {
        self.seek(match self.travel.seeking {
            Some((Seek::Steps(from, same, steps), _)) if same == direction => {
                Seek::Steps(from, direction, steps + 1)
            }
            // The known read-time may be out of date, so start after every possible epoch.
            _ if self.travel.is_live() => Seek::Steps(Epoch(u64::MAX), direction, 1),
            _ if self.travel.past.is_none() => Seek::Steps(here.epoch.next(), direction, 1),
            _ => Seek::Steps(here.epoch, direction, 1),
        });
    }

    fn jump_to_spike(&mut self, command: Command) {
        let here = self.travel.past.map_or(Epoch(u64::MAX), |past| past.epoch);
        let spike = match command {
            Command::EarlierSpike => self.cluster.spikes().rfind(|spike| spike.last.epoch < here),
            _ => self.cluster.spikes().find(|spike| spike.first > here),
        };
        match spike.copied() {
            Some(spike) => self.seek(Seek::Busiest(spike)),
            None => self.notify("There are no more spikes that way."),
        }
    }

    pub(super) fn finish_seek(&mut self, reply: &mut Reply) {
        let Some(outcome) = self.travel.seek_request.finish(reply, self.out.now) else { return };
        let Some((seek, list)) = self.travel.seeking.take() else { return };
        match (outcome, seek) {
            (Err(failure), _) => self.show_error(explain(&failure)),
            (Ok(None), Seek::Steps(_, Direction::Later, _)) => self.go_to(None),
            (Ok(None), _) => self.notify(
                StyledLine::from("The kept history of ")
                    + Tone::Strong.on(&self.cache)
                    + " has no earlier change.",
            ),
            (Ok(Some((at, event))), _) => {
                (self.travel.past, self.travel.event) = (Some(at), event);
                if list {
                    self.intents.push(Intent::ShowChanges);
                }
            }
        }
    }
}
