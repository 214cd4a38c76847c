//! The state of the console, and the one function that changes it.

use std::time::Duration;

use asof_client::WallTime;
use bytes::Bytes;

use crate::dialogs::{self, CachePicker, Confirm, Help, Prompt};
use crate::keymap::{Command, Key, Keymap};
use crate::paint::Spot;
use crate::part::Part;
use crate::remote::{AnyQuestion, Reply, Ticket};
use crate::screens::{Screen, Screens};
use crate::text::Line;
use crate::widgets::{LONGEST_TEXT, Typed};
use crate::world::{Notice, Seek, World};
use crate::{Options, Origin};

/// Something that happened.
pub(crate) enum Message {
    /// The time and the window's size, which come before every batch of other messages.
    Frame {
        now: WallTime,
        width: u16,
        height: u16,
    },
    Redraw,
    Key(Key),
    Paste(String),
    Click(Spot),
    Wheel {
        spot: Option<Spot>,
        down: bool,
    },
    Reply(Reply),
    /// What came of [`Effect::Edit`].
    Edited(Result<Bytes, String>),
}

/// Something for the runtime to do.
pub(crate) enum Effect {
    Ask(Ticket, Box<dyn AnyQuestion>),
    Cancel(Ticket),
    Copy(Bytes),
    /// Lend the terminal to the user's editor, for this value.
    Edit(Bytes),
    Quit,
}

/// What a part wants done outside itself, once it has had its turn.
pub(crate) enum Intent {
    Open(Box<dyn Part>),
    Close,
    CloseAll,
    /// Have the part in front say what went wrong.
    Complain(Line),
    Show(Screen),
    /// Filter the part behind the prompt.
    Filter(String),
    /// Do what these words say, as if typed after `:`.
    Run(Vec<String>),
    /// Follow this key of the cache in view on the ring.
    Follow(Bytes),
    /// Select this key on the Keys screen.
    Reveal(Bytes),
}

pub(crate) struct Model {
    pub world: World,
    pub screens: Screens,
    /// The last is in front.
    pub dialogs: Vec<Box<dyn Part>>,
    changed: bool,
}

/// Applies `message`, and returns what must be done because of it.
pub(crate) fn update(model: &mut Model, message: Message) -> Vec<Effect> {
    model.changed |= !matches!(message, Message::Frame { .. });
    if matches!(message, Message::Key(_) | Message::Paste(_) | Message::Click(_)) {
        model.world.notice = None;
    }
    match message {
        Message::Frame { now, width, height } => model.frame(now, (width, height)),
        Message::Redraw => {}
        Message::Key(key) => model.press(key),
        Message::Paste(text) => model.paste(&text),
        Message::Click(spot) => model.click(spot),
        Message::Wheel { spot, down } => model.wheel(spot, down),
        Message::Reply(mut reply) => model.deliver(&mut reply),
        Message::Edited(value) => {
            let (part, world) = model.front_mut();
            part.edited(value, world);
        }
    }
    model.settle();
    model.world.sync();
    model.screens.current_mut().sync(&mut model.world);
    model.dialogs.iter_mut().for_each(|dialog| dialog.sync(&mut model.world));
    std::mem::take(&mut model.world.out.effects)
}

/// What there is to try in the demo.
fn tour(world: &World) -> Line {
    let key = |command| world.key(command);
    let mut tour = Line::from("A bad load has spoiled some prices: ")
        + (key(Command::EarlierSpike) + " jumps to its spike, ")
        + (key(Command::Changes) + " shows what it changed, ")
        + (key(Command::Revert) + " reverts it. On ")
        + (key(Command::Ring) + " a key wraps past 65,535.");
    if world.switch.is_some() {
        tour =
            tour + " On " + key(Command::Cluster) + ", " + key(Command::Switch) + " stops a node.";
    }
    tour
}

impl Model {
    pub(crate) fn new(options: Options, keymap: Keymap, endpoint: String) -> Self {
        let screens = Screens::new(options.follow.clone());
        let mut world = World::new(options, keymap, endpoint);
        if world.origin == Origin::Demo {
            world.notice = Some(Notice { lines: vec![tour(&world)], until: None });
        }
        Self { world, screens, dialogs: Vec::new(), changed: true }
    }

    /// Whether the picture may differ from the last time that this was asked.
    pub(crate) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// How long the loop may sleep if nothing happens.
    pub(crate) fn patience(&self) -> Duration {
        Duration::from_millis(if self.screens.animates(&self.world) { 50 } else { 125 })
    }

    pub(crate) fn front(&self) -> &dyn Part {
        self.dialogs.last().map_or(self.screens.current(), |dialog| &**dialog)
    }

    fn front_mut(&mut self) -> (&mut dyn Part, &mut World) {
        match self.dialogs.last_mut() {
            Some(dialog) => (&mut **dialog, &mut self.world),
            None => (self.screens.current_mut(), &mut self.world),
        }
    }

    /// The commands that have a meaning here, whether or not they are allowed at present.
    pub(crate) fn offers(&self) -> Vec<Command> {
        let mut offers = self.front().offers(&self.world);
        if self.dialogs.is_empty() {
            offers.extend(Command::everywhere());
        } else {
            offers.push(Command::Help);
        }
        offers
    }

