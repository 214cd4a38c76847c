//! What all screens share: the cache and the moment in view, what is known of the cluster, and
//! the way to ask for things.

mod pulse;
mod questions;
mod travel;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_client::{Bucket, Cache, Epoch, Moment, Snapshot, Status, WallTime};
use asof_commands::grammar::Import;
use asof_commands::{text, time};
use bytes::Bytes;

#[cfg(test)]
pub(crate) use self::pulse::GetStatus;
use self::pulse::Pulse;
pub(crate) use self::pulse::{Link, Sample};
use self::questions::{CatchUp, ChangedSince};
pub(crate) use self::questions::{ListCaches, ListSnapshots, Writes};
#[cfg(test)]
pub(crate) use self::travel::Journey;
pub(crate) use self::travel::Seek;
use self::travel::Travel;
use crate::chrome::Regions;
use crate::job::{Job, Work};
use crate::keymap::{Command, Keymap, Needs};
use crate::model::{Effect, Intent};
use crate::paint::Rect;
use crate::part::Part;
use crate::remote::{Outbox, Remote, Reply};
use crate::text::{Line, Tone};
use crate::{NodeSwitch, Options, Origin};

/// The most bytes that go to the clipboard. Terminals drop longer sequences in silence.
const LONGEST_COPY: usize = 70_000;

/// A few words above the strip.
pub(crate) struct Notice {
    pub lines: Vec<Line>,
    /// When it goes by itself. Any key takes it away sooner.
    pub until: Option<WallTime>,
}

pub(crate) struct World {
    pub origin: Origin,
    pub read_only: bool,
    pub switch: Option<Arc<dyn NodeSwitch>>,
    pub keymap: Keymap,
    pub size: (u16, u16),
    pub cache: String,
    pub travel: Travel,
    pub pulse: Pulse,
    /// Counts the times that the rows in view may have changed: the stamp for questions on them.
    pub revision: u64,
    /// Counts the user's own changes.
    own_changes: u64,
    pub notice: Option<Notice>,
    /// Work that goes on while the user looks elsewhere.
    pub jobs: Vec<Job>,
    /// The lines typed after `:`, oldest first.
    pub history: Vec<String>,
    /// The last import into each cache, which the next is likely to resemble.
    pub imports: BTreeMap<String, Import>,
    pub intents: Vec<Intent>,
    pub out: Outbox,
    caches: Remote<ListCaches>,
    snapshots: Remote<ListSnapshots>,
    writes: Remote<Writes>,
    changed: Remote<ChangedSince>,
    /// The read-time up to which changes have been looked for.
    checked: Epoch,
    catch_up: Remote<CatchUp>,
}

impl World {
    pub(crate) fn new(options: Options, keymap: Keymap, endpoint: String) -> Self {
        Self {
            origin: options.origin,
            read_only: options.read_only,
            switch: options.switch,
            keymap,
            size: (0, 0),
            cache: options.cache,
            travel: Travel::default(),
            pulse: Pulse::new(endpoint),
            revision: 0,
            own_changes: 0,
            notice: None,
            jobs: Vec::new(),
            history: Vec::new(),
            imports: BTreeMap::new(),
            intents: Vec::new(),
            out: Outbox::default(),
            caches: Remote::default(),
            snapshots: Remote::default(),
            writes: Remote::default(),
            changed: Remote::default(),
            checked: Epoch(0),
            catch_up: Remote::default(),
        }
    }

    pub(crate) fn now(&self) -> WallTime {
        self.out.now
    }

    /// A stamp that changes every `millis` and with the user's own changes, but not in a pause.
    pub(crate) fn every(&self, millis: i64) -> u64 {
        let now = self.travel.paused.map_or(self.now(), |(_, since)| since);
        (now.0 / millis).unsigned_abs() + self.own_changes
    }

    /// The stamp for questions about the moment in view. Only the present can change.
    pub(crate) fn stamp(&self) -> u64 {
        if self.travel.is_live() { self.revision } else { 0 }
    }

    /// Whether the user's last change has yet to become readable.
    pub(crate) fn is_catching_up(&self) -> bool {
        self.catch_up.is_pending()
    }

    /// The area between the header and the strip.
    pub(crate) fn body(&self) -> Rect {
        Regions::of(Rect::new(0, 0, self.size.0, self.size.1)).body
    }

    pub(crate) fn status(&self) -> Option<&Status> {
        self.pulse.status()
    }

