//! Holds all state of the console, and applies each message to it in [`update`].

use std::mem::take;
use std::time::Duration;

use asof_client::WallTime;
use asof_commands::grammar::Import;
use bytes::Bytes;

use crate::context::{Component, Context, Intent, Notice, Screen, Seek};
use crate::dialogs::{
    self, CachePicker, Confirm, Diff, Help, PlanKind, Preview, Prompt, job_output,
};
use crate::dispatch;
use crate::keymap::{Command, Key, Keymap, TextInput};
use crate::options::{ClusterContext, Options, Origin};
use crate::paint::ClickTarget;
use crate::request::{Effect, Reply};
use crate::screens::Screens;
use crate::text::{StyledLine, Tone};
use crate::widgets::MAX_TEXT_BYTES;

/// An input to [`update`].
pub(crate) enum Message {
    /// The current time and window size. Sent before every batch of other messages.
    Frame {
        now: WallTime,
        width: u16,
        height: u16,
    },
    Redraw,
    Key(Key),
    Paste(String),
    Click(ClickTarget),
    Wheel {
        target: Option<ClickTarget>,
        down: bool,
    },
    Reply(Reply),
    /// The result of [`Effect::Edit`].
    Edited(Result<Bytes, String>),
    /// The result of [`Effect::SwitchContext`]: the context that the runtime is now connected to.
    Switched(Result<ClusterContext, String>),
}

pub(crate) struct Model {
    pub context: Context,
    pub screens: Screens,
    /// The stack of open dialogs. The last one is in front.
    pub dialogs: Vec<Box<dyn Component>>,
    changed: bool,
    /// Whether the console is read-only, whatever its context.
    read_only: bool,
}

/// Applies `message`, and returns the effects for the runtime to carry out.
pub(crate) fn update(model: &mut Model, message: Message) -> Vec<Effect> {
    model.changed |= !matches!(message, Message::Frame { .. });
    if matches!(message, Message::Key(_) | Message::Paste(_) | Message::Click(_)) {
        model.context.notice = None;
    }
    match message {
        Message::Frame { now, width, height } => model.frame(now, (width, height)),
        Message::Redraw => {}
        Message::Key(key) => model.press(key),
        Message::Paste(text) => model.paste(&text),
        Message::Click(target) => model.click(target),
        Message::Wheel { target, down } => model.wheel(target, down),
        Message::Reply(mut reply) => model.deliver(&mut reply),
        Message::Switched(Ok(saved)) => model.switch_to(saved),
        Message::Switched(Err(reason)) => model.context.show_error(reason),
        Message::Edited(value) => {
            let (component, context) = model.front_mut();
            component.edited(value, context);
        }
    }
    model.run_intents();
    model.context.sync();
    model.screens.current_mut().sync(&mut model.context);
    model.dialogs.iter_mut().for_each(|dialog| dialog.sync(&mut model.context));
    take(&mut model.context.out.effects)
}

/// The notice that the demo opens with.
fn demo_tour(context: &Context) -> Vec<StyledLine> {
    let stops = [
        (Command::Log, "undo a buggy job or a bad price list; publish a staged load"),
        (Command::Usage, "find the prefix that keeps growing, and who writes it"),
        (Command::Keys, "see who changed a price; the last keys are packed sessions"),
        (Command::Cluster, if context.switch.is_some() { "stop a node" } else { "see the caches" }),
    ];
    let stops = stops.map(|(command, words)| context.key(command) + format!("  {words}"));
    [Tone::Strong.on("A shop has had a bad morning.")].into_iter().chain(stops).collect()
}

impl Model {
    pub(crate) fn new(options: Options, keymap: Keymap, endpoint: String) -> Self {
        let screens = Screens::new(options.follow.clone());
        let read_only = options.read_only;
        let mut context = Context::new(options, keymap, endpoint);
        if context.origin == Origin::Demo {
            context.notice = Some(Notice { lines: demo_tour(&context), until: None });
        }
        Self { context, screens, dialogs: Vec::new(), changed: true, read_only }
    }

