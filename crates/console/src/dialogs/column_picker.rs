//! Chooses the key columns of an import that has named none.

use asof_commands::grammar::Import;

use crate::context::{Component, Context, Intent};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Column, Rect, cells, page};
use crate::text::{StyledLine, Tone};
use crate::widgets::List;

pub(crate) struct ColumnPicker {
    list: List<String>,
    /// The parts of a key of several columns, in the order in which they were ticked.
    ticked: Vec<String>,
    /// The cache and the import to try again, unless a form will.
    retry: Option<Box<(String, Import)>>,
}

impl ColumnPicker {
    pub(crate) fn new(columns: &[String], retry: Option<(String, Import)>) -> Self {
        let rows = columns
            .iter()
            .map(|name| (name.clone(), vec!["".into(), Tone::Plain.on_excerpt(name).into()]));
        let mut list = List::default();
        list.set(vec![Column::text("").min_width(3), Column::elastic("column")], rows.collect());
        Self { list, ticked: Vec::new(), retry: retry.map(Box::new) }
    }
}

impl Component for ColumnPicker {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [Command::Open, Command::ToggleKey, Command::Back]
            .into_iter()
            .chain(self.list.commands())
            .collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Open => Some("use"),
            Command::ToggleKey => Some("tick, for a key of several"),
            Command::Sort | Command::Copy => Some(""),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if self.list.execute(command, page(context.body().height), context) {
            return;
        }
        match (command, self.list.selected().cloned()) {
            (Command::ToggleKey, Some(name)) if self.ticked.contains(&name) => {
                self.ticked.retain(|it| *it != name)
            }
            (Command::ToggleKey, name) => self.ticked.extend(name),
            (Command::Open, Some(name)) => {
                let columns = if self.ticked.is_empty() { vec![name] } else { self.ticked.clone() };
                context
                    .intents
                    .extend([Intent::Close, Intent::KeyColumnsPicked(columns, self.retry.take())]);
            }
            (Command::Open, None) => {}
            _ => context.close(),
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        if self.list.click(target) {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let size = (44, cells(self.list.len().max(3) + 1));
        let inside = canvas.dialog(area, size, Tone::Accent, "Which column holds the key?");
        self.list.view_with(canvas, inside, 0, true, |name, row| {
            let place = self.ticked.iter().position(|ticked| ticked == name);
            row[0] =
                StyledLine::from(place.map_or("[ ]".into(), |place| format!("[{}]", place + 1)));
        });
    }
}
