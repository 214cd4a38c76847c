//! Writing one key: a new one, an edit, or an old version brought back.
//!
//! The write holds only if the key is still at the version that was shown. If it is not, both sides
//! are shown, and the draft stays.

mod draft;

use asof_client::{Action, Condition, Error, Expiry, Op, Record, Version};
use asof_commands::{Failure, Result, Session, text, time};
use bytes::Bytes;

use self::draft::Shape;
use super::form_dialog;
use super::viewer::Fetch;
use crate::keymap::Command;
use crate::model::{Effect, Intent};
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::part::Part;
use crate::remote::{Question, Remote, Reply, explain};
use crate::text::{Line, Tone};
use crate::values::{self, Entry};
use crate::widgets::{Field, Form, Typed};
use crate::world::World;

/// How much of each side a conflict compares.
const COMPARED: usize = 128 << 10;
const ALWAYS: &str = "always";

#[derive(Clone)]
pub(crate) struct Write(pub String, pub Op);

impl Question for Write {
    type Answer = Option<Record>;

    async fn ask(self, session: Session) -> Result<Self::Answer> {
        Ok(session.client.write(&self.0, self.1).await?.record)
    }
}

/// What stood in the way of the write, and the draft against it.
struct Conflict {
    current: Option<Record>,
    entries: Vec<Entry>,
}

/// The form has the key, then the fields of the value, then three that say how to write it.
pub(crate) struct Edit {
    cache: String,
    title: String,
    /// The version that is replaced, unless the key is new.
    base: Option<Record>,
    bitemporal: bool,
    source: Remote<Fetch>,
    /// Whether to go straight to `$EDITOR`, and to save what comes back.
    outside: bool,
    shape: Shape,
    form: Form,
    /// Whether leaving would lose work, and whether the user has been told so.
    dirty: bool,
    warned: bool,
    error: Option<String>,
    conflict: Option<Conflict>,
    write: Remote<Write>,
}

impl Edit {
    fn new(title: String, base: Option<Record>, valid_from: &str, world: &World) -> Self {
        let key = base
            .as_ref()
            .map_or(Field::text("key", ""), |base| Field::fixed("key", &text::visible(&base.key)));
        let guards: &[&str] =
            if base.is_some() { &["if unchanged", ALWAYS] } else { &["if absent", ALWAYS] };
        let lifetime = match base.as_ref().and_then(|base| base.expires_at) {
            Some(end) => format!("until {}, as before; or 30s, or never", world.clock(end)),
            None => "for ever; or such as 30s".into(),
        };
        let bitemporal = world.is_bitemporal();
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
        ]);
        Self {
            cache: world.cache.clone(),
            title,
            base,
            bitemporal,
            source: Remote::default(),
            outside: false,
            shape: Shape::Text,
            form,
            dirty: false,
            warned: false,
            error: None,
            conflict: None,
            write: Remote::default(),
        }
    }

    pub(crate) fn create(world: &mut World) {
        world.open(Self::new(format!("New key in {}", world.cache), None, "", world));
    }

    /// Starts from the value of `source`, to replace `base`.
    pub(crate) fn open(base: &Record, source: &Record, outside: bool, world: &mut World) {
        let title = match source.version == base.version {
            true => format!("Edit version {}", base.version),
            false => {
                format!("Bring back version {}, over version {}", source.version, base.version)
            }
        };
        // A version is brought back to its own business time, while an edit holds from now on.
        let valid_from = source.valid_from.filter(|_| source.version != base.version);
        let valid_from = valid_from.map(time::business).unwrap_or_default();
        let mut edit = Self { outside, ..Self::new(title, Some(base.clone()), &valid_from, world) };
        if source.omitted == 0 {
            edit.begin(source.value.clone().unwrap_or_default(), world);
        } else {
            let fetch = Fetch {
                cache: world.cache.clone(),
                key: source.key.clone(),
                version: source.version,
            };
            edit.source.ask(fetch, &mut world.out);
        }
        world.open(edit);
    }

    fn begin(&mut self, value: Bytes, world: &mut World) {
        self.set_value(&value, true);
        if self.outside {
            world.out.effects.push(Effect::Edit(value));
        }
    }

    fn is_ready(&self) -> bool {
        !self.source.is_pending() && self.source.failure().is_none() && !self.write.is_pending()
    }

    fn set_value(&mut self, value: &Bytes, as_fields: bool) {
        let (shape, fields) = Shape::of(value, as_fields);
        let mut all = std::mem::take(&mut self.form.fields);
        all.splice(1..=self.shape.len(), fields);
        (self.shape, self.form) = (shape, Form::new(all));
    }

    fn value(&self) -> Result<Bytes, String> {
        self.shape.value(&self.form.fields[1..=self.shape.len()])
    }

    fn op(&self) -> Result<Op, String> {
        let [time, guard, source] =
            [1, 2, 3].map(|at| self.form.fields[self.shape.len() + at].value().trim());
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
            // Another business time replaces nothing, unless a value starts at just that time.
            Some(base) if valid_from.is_none() || valid_from == base.valid_from => base.unchanged(),
            _ => Condition::Absent,
        };
        Ok(Op::new(key, Action::Put(self.value()?, expiry)).when(condition).valid_from(valid_from))
    }

    fn save(&mut self, condition: Option<Condition>, world: &mut World) {
        match self.op() {
            Ok(op) => {
                let condition = condition.unwrap_or(op.condition);
                self.write.ask(Write(self.cache.clone(), op.when(condition)), &mut world.out);
            }
            Err(reason) => self.error = Some(reason),
        }
    }

    fn saved(&mut self, outcome: Result<Option<Record>>, world: &mut World) {
        match outcome {
            Ok(record) => {
                world.close();
                world.changed_something();
                if let Some(Record { key, version, arrived_at, .. }) = record {
                    let name = text::excerpt(&key, 40);
                    world.say(Line::success(format!(
                        "{name} is at version {version}, from epoch {arrived_at}."
                    )));
                    world.intents.push(Intent::Reveal(key));
                }
            }
            Err(Failure::Request(Error::Refused { current, .. })) => {
                let start = |value: Bytes| value.slice(..value.len().min(COMPARED));
                let theirs = current.as_ref().and_then(|record| record.value.clone()).map(start);
                let entries =
                    values::differences(theirs.as_deref(), self.value().ok().map(start).as_deref());
                self.conflict = Some(Conflict { current: current.map(|record| *record), entries });
            }
            Err(failure) => self.error = Some(explain(&failure)),
        }
    }

    fn view_conflict(&self, conflict: &Conflict, world: &World, canvas: &mut Canvas, area: Rect) {
        let stands = match &conflict.current {
            Some(now) if now.is_deleted() => {
                format!("It was deleted as version {}, in epoch {}.", now.version, now.arrived_at)
            }
            Some(now) => {
                format!("It is at version {}, written in epoch {}.", now.version, now.arrived_at)
            }
            None => "It no longer exists.".into(),
        };
        let cause = match self.write.asked().map(|write| write.1.condition) {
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
        let rest = canvas
            .paragraph(rest, &[Tone::Strong.on(cause), stands.into(), Line::default(), legend]);
        canvas.entries(rest.cut_bottom(1).0, &conflict.entries);
        let choices = world.key(Command::Overwrite)
            + " write the draft over theirs   "
            + world.key(Command::Back)
            + " back to the draft";
        canvas.line(keys, &choices);
    }
}

