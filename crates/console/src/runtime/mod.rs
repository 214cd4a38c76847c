//! The loop around the model: events in, [`update`], effects out, and a picture if it differs.
//!
//! It has a thread of its own and never touches the network. Requests run as tasks elsewhere and
//! come back as events, so a frozen node cannot delay a keystroke.

mod external;
mod input;
mod postbox;
mod terminal;

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};

use asof_client::{Client, DEFAULT_CACHE};
use asof_commands::{Session, time};
use crossterm::event::{self, KeyEventKind, KeyModifiers, MouseButton, MouseEventKind};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use self::input::{Keyboard, Stop};
use self::postbox::Postbox;
use self::terminal::Guard;
use crate::keymap::Key;
use crate::model::{Effect, Message, Model, update};
use crate::paint::{Cut, Picture};
use crate::remote::{AnyQuestion, Ticket};
use crate::settings::Settings;
use crate::theme::Theme;
use crate::view::view;
use crate::{Error, Options};

/// The most events that wait, and that are taken between two pictures.
const QUEUE: usize = 256;

enum Event {
    Terminal(event::Event),
    Message(Message),
    Wake,
}

pub(crate) async fn run(client: Client, options: Options) -> Result<(), Error> {
    let Settings { theme, keymap, mouse } =
        Settings::read(&options.settings).map_err(Error::Settings)?;
    if !has_terminal() {
        return Err(Error::NoTerminal);
    }
    let stop = Arc::new(Stop::default());
    let (sender, events) = mpsc::sync_channel(QUEUE);
    input::watch_signals(stop.clone(), sender.clone())?;
    input::watch_panics(stop.clone());

    let (tasks, tether) = (Handle::current(), Tether(stop.clone()));
    let ended = tokio::task::spawn_blocking(move || {
        let model = Model::new(options, keymap, client.endpoint());
        let guard = Guard::new(mouse)?;
        let keyboard = Keyboard::start(stop.clone(), sender.clone())?;
        let (running, shown) = (BTreeMap::new(), Picture::default());
        let mut console =
            Console { model, theme, shown, guard, keyboard, stop, client, tasks, running, sender };
        let ended = console.run(&events);
        console.running.values().for_each(AbortHandle::abort);
        ended
    });
    match ended.await {
        Ok(Err(error)) if has_terminal() => Err(error.into()),
        Ok(_) if !tether.0.panicked.load(Ordering::Relaxed) => Ok(()),
        _ => Err(Error::Panicked),
    }
}

/// Ends the loop's thread, and gives the terminal back at once, if the caller stops waiting for it.
struct Tether(Arc<Stop>);

impl Drop for Tether {
    fn drop(&mut self) {
        self.0.signalled.store(true, Ordering::Relaxed);
        terminal::restore();
    }
}

/// False also for a terminal that has hung up.
fn has_terminal() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
}

struct Console {
    model: Model,
    theme: Theme,
    shown: Picture,
    guard: Guard,
    keyboard: Keyboard,
    stop: Arc<Stop>,
    client: Client,
    tasks: Handle,
    running: BTreeMap<Ticket, AbortHandle>,
    sender: SyncSender<Event>,
}

impl Console {
    fn run(&mut self, events: &Receiver<Event>) -> io::Result<()> {
        let mut first = None;
        while !self.stop.is_due() && has_terminal() {
            let area = self.guard.area()?;
            let now = time::now();
            self.send(Message::Frame { now, width: area.width, height: area.height })?;
            for event in first.into_iter().chain(events.try_iter().take(QUEUE)) {
                if let Some(message) = self.translate(event) {
                    self.send(message)?;
                }
            }
            if self.stop.is_due() {
                break;
            }
            if self.model.take_changed() {
                let picture = view(&self.model, &self.theme, area);
                if !picture.looks_like(&self.shown) {
                    self.guard.show(&picture)?;
                }
                self.shown = picture;
            }
            first = events.recv_timeout(self.model.patience()).ok();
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
                let spot = self.shown.spot_at(mouse.column, mouse.row);
                match mouse.kind {
                    MouseEventKind::Down(MouseButton::Left) => spot.map(Message::Click),
                    MouseEventKind::ScrollUp => Some(Message::Wheel { spot, down: false }),
                    MouseEventKind::ScrollDown => Some(Message::Wheel { spot, down: true }),
                    _ => None,
                }
            }
            // A window that shrank and grew back has the same size, but has lost its picture.
            event::Event::Resize(..) => Some(Message::Redraw),
            _ => None,
        }
    }

    fn send(&mut self, message: Message) -> io::Result<()> {
        match &message {
            Message::Reply(reply) if reply.outcome.is_some() => {
                self.running.remove(&reply.ticket);
            }
            Message::Redraw => {
                self.guard.wipe()?;
                self.shown = Picture::default();
            }
            _ => {}
        }
        for effect in update(&mut self.model, message) {
            match effect {
                Effect::Ask(ticket, question) => self.ask(ticket, question),
                Effect::Cancel(ticket) => {
                    if let Some(task) = self.running.remove(&ticket) {
                        task.abort();
                    }
                }
                Effect::Copy(content) => self.guard.copy(&content)?,
                Effect::Edit(value) => self.edit(&value)?,
                Effect::Quit => self.stop.signalled.store(true, Ordering::Relaxed),
            }
        }
        Ok(())
    }

    fn ask(&mut self, ticket: Ticket, question: Box<dyn AnyQuestion>) {
        let width = self.model.world.body().inside().width.into();
        let postbox = Arc::new(Postbox { ticket, width, events: self.sender.clone() });
        let asking = question.start(Session {
            client: self.client.clone(),
            cache: DEFAULT_CACHE.into(),
            json: false,
            yes: false,
            frontend: postbox.clone(),
        });
        let task = self.tasks.spawn(async move { postbox.post(Some(asking.await), None).await });
        self.running.insert(ticket, task.abort_handle());
    }

    fn edit(&mut self, value: &[u8]) -> io::Result<()> {
        self.stop.lent.store(true, Ordering::Relaxed);
        let held = self.keyboard.hold();
        terminal::restore();
        let edited = external::edit(value, &self.stop).map_err(|error| error.to_string());
        self.guard.enter()?;
        drop(held);
        self.stop.lent.store(false, Ordering::Relaxed);
        self.shown = Picture::default();
        self.send(Message::Edited(edited))
    }
}
