//! The state that all screens and dialogs share: the cache and the moment in view, the cluster
//! state, notices, background jobs, and the queues of intents and effects.

mod component;
mod screen;
mod seek;
mod time_travel;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_client::{Cache, WallTime};
use asof_commands::grammar::{Common, Import};
use asof_commands::{Line, text, time};
use bytes::Bytes;

pub(crate) use self::component::{Component, Intent};
pub(crate) use self::screen::Screen;
#[cfg(test)]
pub(crate) use self::seek::ResolveSeek;
pub(crate) use self::seek::Seek;
use self::time_travel::TimeTravel;
use crate::cluster_state::{ClusterState, View};
use crate::job::{Job, Task};
use crate::keymap::{Command, Keymap, Needs};
use crate::options::{ClusterContext, ContextStore, NodeSwitch, Options, Origin};
use crate::paint::{Rect, Regions};
use crate::request::{Effect, Outbox, Reply};
use crate::text::{StyledLine, Tone};

/// The most bytes that go to the clipboard. Terminals drop longer sequences in silence.
const MAX_COPY_BYTES: usize = 70_000;

/// A short message above the strip.
pub(crate) struct Notice {
    pub lines: Vec<StyledLine>,
    /// When it disappears. Any key dismisses it sooner.
    pub until: Option<WallTime>,
}

pub(crate) struct Context {
    pub origin: Origin,
    pub read_only: bool,
    /// The saved context that the console is connected to, and the others.
    pub saved: Option<ClusterContext>,
    pub contexts: Option<Arc<dyn ContextStore>>,
    pub switch: Option<Arc<dyn NodeSwitch>>,
    pub keymap: Keymap,
    pub size: (u16, u16),
    pub cache: String,
    pub travel: TimeTravel,
    pub cluster: ClusterState,
    pub notice: Option<Notice>,
    /// The jobs that run in the background.
    pub jobs: Vec<Job>,
    /// The lines typed after `:`, oldest first.
    pub history: Vec<String>,
    /// The last import into each cache, whose settings fill in the next import form.
    pub imports: BTreeMap<String, Import>,
    pub intents: Vec<Intent>,
    pub out: Outbox,
}

impl Context {
    pub(crate) fn new(options: Options, keymap: Keymap, endpoint: String) -> Self {
        Self {
            origin: options.origin,
            read_only: options.read_only || options.context.as_ref().is_some_and(|it| it.read_only),
            saved: options.context,
            contexts: options.contexts,
            switch: options.switch,
            keymap,
            size: (0, 0),
            cache: options.cache,
            travel: TimeTravel::default(),
            cluster: ClusterState::new(endpoint),
            notice: None,
            jobs: Vec::new(),
            history: Vec::new(),
            imports: BTreeMap::new(),
            intents: Vec::new(),
            out: Outbox::default(),
        }
    }

    pub(crate) fn now(&self) -> WallTime {
        self.out.now
    }

    /// The time now, or when the display was paused.
    pub(crate) fn display_time(&self) -> WallTime {
        self.travel.paused.map_or(self.now(), |(_, since)| since)
    }

    /// A generation that changes every `millis`, except in a pause, and with each change by the
    /// user.
    pub(crate) fn generation_every(&self, millis: i64) -> u64 {
        self.cluster.generation_every(millis, self.display_time())
    }

    /// The generation for requests about the moment in view. Only the present can change.
    pub(crate) fn generation(&self) -> u64 {
        if self.travel.is_live() { self.cluster.revision } else { 0 }
    }

    /// The area between the header and the strip.
    pub(crate) fn body(&self) -> Rect {
        Regions::of(Rect::new(0, 0, self.size.0, self.size.1)).body
    }

    pub(crate) fn cache_in_view(&self) -> Option<&Cache> {
        self.cluster.caches().iter().find(|cache| cache.name == self.cache)
    }

    pub(crate) fn is_bitemporal(&self) -> bool {
        self.cache_in_view().is_some_and(|cache| cache.settings.bitemporal)
    }

    pub(crate) fn format_time(&self, time: WallTime) -> String {
        time::local_brief(time, self.now())
    }