impl Part for Edit {
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::*;
        match (&self.conflict, &self.shape) {
            (Some(_), _) => vec![Overwrite, Back],
            _ if !self.is_ready() => vec![Back],
            (None, Shape::Opaque(_)) => vec![Submit, NextField, PreviousField, Back, Outside],
            (None, _) => vec![Submit, NextField, PreviousField, Back, Outside, Raw],
        }
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Submit => Some("save"),
            Command::Back if self.conflict.is_none() => Some("cancel"),
            Command::Raw if matches!(self.shape, Shape::Text) => Some("as fields"),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let (conflict, warned) = (self.conflict.take(), std::mem::take(&mut self.warned));
        self.error = None;
        match (command, conflict) {
            (Command::Overwrite, Some(Conflict { current, .. })) => {
                let absent = Condition::Version { version: Version::NONE, arrived_at: None };
                self.save(Some(current.map_or(absent, |record| record.unchanged())), world);
            }
            (_, Some(_)) => {}
            (Command::Submit, _) => self.save(None, world),
            (Command::Back, _) if self.dirty && !warned => self.warned = true,
            (Command::Back, _) => world.close(),
            (Command::Outside | Command::Raw, _) => match self.value() {
                Err(reason) => self.error = Some(reason),
                Ok(value) if command == Command::Outside => {
                    world.out.effects.push(Effect::Edit(value))
                }
                Ok(value) => self.set_value(&value, matches!(self.shape, Shape::Text)),
            },
            _ => self.form.apply(command),
        }
    }

    fn typed(&mut self, typed: Typed, _: &mut World) -> bool {
        let taken = self.conflict.is_none() && self.is_ready() && self.form.typed(typed);
        self.dirty |= taken;
        self.warned &= !taken;
        taken
    }

    fn click(&mut self, spot: Spot, _: &mut World) {
        self.form.click(spot);
    }

    fn edited(&mut self, value: Result<Bytes, String>, world: &mut World) {
        let at_once = std::mem::take(&mut self.outside);
        match value {
            Err(reason) => self.error = Some(reason),
            Ok(value) if at_once && self.value().is_ok_and(|old| old == value) => {
                world.close();
                world.say("The value is as it was, so nothing was written.");
            }
            Ok(value) => {
                self.set_value(&value, true);
                self.dirty = true;
                if at_once {
                    self.save(None, world);
                }
            }
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if let Some(Ok((value, _))) = self.source.finish(reply, world.now()) {
            self.begin(value, world);
        }
        if let Some(outcome) = self.write.finish(reply, world.now()) {
            self.saved(outcome, world);
        }
    }

    fn close(&mut self, world: &mut World) {
        self.source.cancel(&mut world.out);
        if self.write.is_pending() {
            world.complain("The write was under way, and may yet be applied.");
        }
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        if let Some(conflict) = &self.conflict {
            return self.view_conflict(conflict, world, canvas, area);
        }
        let footer = match self.error.clone().or(self.source.failure()) {
            _ if self.warned => {
                Tone::Warning.on("The draft is not saved. ")
                    + world.key(Command::Back)
                    + " again drops it."
            }
            Some(error) => Line::failure(error),
            None if self.source.is_pending() => Tone::Dim.on("loading…"),
            None if self.write.is_pending() => Tone::Dim.on("writing…"),
            None => Tone::Dim.on("Saving adds a version; the earlier ones stay."),
        };
        form_dialog(canvas, area, &self.title, &self.form, &[footer]);
    }
}