    /// Starts afresh on another cluster. Nothing that was read from the last one stays.
    fn switch_to(&mut self, saved: ClusterContext) {
        let (old, shown) = (&mut self.context, self.screens.shown);
        let (name, endpoint) = (saved.name.clone(), saved.endpoints.join(","));
        let options = Options {
            cache: old.cache.clone(),
            read_only: self.read_only,
            context: Some(saved),
            contexts: old.contexts.clone(),
            ..Options::default()
        };
        let mut new = Self::new(options, old.keymap.clone(), endpoint);
        // The outbox goes on numbering the requests, so that no late reply is taken for a new one.
        (new.context.out, new.context.history) = (take(&mut old.out), take(&mut old.history));
        (new.context.size, new.screens.shown) = (old.size, shown);
        new.context.notify(StyledLine::success(format!("Switched to {name}.")));
        *self = new;
    }

    /// Whether the screen may need redrawing since the last call.
    pub(crate) fn take_changed(&mut self) -> bool {
        take(&mut self.changed)
    }

    /// How long the loop may sleep if nothing happens.
    pub(crate) fn max_sleep(&self) -> Duration {
        Duration::from_millis(if self.screens.animates(&self.context) { 50 } else { 125 })
    }

    pub(crate) fn front(&self) -> &dyn Component {
        self.dialogs.last().map_or(self.screens.current(), |dialog| &**dialog)
    }

    fn front_mut(&mut self) -> (&mut dyn Component, &mut Context) {
        match self.dialogs.last_mut() {
            Some(dialog) => (&mut **dialog, &mut self.context),
            None => (self.screens.current_mut(), &mut self.context),
        }
    }

    /// The commands that are bound here, including those that read-only mode or the past forbids.
    pub(crate) fn commands(&self) -> Vec<Command> {
        let mut commands = self.front().commands(&self.context);
        if self.dialogs.is_empty() {
            commands.extend(Command::everywhere());
        } else {
            commands.push(Command::Help);
        }
        commands
    }