    /// The key of `command`, styled for use in a message.
    pub(crate) fn key(&self, command: Command) -> StyledLine {
        Tone::Key.on(self.keymap.label(command))
    }

    /// The reason why a command with these `needs` cannot run now, if there is one.
    pub(crate) fn why_forbidden(&self, needs: Needs) -> Option<StyledLine> {
        match needs {
            Needs::Nothing => None,
            _ if self.read_only => Some("This console is read-only.".into()),
            Needs::Present if self.travel.past.is_some() => Some(
                StyledLine::from("The past cannot be edited. ")
                    + self.key(Command::Live)
                    + " returns to the present.",
            ),
            Needs::Present | Needs::Writing => None,
        }
    }

    pub(crate) fn notify(&mut self, line: impl Into<StyledLine>) {
        self.notify_lines(vec![line.into()]);
    }

    pub(crate) fn notify_lines(&mut self, lines: Vec<StyledLine>) {
        self.notice = Some(Notice { lines, until: Some(self.now().plus(Duration::from_secs(8))) });
    }

    pub(crate) fn show_error(&mut self, line: impl Into<StyledLine>) {
        self.notice = Some(Notice { lines: vec![StyledLine::failure(line)], until: None });
    }

    pub(crate) fn open(&mut self, dialog: impl Component + 'static) {
        self.intents.push(Intent::Open(Box::new(dialog)));
    }

    /// Closes the calling dialog, and shows `reason` in the component behind it.
    pub(crate) fn fail(&mut self, reason: impl Into<StyledLine>) {
        self.intents.extend([Intent::Close, Intent::ShowError(reason.into())]);
    }

    /// Closes the calling dialog.
    pub(crate) fn close(&mut self) {
        self.intents.push(Intent::Close);
    }

    /// Runs `words` as if they were typed after `:`.
    pub(crate) fn run(&mut self, words: &[impl AsRef<str>]) {
        self.intents.push(Intent::Run(words.iter().map(|word| word.as_ref().into()).collect()));
    }

    /// The task that runs a command in the cache in view. Unlike words, a command can hold any bytes.
    pub(crate) fn task(&self, title: impl Into<String>, command: asof_commands::Command) -> Task {
        let common = Common { cache: Some(self.cache.clone()), ..Common::default() };
        Task::Run(title.into(), Box::new(Line { common, command }))
    }

    pub(crate) fn start(&mut self, task: Task) {
        let job = Job::start(task, &mut self.out);
        self.jobs.push(job);
    }

    pub(crate) fn copy(&mut self, what: &str, content: impl Into<Bytes>) {
        let content: Bytes = content.into();
        let size = text::size(content.len() as u64);
        if content.len() > MAX_COPY_BYTES {
            return self
                .show_error(format!("{size} is more than a terminal takes for its clipboard."));
        }
        self.out.effects.push(Effect::Copy(content));
        self.notify(format!("Copied {what} ({size})."));
    }

    pub(crate) fn use_cache(&mut self, name: String) {
        if name != self.cache {
            self.cache = name;
            self.cluster.forget_activity(&mut self.out);
        }
    }

    /// Ends a pause and refreshes the view, so that a change by the user shows at once.
    pub(crate) fn note_own_change(&mut self) {
        self.travel.paused = None;
        self.cluster.note_own_change(&mut self.out);
    }

    /// Sends the requests that keep the cluster state fresh.
    pub(crate) fn sync(&mut self) {
        let view = View {
            cache: &self.cache,
            width: self.size.0,
            is_live: self.travel.is_live(),
            time: self.display_time(),
        };
        self.cluster.sync(&view, &mut self.out);
    }

    /// Takes `reply` if it is for the cluster state or for a seek.
    pub(crate) fn accept(&mut self, reply: &mut Reply) {
        let now = self.now();
        if let Some(news) = self.cluster.accept(reply, now) {
            self.notice =
                Some(Notice { lines: vec![news], until: Some(now.plus(Duration::from_secs(30))) });
        }
        self.finish_seek(reply);
    }
}