    pub(crate) fn caches(&self) -> &[Cache] {
        self.caches.answer().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn cache_in_view(&self) -> Option<&Cache> {
        self.caches().iter().find(|cache| cache.name == self.cache)
    }

    pub(crate) fn is_bitemporal(&self) -> bool {
        self.cache_in_view().is_some_and(|cache| cache.settings.bitemporal)
    }

    pub(crate) fn snapshots(&self) -> &[Snapshot] {
        self.snapshots.answer().map_or(&[], Vec::as_slice)
    }

    /// Whether an empty list of snapshots means that there are none.
    pub(crate) fn knows_snapshots(&self) -> bool {
        self.snapshots.answer().is_some()
    }

    pub(crate) fn buckets(&self) -> &[Bucket] {
        self.writes.answer().map_or(&[], Vec::as_slice)
    }

    /// An epoch by the name of its snapshot, or else by its number.
    pub(crate) fn name_of(&self, epoch: Epoch) -> String {
        let snapshot = self.snapshots().iter().find(|snapshot| snapshot.at.epoch == epoch);
        snapshot.map_or_else(|| epoch.to_string(), |snapshot| snapshot.name.clone())
    }

    pub(crate) fn spell(&self, moment: &Moment) -> String {
        if let Moment::Epoch(epoch) = moment { self.name_of(*epoch) } else { time::moment(moment) }
    }

    pub(crate) fn clock(&self, time: WallTime) -> String {
        time::local_brief(time, self.now())
    }

    /// A command's key, for a sentence that mentions it.
    pub(crate) fn key(&self, command: Command) -> Line {
        Tone::Key.on(self.keymap.label(command))
    }

    /// Why something that has this need cannot be done now, if it cannot.
    pub(crate) fn forbids(&self, needs: Needs) -> Option<Line> {
        match needs {
            Needs::Nothing => None,
            _ if self.read_only => Some("This console is read-only.".into()),
            Needs::Present if self.travel.past.is_some() => Some(
                Line::from("The past cannot be edited. ")
                    + self.key(Command::Live)
                    + " returns to the present.",
            ),
            Needs::Present | Needs::Writing => None,
        }
    }

    pub(crate) fn say(&mut self, line: impl Into<Line>) {
        self.say_all(vec![line.into()]);
    }

    pub(crate) fn say_all(&mut self, lines: Vec<Line>) {
        self.notice = Some(Notice { lines, until: Some(self.now().plus(Duration::from_secs(8))) });
    }

    pub(crate) fn complain(&mut self, line: impl Into<Line>) {
        self.notice = Some(Notice { lines: vec![Line::failure(line)], until: None });
    }

    pub(crate) fn open(&mut self, dialog: impl Part + 'static) {
        self.intents.push(Intent::Open(Box::new(dialog)));
    }

    /// Closes the dialog that calls this, and has the part behind it say why.
    pub(crate) fn fail(&mut self, reason: impl Into<Line>) {
        self.intents.extend([Intent::Close, Intent::Complain(reason.into())]);
    }

    /// Closes the dialog that calls this.
    pub(crate) fn close(&mut self) {
        self.intents.push(Intent::Close);
    }

    /// Does what typing these words after `:` would.
    pub(crate) fn run(&mut self, words: &[impl AsRef<str>]) {
        self.intents.push(Intent::Run(words.iter().map(|word| word.as_ref().into()).collect()));
    }

    pub(crate) fn start(&mut self, work: Work) {
        let job = Job::start(work, self);
        self.jobs.push(job);
    }

    pub(crate) fn copy(&mut self, what: &str, content: impl Into<Bytes>) {
        let content: Bytes = content.into();
        let size = text::size(content.len() as u64);
        if content.len() > LONGEST_COPY {
            return self
                .complain(format!("{size} is more than a terminal takes for its clipboard."));
        }
        self.out.effects.push(Effect::Copy(content));
        self.say(format!("Copied {what} ({size})."));
    }

    pub(crate) fn use_cache(&mut self, name: String) {
        if name != self.cache {
            self.cache = name;
            self.writes.clear(&mut self.out);
        }
    }

    /// Notes that the user has changed something, which should show at once.
    pub(crate) fn changed_something(&mut self) {
        self.own_changes += 1;
        self.travel.paused = None;
        self.catch_up.ask(CatchUp, &mut self.out);
    }

    pub(crate) fn sync(&mut self) {
        let (quick, slow) = (self.every(500), self.every(3_000));
        let out = &mut self.out;
        self.pulse.sync(quick, out);
        self.caches.want(ListCaches(None), slow + self.revision, out);
        self.snapshots.want(ListSnapshots { with_sizes: false }, slow, out);
        // Several to a column, so that one busy epoch is not averaged away.
        let buckets = 4 * u32::from(self.size.0).next_multiple_of(40).clamp(40, 240);
        self.writes.want(Writes { cache: self.cache.clone(), buckets }, slow + self.revision, out);

        let read_time = self.pulse.status().map_or(self.checked, |status| status.read_time);
        if read_time != self.checked && !self.changed.is_pending() && self.travel.is_live() {
            let since = std::mem::replace(&mut self.checked, read_time);
            self.changed.ask(ChangedSince(self.cache.clone(), since), out);
        }
    }

    pub(crate) fn accept(&mut self, reply: &mut Reply) {
        let now = self.now();
        self.caches.accept(reply, now);
        self.snapshots.accept(reply, now);
        self.writes.accept(reply, now);
        if let Some(news) = self.pulse.accept(reply, now) {
            self.revision += 1;
            self.notice =
                Some(Notice { lines: vec![news], until: Some(now.plus(Duration::from_secs(30))) });
        }
        if self.changed.finish(reply, now).is_some_and(|changed| changed != Ok(false)) {
            self.revision += 1;
        }
        if self.catch_up.finish(reply, now).is_some() {
            self.revision += 1;
            self.own_changes += 1;
        }
        self.arrive(reply);
    }
}
