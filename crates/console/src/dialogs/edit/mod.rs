//! Writes one key: a new key, an edit, or an old version brought back.
//!
//! The write succeeds only if the key is still at the version that was shown. Otherwise the dialog
//! shows both values and keeps the draft.

mod draft;

use asof_client::{
    Action, ChangesetKind, CollectionType, Condition, Error, Expiry, Op, Record, Version,
    collection_json,
};
use asof_commands::{Failure, Result, Session, text, time};
use bytes::Bytes;

use self::draft::DraftFormat;
use super::viewer::FetchValue;
use crate::context::{Component, Context, Intent};
use crate::keymap::{Command, TextInput};
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells};
use crate::request::{Effect, RemoteData, Reply, Request, explain};
use crate::text::{StyledLine, Tone};
use crate::values::{self, Entry};
use crate::widgets::{Field, Form, form_dialog};

/// How much of each side a conflict compares.
const MAX_COMPARED_BYTES: usize = 128 << 10;
const ALWAYS: &str = "always";

#[derive(Clone)]
pub(crate) struct Write {
    cache: String,
    pub op: Op,
    message: Option<String>,
}

impl Request for Write {
    type Response = Option<Record>;

    async fn send(self, session: Session) -> Result<Self::Response> {
        let session = Session { cache: self.cache, ..session };
        Ok(session.write_changeset(self.op, ChangesetKind::Edit, self.message).await?.record)
    }
}

/// The record that made the write fail, and its differences from the draft.
struct Conflict {
    current: Option<Record>,
    entries: Vec<Entry>,
}

/// The edit dialog. Its form has the key, the fields of the value, three write options and the reason.
pub(crate) struct Edit {
    cache: String,
    title: String,
    /// The version that is replaced, unless the key is new.
    base: Option<Record>,
    /// The type of the collection that the draft is the JSON of, if it is one.
    kind: Option<CollectionType>,
    bitemporal: bool,
    source: RemoteData<FetchValue>,
    /// Whether to open `$EDITOR` at once, and save its result without showing the form.
    uses_editor: bool,
    format: DraftFormat,
    form: Form,
    /// Whether the draft has unsaved changes, and whether the user has been warned of that.
    dirty: bool,
    warned: bool,
    error: Option<String>,
    conflict: Option<Conflict>,
    write: RemoteData<Write>,
}

impl Edit {
    fn new(title: String, base: Option<Record>, valid_from: &str, context: &Context) -> Self {
        let key = base
            .as_ref()
            .map_or(Field::text("key", ""), |base| Field::fixed("key", &text::visible(&base.key)));
        let guards: &[&str] =
            if base.is_some() { &["if unchanged", ALWAYS] } else { &["if absent", ALWAYS] };
        let lifetime = match base.as_ref().and_then(|base| base.expires_at) {
            Some(end) => format!("until {}, as before; or 30s, or never", context.format_time(end)),
            None => "for ever; or such as 30s".into(),
        };
        let bitemporal = context.is_bitemporal();
        let [time, source] = match bitemporal {
            true => [
                Field::text("valid from", valid_from).or("now; or a time in UTC"),
                Field::fixed("if newer", "not with business time"),
            ],
            false => [
                Field::text("lifetime", "").or(&lifetime),
                Field::text("if newer", "").or("no; or the source's version"),
            ],
        };
        let form = Form::new(vec![
            key,
            Field::text("value", ""),
            time.apart(),
            Field::choice("write", guards, ""),
            source,
            Field::text("why", "").or("no message"),
        ]);
        Self {
            cache: context.cache.clone(),
            title,
            base,
            kind: None,
            bitemporal,
            source: RemoteData::default(),
            uses_editor: false,
            format: DraftFormat::Text,
            form,
            dirty: false,
            warned: false,
            error: None,
            conflict: None,
            write: RemoteData::default(),
        }
    }

    pub(crate) fn create(context: &mut Context) {
        context.open(Self::new(format!("New key in {}", context.cache), None, "", context));
    }

    /// Opens a draft with the value of `source`, which will replace `base`.
    pub(crate) fn open(base: &Record, source: &Record, uses_editor: bool, context: &mut Context) {
        let title = match source.version == base.version {
            true => format!("Edit version {}", base.version),
            false => {
                format!("Bring back version {}, over version {}", source.version, base.version)
            }
        };
        // An old version returns at its own business time, while an edit is valid from now on.
        let valid_from = source.valid_from.filter(|_| source.version != base.version);
        let valid_from = valid_from.map(time::business).unwrap_or_default();
        let mut edit = Self {
            uses_editor,
            kind: source.collection_type(),
            ..Self::new(title, Some(base.clone()), &valid_from, context)
        };
        if source.omitted == 0 {
            edit.begin(source.value.clone().unwrap_or_default(), context);
        } else {
            let fetch = FetchValue {
                cache: context.cache.clone(),
                key: source.key.clone(),
                version: source.version,
            };
            edit.source.send_once(fetch, &mut context.out);
        }
        context.open(edit);
    }