    /// What a command is called here; nothing if it goes without saying.
    pub(crate) fn hint(&self, command: Command) -> &'static str {
        self.front().hint(command).unwrap_or(command.binding().hint)
    }

    fn frame(&mut self, now: WallTime, size: (u16, u16)) {
        let phase = self.screens.phase(&self.world);
        let world = &mut self.world;
        self.changed |= size != world.size || now.0 / 1000 != world.now().0 / 1000;
        (world.out.now, world.size) = (now, size);
        self.changed |= world.notice.take_if(|n| n.until.is_some_and(|end| end <= now)).is_some();
        self.changed |= phase != self.screens.phase(&self.world);
    }

    fn press(&mut self, key: Key) {
        if key == Key::INTERRUPT {
            return self.world.out.effects.push(Effect::Quit);
        }
        let (part, world) = self.front_mut();
        if !part.typed(Typed::Key(key), world)
            && let Some(command) = self.world.keymap.find(key, &self.offers())
        {
            self.command(command);
        }
    }

    fn paste(&mut self, text: &str) {
        let (part, world) = self.front_mut();
        if !part.typed(Typed::Paste(text), world) {
            world.complain(match text.len() > LONGEST_TEXT / 2 {
                true => "The paste is too long to edit here, and was dropped.",
                false => "The paste was dropped, since nothing is being typed.",
            });
        }
    }

    fn click(&mut self, spot: Spot) {
        match spot {
            Spot::Command(command) => self.command(command),
            Spot::Strip(run) => self.world.seek(Seek::Busiest(run)),
            _ => {
                let (part, world) = self.front_mut();
                part.click(spot, world);
            }
        }
    }

    fn wheel(&mut self, spot: Option<Spot>, down: bool) {
        let (back, on, times) = match spot {
            Some(Spot::Strip(_)) => (Command::Earlier, Command::Later, 1),
            Some(Spot::Dial(_)) => (Command::Left, Command::Right, 1),
            _ => (Command::Up, Command::Down, 3),
        };
        if let Some(Spot::Pane(pane) | Spot::Row(pane, _) | Spot::Heading(pane, _)) = spot {
            self.click(Spot::Pane(pane));
        }
        let command = if down { on } else { back };
        if self.offers().contains(&command) {
            (0..times).for_each(|_| self.command(command));
        }
    }

    fn command(&mut self, command: Command) {
        if let Some(reason) = self.world.forbids(command.binding().needs) {
            return self.world.complain(reason);
        }
        let (part, world) = self.front_mut();
        let own = part.offers(world);
        if own.contains(&command) {
            return part.command(command, world);
        }
        let world = &mut self.world;
        match command {
            Command::NextScreen => self.screens.turn(1),
            Command::PreviousScreen => self.screens.turn(Screen::ALL.len() - 1),
            Command::Prompt => world.open(Prompt::command("")),
            Command::Cache => world.open(CachePicker::default()),
            Command::Help => Help::open(own, world),
            Command::Snapshot => world.open(dialogs::forms::snapshot(world)),
            Command::Import => world.open(dialogs::forms::import(world)),
            Command::Restore => match world.travel.past {
                Some(past) => world.run(&["restore", &past.epoch.to_string()]),
                None => world.say("Go to the moment that you want back first."),
            },
            Command::Back if world.travel.past.is_some() => world.go_to(None),
            Command::Back => world.travel.paused = None,
            Command::Quit => Confirm::quit(world),
            _ => match Screen::ALL.into_iter().find(|screen| screen.command() == command) {
                Some(screen) => self.screens.shown = screen,
                None => world.travel(command),
            },
        }
    }

    fn deliver(&mut self, reply: &mut Reply) {
        let world = &mut self.world;
        for mut job in std::mem::take(&mut world.jobs) {
            match job.accept(reply, world) {
                Some(outcome) => job.report(outcome, world),
                None => world.jobs.push(job),
            }
        }
        // What a job opens waits behind the user's own dialogs, or a typed `y` would answer it.
        for intent in std::mem::take(&mut world.intents) {
            match intent {
                Intent::Open(dialog) => self.dialogs.insert(0, dialog),
                other => world.intents.push(other),
            }
        }
        world.accept(reply);
        self.screens.accept(reply, world);
        // A reply may be the end of a dialog that is not in front.
        self.dialogs.retain_mut(|dialog| {
            dialog.accept(reply, world);
            let ended = world.intents.extract_if(.., |it| matches!(it, Intent::Close)).count() > 0;
            if ended {
                dialog.close(world);
            }
            !ended
        });
    }

    /// Carries out the intents, and those that they give rise to.
    fn settle(&mut self) {
        while !self.world.intents.is_empty() {
            for intent in std::mem::take(&mut self.world.intents) {
                self.carry_out(intent);
            }
        }
    }

    fn carry_out(&mut self, intent: Intent) {
        let world = &mut self.world;
        match intent {
            Intent::Open(dialog) => self.dialogs.push(dialog),
            Intent::Close => {
                if let Some(mut dialog) = self.dialogs.pop() {
                    dialog.close(world);
                }
            }
            Intent::CloseAll => self.dialogs.drain(..).for_each(|mut dialog| dialog.close(world)),
            Intent::Complain(reason) => {
                let (part, world) = self.front_mut();
                part.complain(reason, world);
            }
            Intent::Show(screen) => self.screens.shown = screen,
            Intent::Filter(text) => match self.dialogs.iter_mut().rfind(|part| !part.is_prompt()) {
                Some(dialog) => dialog.filter(&text),
                None => self.screens.current_mut().filter(&text),
            },
            Intent::Run(words) => crate::command_line::run(&words, world, &mut self.screens),
            Intent::Follow(key) => {
                self.screens.ring.follow(world.cache.clone(), key);
                self.screens.shown = Screen::Ring;
            }
            Intent::Reveal(key) => self.screens.keys.reveal(key),
        }
    }
}