    /// The hint for `command`. It is empty for a command that gets no hint.
    pub(crate) fn hint(&self, command: Command) -> &'static str {
        self.front().hint(command).unwrap_or(command.binding().hint)
    }

    fn frame(&mut self, now: WallTime, size: (u16, u16)) {
        let phase = self.screens.phase(&self.context);
        let context = &mut self.context;
        self.changed |= size != context.size || now.0 / 1000 != context.now().0 / 1000;
        (context.out.now, context.size) = (now, size);
        self.changed |= context.notice.take_if(|n| n.until.is_some_and(|end| end <= now)).is_some();
        self.changed |= phase != self.screens.phase(&self.context);
    }

    fn press(&mut self, key: Key) {
        if key == Key::INTERRUPT {
            return self.context.out.effects.push(Effect::Quit);
        }
        if key == Key::SUSPEND && !self.context.keymap.binds(key) {
            return self.context.out.effects.push(Effect::Suspend);
        }
        let (component, context) = self.front_mut();
        if !component.typed(TextInput::Key(key), context)
            && let Some(command) = self.context.keymap.find(key, &self.commands())
        {
            self.execute(command);
        }
    }

    fn paste(&mut self, text: &str) {
        let (component, context) = self.front_mut();
        if !component.typed(TextInput::Paste(text), context) {
            context.show_error(match text.len() > MAX_TEXT_BYTES / 2 {
                true => "The paste is too long to edit here, and was dropped.",
                false => "The paste was dropped, since nothing is being typed.",
            });
        }
    }

    fn click(&mut self, target: ClickTarget) {
        match target {
            ClickTarget::Command(command) => self.execute(command),
            ClickTarget::Strip(run) => self.context.seek(Seek::Busiest(run)),
            _ => {
                let (component, context) = self.front_mut();
                component.click(target, context);
            }
        }
    }

    fn wheel(&mut self, target: Option<ClickTarget>, down: bool) {
        let (back, on, times) = match target {
            Some(ClickTarget::Strip(_)) => (Command::Earlier, Command::Later, 1),
            Some(ClickTarget::Dial(_)) => (Command::Left, Command::Right, 1),
            _ => (Command::Up, Command::Down, 3),
        };
        if let Some(
            ClickTarget::Pane(pane) | ClickTarget::Row(pane, _) | ClickTarget::Heading(pane, _),
        ) = target
        {
            self.click(ClickTarget::Pane(pane));
        }
        let command = if down { on } else { back };
        if self.commands().contains(&command) {
            (0..times).for_each(|_| self.execute(command));
        }
    }

    fn execute(&mut self, command: Command) {
        if let Some(reason) = self.context.why_forbidden(command.binding().needs) {
            return self.context.show_error(reason);
        }
        let (component, context) = self.front_mut();
        if component.commands(context).contains(&command) {
            return component.execute(command, context);
        }
        if command == Command::Help {
            return context.open(Help::of(component, context));
        }
        let context = &mut self.context;
        match command {
            Command::NextScreen => self.screens.cycle(1),
            Command::PreviousScreen => self.screens.cycle(Screen::ALL.len() - 1),
            Command::Prompt => context.open(Prompt::command("")),
            Command::Cache => context.open(CachePicker::default()),
            Command::Snapshot => context.open(dialogs::forms::snapshot(context)),
            Command::Import => context.open(dialogs::forms::import(context)),
            Command::Restore => match context.travel.past {
                Some(past) => context.run(&["restore", &past.epoch.to_string()]),
                None => context.notify("Go to the moment that you want back first."),
            },
            Command::Back if context.travel.past.is_some() => context.go_to(None),
            Command::Back => context.travel.paused = None,
            Command::GoTo if context.in_view().is_some() => context.open(Prompt::command("at ")),
            Command::Diff => Diff::open_between_marks(context),
            Command::Quit => Confirm::quit(context),
            _ => match Screen::ALL.into_iter().find(|screen| screen.command() == command) {
                Some(screen) => self.screens.shown = screen,
                None => context.time_command(command),
            },
        }
    }

    fn deliver(&mut self, reply: &mut Reply) {
        let context = &mut self.context;
        for mut job in take(&mut context.jobs) {
            match job_output::accept(&mut job, reply, context) {
                Some(outcome) => job_output::report(job, outcome, context),
                None => context.jobs.push(job),
            }
        }
        // A job's dialog opens behind the user's own, so that a typed `y` cannot answer it.
        for intent in take(&mut context.intents) {
            match intent {
                Intent::Open(dialog) => self.dialogs.insert(0, dialog),
                other => context.intents.push(other),
            }
        }
        context.accept(reply);
        self.screens.accept(reply, context);
        // A reply may close a dialog that is not in front.
        self.dialogs.retain_mut(|dialog| {
            dialog.accept(reply, context);
            let ended =
                context.intents.extract_if(.., |it| matches!(it, Intent::Close)).count() > 0;
            if ended {
                dialog.close(context);
            }
            !ended
        });
    }

    /// Applies the queued intents, and any that they queue in turn.
    fn run_intents(&mut self) {
        while !self.context.intents.is_empty() {
            for intent in take(&mut self.context.intents) {
                self.run_intent(intent);
            }
        }
    }

    fn run_intent(&mut self, intent: Intent) {
        let context = &mut self.context;
        match intent {
            Intent::Open(dialog) => self.dialogs.push(dialog),
            Intent::Close => {
                if let Some(mut dialog) = self.dialogs.pop() {
                    dialog.close(context);
                }
            }
            Intent::CloseAll => self.dialogs.drain(..).for_each(|mut dialog| dialog.close(context)),
            Intent::ShowError(reason) => {
                let (component, context) = self.front_mut();
                component.show_error(reason, context);
            }
            Intent::Show(screen) => self.screens.shown = screen,
            Intent::EditFilter(text) => self.dialogs.push(Box::new(Prompt::filter(&text))),
            Intent::Filter(text) => {
                match self.dialogs.iter_mut().rfind(|component| !component.is_prompt()) {
                    Some(dialog) => dialog.filter(&text),
                    None => self.screens.current_mut().filter(&text),
                }
            }
            Intent::Run(words) => dispatch::run(&words, context, &mut self.screens),
            Intent::Follow(key) => {
                self.screens.ring.follow(context.cache.clone(), key);
                self.screens.shown = Screen::Ring;
            }
            Intent::SelectKey(key) => self.screens.keys.select_key(key),
            Intent::ShowPrefix(prefix) => {
                self.screens.keys.show_prefix(prefix, context);
                self.screens.shown = Screen::Keys;
            }
            Intent::KeyColumnsPicked(key, retry) => {
                let (component, context) = self.front_mut();
                if !component.key_columns_picked(&key, context)
                    && let Some((cache, import)) = retry.map(|retry| *retry)
                {
                    Preview::open(cache, PlanKind::Import(Import { key, ..import }), context);
                }
            }
            Intent::ShowChanges => self.dialogs.push(Box::new(Diff::of_the_epoch_in_view())),
        }
    }
}
