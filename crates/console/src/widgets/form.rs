//! A form of labelled fields, one of which has the focus.

use super::Editor;
use crate::completion::{Candidates, Paths};
use crate::keymap::{Code, Command, TextInput};
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells, height_of};
use crate::request::{Outbox, RemoteData, Reply};
use crate::text::{StyledLine, Tone};

enum Input {
    Text(Editor),
    /// Text that Tab completes as a path.
    Path(Editor),
    Choice(&'static [&'static str], usize),
    /// Shown, but not to be changed here.
    Fixed(String),
}

pub(crate) struct Field {
    label: String,
    input: Input,
    /// The placeholder that shows while the field is empty.
    blank: String,
    /// Whether an empty row separates it from the fields above.
    apart: bool,
}

impl Field {
    fn new(label: &str, input: Input) -> Self {
        Self { label: label.into(), input, blank: String::new(), apart: false }
    }

    pub(crate) fn text(label: &str, text: &str) -> Self {
        Self::new(label, Input::Text(Editor::new(text)))
    }

    pub(crate) fn path(label: &str, text: &str) -> Self {
        Self::new(label, Input::Path(Editor::new(text)))
    }

    pub(crate) fn choice(label: &str, options: &'static [&'static str], chosen: &str) -> Self {
        let chosen = options.iter().position(|option| *option == chosen).unwrap_or(0);
        Self::new(label, Input::Choice(options, chosen))
    }

    pub(crate) fn fixed(label: &str, text: &str) -> Self {
        Self::new(label, Input::Fixed(text.into()))
    }

    pub(crate) fn or(self, blank: &str) -> Self {
        Self { blank: blank.into(), ..self }
    }

    pub(crate) fn apart(self) -> Self {
        Self { apart: true, ..self }
    }

    pub(crate) fn value(&self) -> &str {
        match &self.input {
            Input::Text(editor) | Input::Path(editor) => editor.text(),
            Input::Choice(options, chosen) => options[*chosen],
            Input::Fixed(text) => text,
        }
    }

    /// Replaces the text of a text field.
    pub(crate) fn set(&mut self, text: &str) {
        if let Input::Text(editor) = &mut self.input {
            *editor = Editor::new(text);
        }
    }

    fn takes_focus(&self) -> bool {
        !matches!(self.input, Input::Fixed(_))
    }

    /// The field's rows, and the row and column of the cursor.
    fn layout(&self, width: usize, focused: bool) -> (Vec<StyledLine>, Option<(usize, usize)>) {
        match &self.input {
            Input::Text(editor) | Input::Path(editor) if editor.text().is_empty() => {
                (vec![Tone::Dim.on(&self.blank)], Some((0, 0)))
            }
            Input::Text(editor) | Input::Path(editor) if !focused => {
                (vec![Tone::Plain.on_excerpt(editor.text())], None)
            }
            Input::Text(editor) | Input::Path(editor) => {
                let layout = editor.layout(width);
                let cursor = (layout.cursor_row, layout.cursor_column);
                (layout.rows.into_iter().map(StyledLine::from).collect(), Some(cursor))
            }
            Input::Choice(options, chosen) => {
                let shown =
                    options.iter().enumerate().map(|(index, option)| match index == *chosen {
                        true => Tone::Accent.on("● ") + *option,
                        false => Tone::Dim.on(format!("○ {option}")),
                    });
                let how = if focused {
                    Tone::Key.on("  ← →") + Tone::Dim.on(" choose")
                } else {
                    StyledLine::default()
                };
                (vec![StyledLine::join(shown.chain([how]), "  ")], None)
            }
            Input::Fixed(text) => (vec![Tone::Dim.on_excerpt(text)], None),
        }
    }
}

#[derive(Default)]
pub(crate) struct Form {
    pub fields: Vec<Field>,
    focus: usize,
    paths: RemoteData<Paths>,
}

impl Form {
    pub(crate) fn new(fields: Vec<Field>) -> Self {
        let focus = fields.iter().position(Field::takes_focus).unwrap_or(0);
        Self { fields, focus, paths: RemoteData::default() }
    }

    pub(crate) fn focus(&mut self, field: usize) {
        self.focus = field;
    }

