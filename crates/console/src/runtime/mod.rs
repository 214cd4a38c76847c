//! The event loop: it passes events to [`update`], carries out the effects, and redraws the
//! terminal if the result differs.
//!
//! The loop has its own thread and never touches the network. Requests run as Tokio tasks and come
//! back as events, so a frozen node cannot delay a keystroke.

mod external_editor;
mod history_file;
mod input;
mod reply_sender;
mod terminal;

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};

use asof_client::{Client, DEFAULT_CACHE};
use asof_commands::{Session, time};
use crossterm::event::{self, KeyEventKind, KeyModifiers, MouseButton, MouseEventKind};
use signal_hook::consts::SIGTSTP;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use self::input::{Event, Keyboard, StopFlags};
use self::reply_sender::ReplySender;
use self::terminal::TerminalGuard;
use crate::error::Error;
use crate::keymap::Key;
use crate::model::{Message, Model, update};
use crate::options::Options;
use crate::paint::{RectExt, Rendered};
use crate::request::{AnyRequest, Effect, RequestId, explain};
use crate::settings::Settings;
use crate::theme::Theme;
use crate::view::view;

/// The capacity of the event queue, and the most events handled between two redraws.
const QUEUE_CAPACITY: usize = 256;

pub(crate) async fn run(client: Client, options: Options) -> Result<(), Error> {
    let Settings { mut theme, keymap, mouse } =
        Settings::read(&options.settings).map_err(Error::Settings)?;
    if !has_terminal() {
        return Err(Error::NoTerminal);
    }
    let stop = Arc::new(StopFlags::default());
    let (sender, events) = mpsc::sync_channel(QUEUE_CAPACITY);
    input::watch_signals(stop.clone(), sender.clone())?;
    input::watch_panics(stop.clone());

    let (tasks, stop_on_drop) = (Handle::current(), StopOnDrop(stop.clone()));
    let ended = tokio::task::spawn_blocking(move || {
        theme.set_context_color(options.context.as_ref().and_then(|saved| saved.color.as_deref()));
        let history_file = options.history_file.clone();
        let mut model = Model::new(options, keymap, client.endpoint());
        model.context.history = history_file.as_deref().map(history_file::load).unwrap_or_default();
        let guard = TerminalGuard::new(mouse)?;
        let keyboard = Keyboard::start(stop.clone(), sender.clone())?;
        let (running, shown) = (BTreeMap::new(), Rendered::default());
        let mut event_loop = EventLoop {
            model,
            theme,
            shown,
            guard,
            keyboard,
            stop,
            client,
            tasks,
            running,
            sender,
            history_file,
        };
        let ended = event_loop.run(&events);
        event_loop.running.values().for_each(AbortHandle::abort);
        ended
    });
    match ended.await {
        Ok(Err(error)) if has_terminal() => Err(error.into()),
        Ok(_) if !stop_on_drop.0.panicked.load(Ordering::Relaxed) => Ok(()),
        _ => Err(Error::Panicked),
    }
}

/// Stops the loop and restores the terminal at once if the future of [`run`] is dropped.
struct StopOnDrop(Arc<StopFlags>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.signalled.store(true, Ordering::Relaxed);
        terminal::restore();
    }
}

/// False also for a terminal that has hung up.
fn has_terminal() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
}

struct EventLoop {
    model: Model,
    theme: Theme,
    shown: Rendered,
    guard: TerminalGuard,
    keyboard: Keyboard,
    stop: Arc<StopFlags>,
    client: Client,
    tasks: Handle,
    running: BTreeMap<RequestId, AbortHandle>,
    sender: SyncSender<Event>,
    history_file: Option<PathBuf>,
}

impl EventLoop {
    fn run(&mut self, events: &Receiver<Event>) -> io::Result<()> {
        let mut first = None;
        while !self.stop.is_due() && has_terminal() {
            let area = self.guard.area()?;
            let now = time::now();
            self.send(Message::Frame { now, width: area.width, height: area.height })?;
            for event in first.into_iter().chain(events.try_iter().take(QUEUE_CAPACITY)) {
                if let Some(message) = self.translate(event) {
                    self.send(message)?;
                }
            }
            if self.stop.is_due() {
                break;
            }
            if self.model.take_changed() {
                let rendered = view(&self.model, &self.theme, area);
                if !rendered.looks_like(&self.shown) {
                    self.guard.show(&rendered)?;
                }
                self.shown = rendered;
            }
            first = events.recv_timeout(self.model.max_sleep()).ok();
        }
        Ok(())
    }

