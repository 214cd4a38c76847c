//! Forms that fill in a command. Each shows the command as a shell would take it, so the console
//! teaches the command line, and the one grammar checks what was entered.

use asof_client::{Cache, Selection, Validity};
use asof_commands::{Command as Shell, Failure, time};

use super::form_dialog;
use crate::command_line::{self, Instruction};
use crate::job::{Job, Work};
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, Spot};
use crate::part::Part;
use crate::remote::{Reply, explain};
use crate::text::{Line, Tone};
use crate::widgets::{Field, Form, Typed};
use crate::world::World;

const NO_YES: &[&str] = &["no", "yes"];

/// How a field gets into the command.
enum Role {
    /// As an argument, which must be given.
    Argument,
    /// After a flag, unless it is blank.
    Flag(&'static str),
    /// Each of its comma-separated parts after a flag.
    Flags(&'static str),
    /// As a bare flag, if it says yes.
    Switch(&'static str),
}

pub(crate) struct CommandForm {
    title: String,
    /// The words that come before those of the fields.
    start: Vec<String>,
    roles: Vec<Role>,
    form: Form,
    note: Option<&'static str>,
    error: Option<Line>,
    job: Option<Job>,
}

fn form(title: &str, start: &[&str], fields: Vec<(Role, Field)>) -> CommandForm {
    let (roles, fields) = fields.into_iter().unzip();
    let (title, start) = (title.into(), start.iter().map(|word| (*word).into()).collect());
    CommandForm { title, start, roles, form: Form::new(fields), note: None, error: None, job: None }
}

fn moment_in_view(world: &World) -> String {
    if world.travel.is_live() { "now".into() } else { time::moment(&world.moment()) }
}

fn at(world: &World) -> (Role, Field) {
    (Role::Flag("--at"), Field::text("moment", &moment_in_view(world)))
}

pub(crate) fn snapshot(world: &World) -> CommandForm {
    let fields = vec![
        (Role::Argument, Field::text("name", "").or("starts with a letter")),
        at(world),
        (
            Role::Flag("--ttl"),
            Field::text("lifetime", "").or("until it is dropped; or such as 30d"),
        ),
        (Role::Flags("--only"), Field::text("caches", "").or("all")),
    ];
    form("New snapshot", &["snapshot", "create"], fields)
}

/// A backup of a snapshot, or else of the moment in view.
pub(crate) fn save(snapshot: Option<&str>, world: &World) -> CommandForm {
    let moment = snapshot.map_or_else(|| moment_in_view(world), String::from);
    let fields = vec![
        (Role::Argument, Field::text("moment", &moment)),
        (Role::Argument, Field::path("file", &format!("{}.asof", snapshot.unwrap_or("backup")))),
    ];
    let mut save = form("Save a backup of every cache", &["snapshot", "save"], fields);
    save.form.focus(1);
    save
}

pub(crate) fn load() -> CommandForm {
    let fields = vec![
        (Role::Argument, Field::path("file", "")),
        (Role::Switch("--replace"), Field::choice("over existing keys", NO_YES, "no")),
    ];
    form("Load a backup", &["snapshot", "load"], fields)
}

pub(crate) fn import(world: &World) -> CommandForm {
    let last = world.imports.get(&world.cache).cloned().unwrap_or_default();
    let replace = NO_YES[usize::from(last.replace)];
    let fields = vec![
        (Role::Argument, Field::path("file or URL", "").or("CSV, TSV, JSON or JSON Lines")),
        (
            Role::Flags("--key"),
            Field::text("key column", &last.key.join(", "))
                .or("leave blank to be shown the columns"),
        ),
        (Role::Flag("--cache"), Field::text("into cache", &world.cache)),
        (Role::Switch("--replace"), Field::choice("delete other keys", NO_YES, replace)),
        (
            Role::Flag("--valid-from"),
            Field::text("business time", &last.valid_from.unwrap_or_default())
                .or("none; or its column"),
        ),
    ];
    CommandForm {
        note: Some("You see a preview before anything is written."),
        ..form("Import", &["import"], fields)
    }
}

pub(crate) fn export(selection: &Selection, world: &World) -> CommandForm {
    // The cache's bare name may well be that of the file that it was imported from.
    let epoch = world.travel.past.map_or_else(|| "export".into(), |at| world.name_of(at.epoch));
    let mut fields = vec![
        (
            Role::Flag("--output"),
            Field::path("file", &format!("{}-{epoch}.csv", world.cache)).or("none: only look"),
        ),
        (
            Role::Flag("--format"),
            Field::text("format", "").or("by the file's name; or csv or jsonl"),
        ),
        at(world),
        (
            Role::Flag("--prefix"),
            Field::text("key prefix", &String::from_utf8_lossy(&selection.prefix)).or("any"),
        ),
    ];
    if !selection.key_contains.is_empty() {
        let text = String::from_utf8_lossy(&selection.key_contains);
        fields.push((
            Role::Flag("--key-contains"),
            Field::text("key contains", &text).or("anything"),
        ));
    }
    fields.extend(
        selection
            .filters
            .iter()
            .map(|filter| (Role::Flag("--where"), Field::text("where", &filter.to_string()))),
    );
    if world.is_bitemporal() {
        let valid_at = if let Validity::At(time) = selection.validity {
            time::business(time)
        } else {
            String::new()
        };
        fields.push((
            Role::Flag("--valid-at"),
            Field::text("business time", &valid_at).or("that of the moment"),
        ));
    }
    let note = Some("You see the columns and the first rows before the file is written.");
    CommandForm { note, ..form("Export", &["export", "--cache", &world.cache], fields) }
}

fn settings(history: &str, eviction: &str, race_window: &str) -> [(Role, Field); 3] {
    [
        (
            Role::Flag("--history"),
            Field::text("history", history).or("the default; or 24h, 0, forever"),
        ),
        (Role::Flag("--eviction"), Field::choice("eviction", &["none", "lru"], eviction)),
        (Role::Flag("--race-window"), Field::text("race window", race_window).or("the default")),
    ]
}

pub(crate) fn new_cache() -> CommandForm {
    let mut fields = vec![
        (Role::Argument, Field::text("name", "")),
        (Role::Flag("--layout"), Field::choice("layout", &["marker", "split"], "marker")),
        (Role::Switch("--bitemporal"), Field::choice("business time", NO_YES, "no")),
    ];
    fields.extend(settings("", "none", ""));
    form("New cache", &["cache", "create"], fields)
}

pub(crate) fn change_cache(Cache { name, settings: now, .. }: &Cache) -> CommandForm {
    let fields =
        settings(&time::keep(now.history), now.eviction.name(), &time::span(now.race_window));
    let note = Some("A shorter history forgets older epochs for good; snapshots stay.");
    CommandForm {
        note,
        ..form(&format!("Settings of {name}"), &["cache", "set", name], fields.into())
    }
}

pub(crate) fn purge(cache: &str) -> CommandForm {
    let before = Field::text("ended before", "").or("a business time, such as 2020-01-01");
    form(
        &format!("Purge {cache}"),
        &["cache", "purge", cache],
        vec![(Role::Flag("--before"), before)],
    )
}

impl CommandForm {
    fn words(&self) -> Vec<String> {
        let mut words = self.start.clone();
        for (role, field) in self.roles.iter().zip(&self.form.fields) {
            // Spaces around a part of a key belong to it.
            let is_exact = matches!(role, Role::Flag("--prefix" | "--key-contains"));
            match (role, if is_exact { field.value() } else { field.value().trim() }) {
                (_, "") | (Role::Switch(_), "no") => {}
                (Role::Argument, value) => words.push(value.into()),
                (Role::Flag(flag), value) => words.extend([*flag, value].map(String::from)),
                (Role::Flags(flag), values) => {
                    words.extend(
                        values.split(',').flat_map(|value| [*flag, value.trim()]).map(String::from),
                    );
                }
                (Role::Switch(flag), _) => words.push((*flag).into()),
            }
        }
        words
    }

    fn submit(&mut self, world: &mut World) {
        let words = self.words();
        match command_line::read(&words, world) {
            Err(reason) => self.complain(reason, world),
            // A preview opens over the form, which is still there if the user turns back.
            Ok(Instruction::Run(line))
                if !matches!(line.command, Shell::Import(_) | Shell::Export(_)) =>
            {
                self.job = Some(Job::start(Work::Run(words.join(" "), line), world));
            }
            Ok(_) => world.run(&words),
        }
    }
}

impl Part for CommandForm {
    fn offers(&self, _: &World) -> Vec<Command> {
        match self.job {
            Some(_) => vec![Command::Back],
            None => {
                vec![Command::Submit, Command::NextField, Command::PreviousField, Command::Back]
            }
        }
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Back if self.job.is_some() => Some("go on in the background"),
            Command::Back => Some("cancel"),
            _ => self.form.hint(command),
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        self.error = None;
        match command {
            Command::Submit => self.submit(world),
            Command::Back => world.close(),
            _ => self.form.apply(command),
        }
    }

    fn typed(&mut self, typed: Typed, _: &mut World) -> bool {
        self.job.is_none() && self.form.typed(typed)
    }

    fn click(&mut self, spot: Spot, _: &mut World) {
        self.form.click(spot);
    }

    /// A reason that speaks of a flag takes the focus to that flag's field.
    fn complain(&mut self, reason: Line, _: &mut World) {
        let words = reason.plain();
        let named = self.roles.iter().position(|role| match role {
            Role::Flag(flag) | Role::Flags(flag) | Role::Switch(flag) => words.contains(flag),
            Role::Argument => false,
        });
        if let Some(field) = named {
            self.form.focus(field);
        }
        self.error = Some(reason);
    }

    fn sync(&mut self, world: &mut World) {
        self.form.sync(&mut world.out);
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        self.form.accept(reply, &world.out);
        let Some(outcome) = self.job.as_mut().and_then(|job| job.accept(reply, world)) else {
            return;
        };
        match (self.job.take(), outcome) {
            (_, Err(Failure::Declined)) | (None, _) => {}
            (Some(job), Err(failure)) => {
                self.complain(explain(&failure).into(), world);
                if job.has_notes() {
                    job.report(Err(failure), world);
                }
            }
            (Some(job), Ok(())) => {
                world.close();
                job.report(Ok(()), world);
            }
        }
    }

    fn close(&mut self, world: &mut World) {
        world.jobs.extend(self.job.take());
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        let typed: Vec<String> =
            self.words().iter().map(|word| command_line::quote(word)).collect();
        let mut footer = vec![Tone::Dim.on_start_of(format!("$ asof {}", typed.join(" ")))];
        footer.extend(match (&self.job, &self.error) {
            (Some(job), _) => Some(job.progress()),
            (None, Some(error)) => Some(Line::failure(error.clone())),
            (None, None) => self.note.map(Line::from),
        });
        form_dialog(canvas, area, &self.title, &self.form, &footer);
    }
}
