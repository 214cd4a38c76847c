//! Forms that build a shell command, such as `import` or `snapshot create`. Each form shows its
//! command as it would be typed, and the shell's grammar checks the input.

use asof_client::{Cache, Moment, Selection, Validity};
use asof_commands::grammar::Import;
use asof_commands::{Command as Shell, Failure, time};

use super::column_picker::ColumnPicker;
use super::job_output;
use crate::command_line::{self, CommandLine};
use crate::context::{Component, Context};
use crate::job::{Job, Task};
use crate::keymap::{Command, TextInput};
use crate::paint::{Canvas, ClickTarget, Rect};
use crate::request::{Reply, explain};
use crate::text::{StyledLine, Tone};
use crate::widgets::{Field, Form, form_dialog};

const NO_YES: &[&str] = &["no", "yes"];

/// How a form field becomes words of the command.
enum FieldRole {
    /// As an argument, which must be given.
    Argument,
    /// After a flag, unless it is blank.
    Flag(&'static str),
    /// Each of its comma-separated parts after a flag.
    Flags(&'static str),
    /// As a bare flag, if it says yes.
    Switch(&'static str),
    /// As the words that a shell would split it into.
    Words,
}

pub(crate) struct CommandForm {
    title: String,
    /// The words that come before those of the fields.
    start: Vec<String>,
    /// The word that comes after them, and is never taken for a flag.
    end: Option<String>,
    roles: Vec<FieldRole>,
    form: Form,
    note: Option<&'static str>,
    error: Option<StyledLine>,
    job: Option<Job>,
}

fn form(title: &str, start: &[&str], fields: Vec<(FieldRole, Field)>) -> CommandForm {
    let (roles, fields) = fields.into_iter().unzip();
    let (title, start) = (title.into(), start.iter().map(|word| (*word).into()).collect());
    let form = Form::new(fields);
    CommandForm { title, start, end: None, roles, form, note: None, error: None, job: None }
}

fn moment_in_view(context: &Context) -> String {
    if context.travel.is_live() { "now".into() } else { time::moment(&context.moment()) }
}

fn at(context: &Context) -> (FieldRole, Field) {
    (FieldRole::Flag("--at"), Field::text("moment", &moment_in_view(context)))
}

fn why() -> (FieldRole, Field) {
    (FieldRole::Flag("--message"), Field::text("why", "").or("no message"))
}

pub(crate) fn revert_writer(name: &str, since: &Moment) -> CommandForm {
    let fields = vec![
        (FieldRole::Argument, Field::text("from", &time::moment(since)).or("the last good moment")),
        (FieldRole::Argument, Field::text("to", "now")),
        (FieldRole::Flag("--by"), Field::text("writer", name)),
        why(),
    ];
    let note = Some("You see a preview before anything is written.");
    CommandForm { note, ..form("Undo one writer's changes", &["revert"], fields) }
}

pub(crate) fn publish(name: &str) -> CommandForm {
    let bound = |label| Field::text(label, "").or("no limit; or such as 500, or 5%");
    let fields = vec![
        (FieldRole::Flag("--max-changed"), bound("change at most")),
        (FieldRole::Flag("--max-removed"), bound("remove at most")),
        (FieldRole::Flags("--require"), Field::text("required fields", "").or("none")),
        (FieldRole::Flag("--message"), Field::text("why", "").or("as it was staged")),
    ];
    let note = Some("If a check fails, nothing is written and the load stays.");
    CommandForm {
        note,
        ..form(&format!("Publish {name}"), &["stage", "publish"], fields).ending(name)
    }
}

pub(crate) fn erase(key: &str) -> CommandForm {
    let note = Some("It goes from every epoch and snapshot, for good. You are asked first.");
    CommandForm { note, ..form("Erase a key", &["erase"], vec![why()]).ending(key) }
}

pub(crate) fn snapshot(context: &Context) -> CommandForm {
    let fields = vec![
        (FieldRole::Argument, Field::text("name", "").or("starts with a letter")),
        at(context),
        (
            FieldRole::Flag("--ttl"),
            Field::text("lifetime", "").or("until it is dropped; or such as 30d"),
        ),
        (FieldRole::Flags("--only"), Field::text("caches", "").or("all")),
        why(),
    ];
    form("New snapshot", &["snapshot", "create"], fields)
}

pub(crate) fn backup() -> CommandForm {
    let place = Field::path("place", "").or("a folder, or s3://BUCKET/PREFIX");
    form(
        "Back up every cache, with its history",
        &["backup", "create"],
        vec![(FieldRole::Argument, place)],
    )
}

/// The form that saves `snapshot` to a file, or else the moment in view.
pub(crate) fn save(snapshot: Option<&str>, context: &Context) -> CommandForm {
    let moment = snapshot.map_or_else(|| moment_in_view(context), String::from);
    let fields = vec![
        (FieldRole::Argument, Field::text("moment", &moment)),
        (
            FieldRole::Argument,
            Field::path("file", &format!("{}.asof", snapshot.unwrap_or("backup"))),
        ),
    ];
    let mut save = form("Save one moment of every cache", &["snapshot", "save"], fields);
    save.form.focus(1);
    save
}

pub(crate) fn load() -> CommandForm {
    let fields = vec![
        (FieldRole::Argument, Field::path("file", "")),
        (FieldRole::Switch("--replace"), Field::choice("over existing keys", NO_YES, "no")),
    ];
    form("Load a saved moment", &["snapshot", "load"], fields)
}

pub(crate) fn import(context: &Context) -> CommandForm {
    let last = context.imports.get(&context.cache).cloned().unwrap_or_default();
    let (replace, flags) = (NO_YES[usize::from(last.replace)], last.reading_flags());
    let fields = vec![
        (
            FieldRole::Argument,
            Field::path("file or URL", "").or("CSV, TSV, JSON, JSON Lines or .xlsx"),
        ),
        (
            FieldRole::Flags("--key"),
            Field::text("key column", &last.key.join(", "))
                .or("leave blank to pick it from a list"),
        ),
        (FieldRole::Flag("--cache"), Field::text("into cache", &context.cache)),
        (FieldRole::Switch("--replace"), Field::choice("delete other keys", NO_YES, replace)),
        (
            FieldRole::Flag("--valid-from"),
            Field::text("business time", &last.valid_from.unwrap_or_default())
                .or("none; or its column"),
        ),
        (
            FieldRole::Words,
            Field::text("other flags", &flags).or("none; or such as --decimal comma"),
        ),
        why(),
        (FieldRole::Flag("--stage"), Field::text("stage as", "").or("no name: write it now")),
    ];
    CommandForm {
        note: Some("You see a preview before anything is written."),
        ..form("Import", &["import"], fields)
    }
}

pub(crate) fn export(selection: &Selection, context: &Context) -> CommandForm {
    // Add a suffix: the cache's name alone may be that of the file it was imported from.
    let epoch =
        context.travel.past.map_or_else(|| "export".into(), |at| context.cluster.name_of(at.epoch));
    let mut fields = vec![
        (
            FieldRole::Flag("--output"),
            Field::path("file", &format!("{}-{epoch}.csv", context.cache)).or("none: only look"),
        ),
        (
            FieldRole::Flag("--format"),
            Field::text("format", "").or("by the file's name; or csv or jsonl"),
        ),
        at(context),
        (
            FieldRole::Flag("--prefix"),
            Field::text("key prefix", &String::from_utf8_lossy(&selection.prefix)).or("any"),
        ),
    ];
    if !selection.key_contains.is_empty() {
        let text = String::from_utf8_lossy(&selection.key_contains);
        fields.push((
            FieldRole::Flag("--key-contains"),
            Field::text("key contains", &text).or("anything"),
        ));
    }
    if !selection.key_glob.is_empty() {
        let text = String::from_utf8_lossy(&selection.key_glob);
        fields.push((FieldRole::Flag("--match"), Field::text("key matches", &text).or("anything")));
    }
    fields.extend(
        selection
            .filters
            .iter()
            .map(|filter| (FieldRole::Flag("--where"), Field::text("where", &filter.to_string()))),
    );
    if context.is_bitemporal() {
        let valid_at = if let Validity::At(time) = selection.validity {
            time::business(time)
        } else {
            String::new()
        };
        fields.push((
            FieldRole::Flag("--valid-at"),
            Field::text("business time", &valid_at).or("that of the moment"),
        ));
    }
    let note = Some("You see the columns and the first rows before the file is written.");
    CommandForm { note, ..form("Export", &["export", "--cache", &context.cache], fields) }
}

fn settings(history: &str, eviction: &str, race_window: &str) -> [(FieldRole, Field); 3] {
    [
        (
            FieldRole::Flag("--history"),
            Field::text("history", history).or("the default; or 24h, 0, forever"),
        ),
        (FieldRole::Flag("--eviction"), Field::choice("eviction", &["none", "lru"], eviction)),
        (
            FieldRole::Flag("--race-window"),
            Field::text("race window", race_window).or("the default"),
        ),
    ]
}

pub(crate) fn new_cache() -> CommandForm {
    let mut fields = vec![
        (FieldRole::Argument, Field::text("name", "")),
        (FieldRole::Flag("--layout"), Field::choice("layout", &["marker", "split"], "marker")),
        (FieldRole::Switch("--bitemporal"), Field::choice("business time", NO_YES, "no")),
    ];
    fields.extend(settings("", "none", ""));
    form("New cache", &["cache", "create"], fields)
}

pub(crate) fn change_cache(Cache { name, settings: now, .. }: &Cache) -> CommandForm {
    let fields =
        settings(&now.history.to_string(), now.eviction.name(), &time::span(now.race_window));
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
        vec![(FieldRole::Flag("--before"), before)],
    )
}

impl CommandForm {
    fn ending(self, word: &str) -> Self {
        Self { end: Some(word.into()), ..self }
    }

    fn words(&self) -> Vec<String> {
        let mut words = self.start.clone();
        for (role, field) in self.roles.iter().zip(&self.form.fields) {
            // Spaces around a part of a key belong to it.
            let is_exact =
                matches!(role, FieldRole::Flag("--prefix" | "--key-contains" | "--match"));
            match (role, if is_exact { field.value() } else { field.value().trim() }) {
                (_, "") | (FieldRole::Switch(_), "no") => {}
                (FieldRole::Argument, value) => words.push(value.into()),
                (FieldRole::Flag(flag), value) => words.extend([*flag, value].map(String::from)),
                (FieldRole::Flags(flag), values) => {
                    words.extend(
                        values.split(',').flat_map(|value| [*flag, value.trim()]).map(String::from),
                    );
                }
                (FieldRole::Switch(flag), _) => words.push((*flag).into()),
                (FieldRole::Words, line) => {
                    words.extend(shlex::split(line).unwrap_or_else(|| vec![line.into()]));
                }
            }
        }
        words.extend(self.end.iter().filter(|end| end.starts_with('-')).map(|_| "--".into()));
        words.extend(self.end.clone());
        words
    }

    fn submit(&mut self, context: &mut Context) {
        let words = self.words();
        match command_line::read(&words, context) {
            Err(reason) => self.show_error(reason, context),
            // An import or export opens a preview over the form, so cancelling returns here.
            Ok(CommandLine::Run(line))
                if !matches!(
                    line.command,
                    Shell::Import(Import { stage: None, .. }) | Shell::Export(_)
                ) =>
            {
                self.job = Some(Job::start(Task::Run(words.join(" "), line), &mut context.out));
            }
            Ok(_) => context.run(&words),
        }
    }
}

impl Component for CommandForm {
    fn commands(&self, _: &Context) -> Vec<Command> {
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

    fn execute(&mut self, command: Command, context: &mut Context) {
        self.error = None;
        match command {
            Command::Submit => self.submit(context),
            Command::Back => context.close(),
            _ => self.form.apply(command),
        }
    }

    fn typed(&mut self, typed: TextInput, _: &mut Context) -> bool {
        self.job.is_none() && self.form.typed(typed)
    }

    fn click(&mut self, target: ClickTarget, _: &mut Context) {
        self.form.click(target);
    }

    fn key_columns_picked(&mut self, columns: &[String], context: &mut Context) -> bool {
        let place = |wanted: fn(&FieldRole) -> bool| self.roles.iter().position(wanted);
        let keys = place(|role| matches!(role, FieldRole::Flags("--key")));
        let Some((keys, flags)) = keys.zip(place(|role| matches!(role, FieldRole::Words))) else {
            return false;
        };
        // The field would split a name at its comma.
        if columns.iter().any(|name| name.contains(',')) {
            let more = columns.iter().map(|name| format!(" --key {}", command_line::quote(name)));
            let line =
                String::from_iter([self.form.fields[flags].value().into()].into_iter().chain(more));
            self.form.fields[flags].set(line.trim_start());
        } else {
            self.form.fields[keys].set(&columns.join(", "));
        }
        self.submit(context);
        true
    }

    /// An error that names a flag moves the focus to that flag's field.
    fn show_error(&mut self, reason: StyledLine, _: &mut Context) {
        let words = reason.plain();
        let named = self.roles.iter().position(|role| match role {
            FieldRole::Flag(flag) | FieldRole::Flags(flag) | FieldRole::Switch(flag) => {
                words.contains(flag)
            }
            FieldRole::Words => words.contains(" --"),
            FieldRole::Argument => false,
        });
        if let Some(field) = named {
            self.form.focus(field);
        }
        self.error = Some(reason);
    }

    fn sync(&mut self, context: &mut Context) {
        self.form.sync(&mut context.out);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        self.form.accept(reply, &context.out);
        let Some(outcome) =
            self.job.as_mut().and_then(|job| job_output::accept(job, reply, context))
        else {
            return;
        };
        match (self.job.take(), outcome) {
            (_, Err(Failure::Declined)) | (None, _) => {}
            (Some(job), Err(failure)) => {
                if let Some(columns) = failure.key_columns() {
                    return context.open(ColumnPicker::new(columns, None));
                }
                self.show_error(explain(&failure).into(), context);
                if job.has_notes() {
                    job_output::report(job, Err(failure), context);
                }
            }
            (Some(job), Ok(())) => {
                context.close();
                job_output::report(job, Ok(()), context);
            }
        }
    }

    fn close(&mut self, context: &mut Context) {
        context.jobs.extend(self.job.take());
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let typed: Vec<String> =
            self.words().iter().map(|word| command_line::quote(word)).collect();
        let mut footer = vec![Tone::Dim.on_excerpt(format!("$ asof {}", typed.join(" ")))];
        footer.extend(match (&self.job, &self.error) {
            (Some(job), _) => Some(job.progress()),
            (None, Some(error)) => Some(StyledLine::failure(error.clone())),
            (None, None) => self.note.map(StyledLine::from),
        });
        form_dialog(canvas, area, &self.title, &self.form, &footer);
    }
}