    fn translate(&mut self, event: Event) -> Option<Message> {
        let event = match event {
            Event::Terminal(event) => event,
            Event::Message(message) => return Some(message),
            Event::Wake => return None,
        };
        match event {
            event::Event::Key(key) if key.kind != KeyEventKind::Release => {
                Some(Message::Key(Key {
                    code: key.code,
                    ctrl: key.modifiers.contains(KeyModifiers::CONTROL),
                    alt: key.modifiers.contains(KeyModifiers::ALT),
                }))
            }
            event::Event::Paste(text) => Some(Message::Paste(text)),
            event::Event::Mouse(mouse) => {
                let target = self.shown.target_at(mouse.column, mouse.row);
                match mouse.kind {
                    MouseEventKind::Down(MouseButton::Left) => target.map(Message::Click),
                    MouseEventKind::ScrollUp => Some(Message::Wheel { target, down: false }),
                    MouseEventKind::ScrollDown => Some(Message::Wheel { target, down: true }),
                    _ => None,
                }
            }
            // A window that shrank and grew back has the same size, but has lost its contents.
            event::Event::Resize(..) => Some(Message::Redraw),
            _ => None,
        }
    }

    fn send(&mut self, message: Message) -> io::Result<()> {
        match &message {
            Message::Reply(reply) if reply.outcome.is_some() => {
                self.running.remove(&reply.request_id);
            }
            Message::Redraw => {
                self.guard.wipe()?;
                self.shown = Rendered::default();
            }
            _ => {}
        }
        let mut next_context = None;
        for effect in update(&mut self.model, message) {
            match effect {
                Effect::Send(request_id, request) => self.spawn_request(request_id, request),
                Effect::Cancel(request_id) => {
                    if let Some(task) = self.running.remove(&request_id) {
                        task.abort();
                    }
                }
                Effect::Copy(content) => self.guard.copy(&content)?,
                Effect::Edit(value) => {
                    let edited =
                        self.without_terminal(|stop| external_editor::edit(&value, stop))?;
                    self.send(Message::Edited(edited.map_err(|error| error.to_string())))?;
                }
                Effect::Suspend => {
                    // This returns once the shell has continued the process.
                    self.without_terminal(|_| signal_hook::low_level::raise(SIGTSTP))??;
                    self.send(Message::Redraw)?;
                }
                Effect::Remember(line) => {
                    self.history_file.iter().for_each(|path| history_file::append(path, &line));
                }
                Effect::SwitchContext(name) => next_context = Some(name),
                Effect::Quit => self.stop.signalled.store(true, Ordering::Relaxed),
            }
        }
        next_context.map_or(Ok(()), |name| self.switch_context(&name))
    }

    fn switch_context(&mut self, name: &str) -> io::Result<()> {
        let Some(store) = &self.model.context.contexts else { return Ok(()) };
        let switched = store.connect(name).map(|(client, saved)| {
            std::mem::take(&mut self.running).values().for_each(AbortHandle::abort);
            self.theme.set_context_color(saved.color.as_deref());
            self.client = client;
            saved
        });
        self.send(Message::Switched(switched.map_err(|failure| explain(&failure))))
    }

    fn spawn_request(&mut self, request_id: RequestId, request: Box<dyn AnyRequest>) {
        let width = self.model.context.body().inside().width.into();
        let replies = Arc::new(ReplySender { request_id, width, events: self.sender.clone() });
        let future = request.start(Session {
            client: self.client.clone(),
            cache: DEFAULT_CACHE.into(),
            json: false,
            yes: false,
            frontend: replies.clone(),
        });
        let task = self.tasks.spawn(async move { replies.post(Some(future.await), None).await });
        self.running.insert(request_id, task.abort_handle());
    }

    /// Gives the terminal back to the user's shell or editor for as long as `away` takes.
    fn without_terminal<T>(&mut self, away: impl FnOnce(&StopFlags) -> T) -> io::Result<T> {
        self.stop.editor_running.store(true, Ordering::Relaxed);
        let held = self.keyboard.pause();
        terminal::restore();
        let result = away(&self.stop);
        self.guard.enter()?;
        drop(held);
        self.stop.editor_running.store(false, Ordering::Relaxed);
        self.shown = Rendered::default();
        Ok(result)
    }
}