    fn begin(&mut self, value: Bytes, context: &mut Context) {
        self.set_value(&value, true);
        if self.uses_editor {
            context.out.effects.push(Effect::Edit(value));
        }
    }

    fn is_ready(&self) -> bool {
        !self.source.is_pending() && self.source.failure().is_none() && !self.write.is_pending()
    }

    fn set_value(&mut self, value: &Bytes, as_fields: bool) {
        let (format, fields) = DraftFormat::of(value, as_fields);
        let mut all = std::mem::take(&mut self.form.fields);
        all.splice(1..=self.format.len(), fields);
        (self.format, self.form) = (format, Form::new(all));
    }

    fn value(&self) -> Result<Bytes, String> {
        self.format.value(&self.form.fields[1..=self.format.len()])
    }

    fn op(&self) -> Result<Op, String> {
        let [time, guard, source] =
            [1, 2, 3].map(|at| self.form.fields[self.format.len() + at].value().trim());
        let key = self
            .base
            .as_ref()
            .map_or(self.form.fields[0].value().to_owned().into(), |base| base.key.clone());
        if key.is_empty() && self.base.is_none() {
            return Err("give the key a name".into());
        }
        let (expiry, valid_from) = match time {
            "" if self.base.is_some() && !self.bitemporal => (Expiry::Keep, None),
            "" => (Expiry::Never, None),
            time if self.bitemporal => (Expiry::Never, Some(time::parse_business_time(time)?)),
            "never" => (Expiry::Never, None),
            span => (Expiry::After(time::parse_span(span)?), None),
        };
        let condition = match &self.base {
            _ if !self.bitemporal && !source.is_empty() => {
                let number =
                    source.parse().map_err(|_| format!("{source:?} is no version number"))?;
                Condition::Newer(Version(number).small())
            }
            _ if guard == ALWAYS => Condition::Always,
            // A write at another business time adds a row, so no row may start at that time yet.
            Some(base) if valid_from.is_none() || valid_from == base.valid_from => base.unchanged(),
            _ => Condition::Absent,
        };
        let value = self.value()?;
        self.kind.map(|kind| collection_json::parse(kind, &value)).transpose()?;
        Ok(Op::new(key, Action::put(self.kind, value, expiry))
            .when(condition)
            .valid_from(valid_from))
    }

    fn save(&mut self, condition: Option<Condition>, context: &mut Context) {
        match self.op() {
            Ok(op) => {
                let condition = condition.unwrap_or(op.condition);
                let why = self.form.fields.last().map(|why| why.value().trim());
                let message = why.filter(|why| !why.is_empty()).map(String::from);
                let write = Write { cache: self.cache.clone(), op: op.when(condition), message };
                self.write.send_once(write, &mut context.out);
            }
            Err(reason) => self.error = Some(reason),
        }
    }

    fn saved(&mut self, outcome: Result<Option<Record>>, context: &mut Context) {
        match outcome {
            Ok(record) => {
                context.close();
                context.note_own_change();
                if let Some(Record { key, version, arrived_at, .. }) = record {
                    let name = text::excerpt(&key, 40);
                    context.notify(StyledLine::success(format!(
                        "{name} is at version {version}, from epoch {arrived_at}."
                    )));
                    context.intents.push(Intent::SelectKey(key));
                }
            }
            Err(Failure::Request(Error::Refused { current, .. })) => {
                let start = |value: Bytes| value.slice(..value.len().min(MAX_COMPARED_BYTES));
                let theirs = current.as_ref().and_then(|record| record.value.clone()).map(start);
                let entries =
                    values::differences(theirs.as_deref(), self.value().ok().map(start).as_deref());
                self.conflict = Some(Conflict { current: current.map(|record| *record), entries });
            }
            Err(failure) => self.error = Some(explain(&failure)),
        }
    }