    pub(crate) fn hint(&self, command: Command) -> Option<&'static str> {
        let completes = self.candidates().and_then(Candidates::extension).is_some();
        (command == Command::NextField && completes).then_some("complete")
    }

    pub(crate) fn typed(&mut self, typed: TextInput) -> bool {
        match (self.fields.get_mut(self.focus).map(|field| &mut field.input), typed) {
            (Some(Input::Text(editor) | Input::Path(editor)), _) => editor.apply(typed),
            (Some(Input::Choice(options, chosen)), TextInput::Key(key)) => {
                let steps = match key.code {
                    Code::Left => options.len() - 1,
                    Code::Right | Code::Char(' ') => 1,
                    _ => return key.character().is_some(),
                };
                *chosen = (*chosen + steps) % options.len();
                true
            }
            _ => false,
        }
    }

    pub(crate) fn apply(&mut self, command: Command) {
        let count = self.fields.len().max(1);
        let step = match command {
            Command::NextField if self.complete() => return,
            Command::NextField => 1,
            Command::PreviousField => count - 1,
            _ => return,
        };
        let mut others = (1..count).map(|times| (self.focus + times * step) % count);
        self.focus = others.find(|&at| self.fields[at].takes_focus()).unwrap_or(self.focus);
    }

    fn complete(&mut self) -> bool {
        let longer = self.candidates().and_then(Candidates::extension);
        match (self.fields.get_mut(self.focus).map(|field| &mut field.input), longer) {
            (Some(Input::Path(editor)), Some(longer)) => *editor = Editor::new(longer),
            _ => return false,
        }
        true
    }

    fn path(&self) -> Option<&str> {
        let field = self.fields.get(self.focus)?;
        matches!(field.input, Input::Path(_)).then(|| field.value())
    }

    fn candidates(&self) -> Option<&Candidates> {
        self.paths.response().filter(|found| Some(found.typed.as_str()) == self.path())
    }

    pub(crate) fn click(&mut self, target: ClickTarget) {
        let ClickTarget::Field(at) = target else { return };
        match self.fields.get_mut(at).map(|field| &mut field.input) {
            Some(Input::Fixed(_)) | None => return,
            Some(Input::Choice(options, chosen)) => *chosen = (*chosen + 1) % options.len(),
            Some(_) => {}
        }
        self.focus = at;
    }

    pub(crate) fn sync(&mut self, out: &mut Outbox) {
        if let Some(path) = self.path() {
            self.paths.keep_fresh(Paths(path.into()), 0, out);
        }
    }

    pub(crate) fn accept(&mut self, reply: &mut Reply, out: &Outbox) {
        self.paths.accept(reply, out.now);
    }

    /// The files that the focused field could name.
    pub(crate) fn suggestions(&self) -> StyledLine {
        self.candidates().map(|found| found.line(None)).unwrap_or_default()
    }

    fn label_width(&self, width: u16) -> u16 {
        let widest =
            self.fields.iter().map(|field| StyledLine::from(field.label.as_str()).width()).max();
        cells(widest.unwrap_or(0) + 4).min(width / 2)
    }

    pub(crate) fn height(&self, width: u16) -> u16 {
        let room = usize::from(width - self.label_width(width));
        let focused =
            self.fields.get(self.focus).map_or(1, |field| field.layout(room, true).0.len());
        let gaps = self.fields.iter().filter(|field| field.apart).count();
        cells(self.fields.len().saturating_sub(1) + gaps + focused)
    }

    pub(crate) fn view(&self, canvas: &mut Canvas, area: Rect) {
        let (labels, inputs) = area.cut_left(self.label_width(area.width));
        let (mut rows, mut focus_row, mut cursor) = (Vec::new(), 0, None);
        for (index, field) in self.fields.iter().enumerate() {
            rows.extend(field.apart.then(|| (index, false, StyledLine::default())));
            let (lines, at) = field.layout(inputs.width.into(), index == self.focus);
            if index == self.focus {
                focus_row = rows.len() + at.map_or(0, |(row, _)| row);
                cursor = at.map(|(_, column)| column);
            }
            rows.extend(lines.into_iter().enumerate().map(|(row, line)| (index, row == 0, line)));
        }
        let height = usize::from(area.height);
        let top = focus_row.saturating_sub(height / 2).min(rows.len().saturating_sub(height));
        for (row, (index, first, line)) in rows.iter().skip(top).take(height).enumerate() {
            let label = &self.fields[*index].label;
            let label = match *index == self.focus {
                true => Tone::Key.on(format!("▸ {label}")),
                false => Tone::Dim.on(format!("  {label}")),
            };
            if *first {
                canvas.line(labels.row(row), &(label + " "));
            }
            canvas.line(inputs.row(row), line);
            canvas.click_target(area.row(row), ClickTarget::Field(*index));
        }
        if let Some(column) = cursor {
            canvas.cursor(inputs.row(focus_row - top), column);
        }
    }
}

/// Draws a form as a dialog, with `footer` below the fields.
pub(crate) fn form_dialog(
    canvas: &mut Canvas,
    area: Rect,
    title: &str,
    form: &Form,
    footer: &[StyledLine],
) {
    let width = area.width.saturating_sub(8).min(88);
    let below = height_of(footer, width).min(area.height / 2);
    let inside = canvas.dialog(area, (width, form.height(width) + 1 + below), Tone::Accent, title);
    let (fields, rest) = inside.cut_bottom(below + 1);
    form.view(canvas, fields);
    canvas.line(rest.cut_left(2).1, &form.suggestions());
    canvas.paragraph(rest.cut_top(1).1, footer);
}
