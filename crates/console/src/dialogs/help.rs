//! Lists every key from the key table, starting with those of the current screen or dialog.

use crate::command_line::CONSOLE_COMMANDS;
use crate::context::{Component, Context};
use crate::cursor::{MOVE_COMMANDS, scroll};
use crate::keymap::{Binding, Command, Needs, TABLE};
use crate::paint::{Canvas, Rect, RectExt, cells};
use crate::text::{StyledLine, Tone};

const COLUMN: u16 = 52;

pub(crate) struct Help {
    /// The commands of the screen or dialog that it was opened from.
    here: Vec<Command>,
    top: usize,
}

impl Help {
    pub(crate) fn open(commands: Vec<Command>, context: &mut Context) {
        let mut here = Vec::new();
        for command in commands {
            if !command.binding().hint.is_empty() && !here.contains(&command) {
                here.push(command);
            }
        }
        context.open(Self { here, top: 0 });
    }

    /// The sections, spread over as many columns as fit.
    fn columns(&self, context: &Context, area: Rect) -> Vec<Vec<StyledLine>> {
        let entry = |keys: String, help: &str| Tone::Key.on(format!("{keys:>9}  ")) + help;
        let shown = |binding: &&Binding| {
            (!context.read_only || binding.needs == Needs::Nothing)
                && (binding.command != Command::Switch || context.switch.is_some())
        };
        let describe = |binding: &Binding| {
            let keys: Vec<String> =
                context.keymap.keys(binding.command).map(|key| key.to_string()).collect();
            let keys = Some(keys.join(" ")).filter(|all| all.chars().count() <= 9);
            entry(keys.unwrap_or_else(|| context.keymap.label(binding.command)), binding.help)
        };

        let here =
            self.here.iter().map(|command| command.binding()).filter(shown).map(describe).collect();
        let others = TABLE.iter().map(|(title, bindings)| {
            let rest = bindings.iter().filter(|binding| !self.here.contains(&binding.command));
            (*title, rest.filter(shown).map(describe).collect::<Vec<_>>())
        });
        let sections = [("Here", here)].into_iter().chain(others);
        let own = CONSOLE_COMMANDS.iter().map(|(word, _, help)| entry(format!(":{word}"), help));
        let typed =
            own.chain([entry(":help put".into(), "any command of the shell works here")]).collect();
        let sections: Vec<_> =
            sections.chain([("Commands", typed)]).filter(|(_, all)| !all.is_empty()).collect();

        let count = usize::from(area.inside().width / COLUMN).max(1);
        let each =
            sections.iter().map(|(_, entries)| entries.len() + 2).sum::<usize>().div_ceil(count);
        let (mut columns, mut column) = (Vec::new(), Vec::new());
        for (title, entries) in sections {
            if column.len() + entries.len() / 2 >= each && columns.len() + 1 < count {
                columns.push(std::mem::take(&mut column));
            }
            column.push(Tone::Strong.on(format!("{:11}{title}", "")));
            column.extend(entries.into_iter().chain([StyledLine::default()]));
        }
        columns.push(column);
        columns
    }
}

fn longest(columns: &[Vec<StyledLine>]) -> usize {
    columns.iter().map(Vec::len).max().unwrap_or(1) - 1
}

impl Component for Help {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [&MOVE_COMMANDS[..], &[Command::Back, Command::Help, Command::Quit]].concat()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Down => Some("scroll"),
            Command::PageDown => Some("more"),
            Command::Help | Command::Quit => Some(""),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if !MOVE_COMMANDS.contains(&command) {
            return context.close();
        }
        let len = longest(&self.columns(context, context.body()));
        self.top = scroll(self.top, command, len, context.body().inside().height.into());
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let columns = self.columns(context, area);
        let more = longest(&columns).saturating_sub(self.top + usize::from(area.inside().height));
        let note = Tone::Dim.on(if more > 0 { format!("↓ {more} more") } else { String::new() });
        canvas.clear(area);
        let mut rest = canvas.frame(area, Tone::Accent, &Tone::Strong.on("Help"), &note);
        let width = rest.width / cells(columns.len());
        for lines in columns {
            let column;
            (column, rest) = rest.cut_left(width);
            canvas.lines(column, lines.get(self.top..).unwrap_or_default());
        }
    }
}