    fn view_conflict(
        &self,
        conflict: &Conflict,
        context: &Context,
        canvas: &mut Canvas,
        area: Rect,
    ) {
        let current_state = match &conflict.current {
            Some(now) if now.is_deleted() => {
                format!("It was deleted as version {}, in epoch {}.", now.version, now.arrived_at)
            }
            Some(now) => {
                format!("It is at version {}, written in epoch {}.", now.version, now.arrived_at)
            }
            None => "It no longer exists.".into(),
        };
        let cause = match self.write.last_request().map(|write| write.op.condition) {
            Some(Condition::Absent) => "The key exists already.".into(),
            Some(Condition::Newer(source)) => {
                format!("{source} is not newer than the key's source version.")
            }
            _ => "The key changed while you were editing.".into(),
        };
        let size = (area.width.saturating_sub(8).min(100), cells(conflict.entries.len() + 8));
        let inside = canvas.dialog(area, size, Tone::Bad, "Conflict: nothing was written");
        let (rest, keys) = inside.cut_bottom(1);
        let legend = Tone::Bad.on("- theirs") + "   " + Tone::Good.on("+ your draft");
        let rest = canvas.paragraph(
            rest,
            &[Tone::Strong.on(cause), current_state.into(), StyledLine::default(), legend],
        );
        canvas.entries(rest.cut_bottom(1).0, &conflict.entries);
        let choices = context.key(Command::Overwrite)
            + " write the draft over theirs   "
            + context.key(Command::Back)
            + " back to the draft";
        canvas.line(keys, &choices);
    }
}

impl Component for Edit {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::*;
        match (&self.conflict, &self.format) {
            (Some(_), _) => vec![Overwrite, Back],
            _ if !self.is_ready() => vec![Back],
            (None, DraftFormat::Opaque(_)) => {
                vec![Submit, NextField, PreviousField, Back, OpenEditor]
            }
            (None, _) => vec![Submit, NextField, PreviousField, Back, OpenEditor, ToggleRaw],
        }
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Submit => Some("save"),
            Command::Back if self.conflict.is_none() => Some("cancel"),
            Command::ToggleRaw if matches!(self.format, DraftFormat::Text) => Some("as fields"),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let (conflict, warned) = (self.conflict.take(), std::mem::take(&mut self.warned));
        self.error = None;
        match (command, conflict) {
            (Command::Overwrite, Some(Conflict { current, .. })) => {
                let absent = Condition::Version { version: Version::NONE, arrived_at: None };
                self.save(Some(current.map_or(absent, |record| record.unchanged())), context);
            }
            (_, Some(_)) => {}
            (Command::Submit, _) => self.save(None, context),
            (Command::Back, _) if self.dirty && !warned => self.warned = true,
            (Command::Back, _) => context.close(),
            (Command::OpenEditor | Command::ToggleRaw, _) => match self.value() {
                Err(reason) => self.error = Some(reason),
                Ok(value) if command == Command::OpenEditor => {
                    context.out.effects.push(Effect::Edit(value))
                }
                Ok(value) => self.set_value(&value, matches!(self.format, DraftFormat::Text)),
            },
            _ => self.form.apply(command),
        }
    }

    fn typed(&mut self, typed: TextInput, _: &mut Context) -> bool {
        let taken = self.conflict.is_none() && self.is_ready() && self.form.typed(typed);
        self.dirty |= taken;
        self.warned &= !taken;
        taken
    }

    fn click(&mut self, target: ClickTarget, _: &mut Context) {
        self.form.click(target);
    }

    fn edited(&mut self, value: Result<Bytes, String>, context: &mut Context) {
        let at_once = std::mem::take(&mut self.uses_editor);
        match value {
            Err(reason) => self.error = Some(reason),
            Ok(value) if at_once && self.value().is_ok_and(|old| old == value) => {
                context.close();
                context.notify("The value is as it was, so nothing was written.");
            }
            Ok(value) => {
                self.set_value(&value, true);
                self.dirty = true;
                if at_once {
                    self.save(None, context);
                }
            }
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if let Some(Ok(fetched)) = self.source.finish(reply, context.now()) {
            self.begin(fetched.stored, context);
        }
        if let Some(outcome) = self.write.finish(reply, context.now()) {
            self.saved(outcome, context);
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.source.cancel(&mut context.out);
        if self.write.is_pending() {
            context.show_error("The write was under way, and may yet be applied.");
        }
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        if let Some(conflict) = &self.conflict {
            return self.view_conflict(conflict, context, canvas, area);
        }
        let footer = match self.error.clone().or(self.source.failure()) {
            _ if self.warned => {
                Tone::Warning.on("The draft is not saved. ")
                    + context.key(Command::Back)
                    + " again drops it."
            }
            Some(error) => StyledLine::failure(error),
            None if self.source.is_pending() => Tone::Dim.on("loading…"),
            None if self.write.is_pending() => Tone::Dim.on("writing…"),
            None => Tone::Dim.on("Saving adds a version; the earlier ones stay."),
        };
        form_dialog(canvas, area, &self.title, &self.form, &[footer]);
    }
}
