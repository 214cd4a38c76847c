//! Carries out a line typed after `:`.
//!
//! Commands that the console can show better, such as `diff` or `import`, open their screen or
//! dialog. The rest run as they would in a shell.

use asof_client::{Moment, Version};
use asof_commands::Command;

use crate::command_line::{self, CommandLine};
use crate::context::{Context, Intent, Screen, Seek};
use crate::dialogs::{
    Confirm, ContextPicker, Diff, ExportPreview, Help, OutputDialog, PlanKind, Preview,
};
use crate::job::{self, Task};
use crate::request::Effect;
use crate::screens::{Query, Screens};

pub(crate) fn run(words: &[String], context: &mut Context, screens: &mut Screens) {
    match command_line::read(words, context) {
        Err(reason) => context.show_error(reason),
        Ok(CommandLine::Live) => context.go_to(None),
        Ok(CommandLine::At(moment)) => context.seek(Seek::To(moment)),
        Ok(CommandLine::Use(cache)) => context.use_cache(cache),
        Ok(CommandLine::Context(None)) => ContextPicker::open(context),
        Ok(CommandLine::Context(Some(name))) => match context.jobs.first() {
            Some(job) => {
                context.show_error(format!("Still at work in this cluster: {}.", job.title))
            }
            None => context.out.effects.push(Effect::SwitchContext(name)),
        },
        Ok(CommandLine::Where(filter)) => {
            screens.query.add(filter, context);
            screens.shown = Screen::Query;
        }
        Ok(CommandLine::Follow(key)) => context.intents.push(Intent::Follow(key.into())),
        Ok(CommandLine::Quit { at_once: true }) => context.out.effects.push(Effect::Quit),
        Ok(CommandLine::Quit { at_once: false }) => Confirm::quit(context),
        Ok(CommandLine::Help) => context.open(Help::of(screens.current(), context)),
        Ok(CommandLine::Manual(text)) => context.open(OutputDialog::text("help", &text)),
        Ok(CommandLine::Run(line)) => run_shell_command(words.join(" "), *line, context, screens),
    }
}

fn run_shell_command(
    title: String,
    line: asof_commands::Line,
    context: &mut Context,
    screens: &mut Screens,
) {
    let cache = line.common.cache.clone().unwrap_or_default();
    let as_in_a_shell = line.common.json || line.common.yes;
    match line.command {
        _ if as_in_a_shell => start(title, line, context),
        Command::Compare(compare) => {
            let small = |version| Version(version).small();
            screens.ring.compare(small(compare.a), small(compare.b), context);
            screens.shown = Screen::Ring;
        }
        Command::Query(query) if Query::can_show(&query) => {
            context.use_cache(cache);
            match query.rows.at.clone() {
                None | Some(Moment::Now | Moment::ReadTime) => context.go_to(None),
                Some(moment) if moment != context.moment() => context.seek(Seek::To(moment)),
                Some(_) => {}
            }
            screens.query.load(&query, context);
            screens.shown = Screen::Query;
        }
        Command::Diff(diff) => {
            context.use_cache(cache);
            context
                .open(Diff::of(diff.from, diff.to, diff.prefix.bytes).by(diff.writer.selected()));
        }
        Command::Usage(usage) if usage.limit.is_none() => {
            context.use_cache(cache);
            screens.usage.show_tree(usage.prefix.bytes, usage.separator, context);
            screens.shown = Screen::Usage;
        }
        Command::Revert(revert) => Preview::open(cache, PlanKind::Revert(revert), context),
        Command::Restore(restore) => Preview::open(cache, PlanKind::Restore(restore), context),
        Command::Import(import) if import.stage.is_none() => {
            Preview::open(cache, PlanKind::Import(import), context)
        }
        Command::Export(export) => ExportPreview::open(cache, export, context),
        _ => start(title, line, context),
    }
}

/// A command that changes the cluster or writes a file runs in the background. Any other gets an
/// output dialog, and is cancelled when that closes.
fn start(title: String, line: asof_commands::Line, context: &mut Context) {
    let background = line.command.changes() || job::file_written(&line.command).is_some();
    let task = Task::Run(title, Box::new(line));
    if background { context.start(task) } else { OutputDialog::follow(task, context) }
}
