//! Lists the keys of the current screen or dialog in its own words, and then those that work
//! everywhere. A search covers the keys of all screens.

use crate::command_line::CONSOLE_COMMANDS;
use crate::context::{Component, Context, Intent};
use crate::cursor::{MOVE_COMMANDS, scroll};
use crate::keymap::{Command, Needs, TABLE};
use crate::paint::{Canvas, Rect, RectExt, cells};
use crate::text::{StyledLine, Tone};

const COLUMN: u16 = 56;

/// A heading, and the keys and words under it.
type Section = (&'static str, Vec<(String, &'static str)>);

pub(crate) struct Help {
    /// The commands of the screen or dialog that it was opened from, each with its words.
    here: Vec<(Command, &'static str)>,
    search: String,
    top: usize,
}

impl Help {
    pub(crate) fn of(component: &dyn Component, context: &Context) -> Self {
        let mut here = Vec::new();
        for command in component.commands(context) {
            let (binding, own) = (command.binding(), component.help(command));
            let is_obvious = own.is_none() && binding.hint.is_empty();
            if !is_obvious && here.iter().all(|(listed, _)| *listed != command) {
                here.push((command, own.unwrap_or(binding.help)));
            }
        }
        Self { here, search: String::new(), top: 0 }
    }

    fn sections(&self, context: &Context) -> Vec<Section> {
        let entry = |(command, words): (Command, &'static str)| {
            let is_offered = (!context.read_only || command.binding().needs == Needs::Nothing)
                && (command != Command::Switch || context.switch.is_some());
            let keys = Vec::from_iter(context.keymap.keys(command).map(|key| key.to_string()));
            let keys = Some(keys.join(" ")).filter(|all| all.chars().count() <= 9);
            is_offered.then(|| (keys.unwrap_or_else(|| context.keymap.label(command)), words))
        };
        let mut sections: Vec<Section> =
            vec![("Here", self.here.iter().copied().filter_map(entry).collect())];
        for (title, bindings) in TABLE {
            let rest = bindings.iter().filter(|binding| {
                self.here.iter().all(|(command, _)| *command != binding.command)
                    && (!self.search.is_empty()
                        || Command::everywhere().any(|it| it == binding.command))
            });
            sections.push((title, rest.filter_map(|it| entry((it.command, it.help))).collect()));
        }
        let own = CONSOLE_COMMANDS.iter().map(|(word, _, help)| (format!(":{word}"), *help));
        let shell = (":help put".into(), "any command of the shell works here");
        sections.push(("Commands", own.chain([shell]).collect()));
        let wanted = self.search.to_lowercase();
        for (title, entries) in &mut sections {
            entries.retain(|(keys, words)| {
                format!("{title} {keys} {words}").to_lowercase().contains(&wanted)
            });
        }
        sections.retain(|(_, entries)| !entries.is_empty());
        sections
    }

    /// The sections, spread over as many columns as fit.
    fn columns(&self, context: &Context, area: Rect) -> Vec<Vec<StyledLine>> {
        let (sections, count) =
            (self.sections(context), usize::from(area.inside().width / COLUMN).max(1));
        let each =
            sections.iter().map(|(_, entries)| entries.len() + 2).sum::<usize>().div_ceil(count);
        let (mut columns, mut column) = (Vec::new(), Vec::new());
        for (title, entries) in sections {
            if column.len() + entries.len() / 2 >= each
                && !column.is_empty()
                && columns.len() + 1 < count
            {
                columns.push(std::mem::take(&mut column));
            }
            column.push(Tone::Strong.on(format!("{:11}{title}", "")));
            column.extend(
                entries
                    .into_iter()
                    .map(|(keys, words)| Tone::Key.on(format!("{keys:>9}  ")) + words),
            );
            column.push(StyledLine::default());
        }
        columns.push(column);
        columns
    }
}

fn longest(columns: &[Vec<StyledLine>]) -> usize {
    columns.iter().map(Vec::len).max().unwrap_or(0).saturating_sub(1)
}

impl Component for Help {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [&[Command::Filter][..], &MOVE_COMMANDS, &[Command::Back, Command::Help, Command::Quit]]
            .concat()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Filter => Some("search the keys of every screen"),
            Command::Down => Some("scroll"),
            Command::PageDown => Some("more"),
            Command::Help | Command::Quit => Some(""),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        match command {
            Command::Filter => context.intents.push(Intent::EditFilter(self.search.clone())),
            Command::Back if !self.search.is_empty() => self.filter(""),
            Command::Back | Command::Help | Command::Quit => context.close(),
            _ => {
                let len = longest(&self.columns(context, context.body()));
                self.top = scroll(self.top, command, len, context.body().inside().height.into());
            }
        }
    }

    fn filter(&mut self, text: &str) {
        (self.search, self.top) = (text.into(), 0);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let columns = self.columns(context, area);
        let has_more = longest(&columns) > self.top + usize::from(area.inside().height);
        let title = Tone::Strong.on("Help") + StyledLine::filter(&self.search);
        canvas.clear(area);
        let mut rest = canvas.frame(area, Tone::Accent, &title, &StyledLine::default());
        match (has_more, longest(&columns)) {
            (true, _) if self.search.is_empty() => {
                canvas.footer(area, &Tone::Dim.on("↓ the keys that work everywhere"))
            }
            (true, _) => canvas.footer(area, &Tone::Dim.on("↓ more")),
            (false, 0) => canvas.message(rest, &[Tone::Dim.on("No key does that.")]),
            (false, _) => {}
        }
        let width = rest.width / cells(columns.len());
        for lines in columns {
            let column;
            (column, rest) = rest.cut_left(width);
            canvas.lines(column, lines.get(self.top..).unwrap_or_default());
        }
    }
}
