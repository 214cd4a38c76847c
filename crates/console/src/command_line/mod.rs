//! Parses and checks a line typed after `:`.
//!
//! A line is one of the console's own commands, or any command of the shell. A shell command
//! defaults to the cache and the moment in view.

mod next_word;

use asof_client::{Filter, Moment};
use asof_commands::grammar::{BackupCommand, CreateBackup, SnapshotCommand};
use asof_commands::{Command, time};
use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches};

pub(crate) use self::next_word::{Expected, expect};
use crate::completion::expand;
use crate::context::Context;
use crate::keymap::Needs;
use crate::paint::RectExt;
use crate::text::StyledLine;

/// The commands that exist only in the console: name, arguments and help.
pub(crate) const CONSOLE_COMMANDS: [(&str, &str, &str); 6] = [
    ("at", "WHEN", "an epoch, a snapshot, 16:30, yesterday, live"),
    ("use", "CACHE", "look at another cache"),
    ("context", "[NAME]", "switch to a saved cluster, or list them"),
    ("where", "FIELD OP VALUE", "test a field with = != < <= > >= ~"),
    ("follow", "KEY", "follow a key on the ring"),
    ("quit", "", "leave the console"),
];

/// A parsed line.
pub(crate) enum CommandLine {
    Live,
    At(Moment),
    Use(String),
    /// Switch to this saved context, or choose one.
    Context(Option<String>),
    Where(Filter),
    Follow(String),
    /// Asks first if a job is running, unless `at_once` is set.
    Quit {
        at_once: bool,
    },
    Help,
    Manual(String),
    Run(Box<asof_commands::Line>),
}

/// Splits a line into words as a shell would. The argument of `at` or `where` needs no quotes.
pub(crate) fn split(text: &str) -> Result<Vec<String>, StyledLine> {
    match text.trim().split_once(' ') {
        Some((word @ ("at" | "where"), rest)) => Ok(vec![word.into(), rest.trim().into()]),
        _ => shlex::split(text).ok_or_else(|| "A quote is not closed.".into()),
    }
}

/// Quotes `word` if a shell would need that.
pub(crate) fn quote(word: &str) -> String {
    let bare = word.chars().all(|c| c.is_alphanumeric() || "-_.:/~,+@".contains(c));
    shlex::try_quote(word).ok().filter(|_| !bare).map_or_else(|| word.into(), String::from)
}

/// Parses the words. A change is refused if the console is read-only or shows the past.
pub(crate) fn read(words: &[String], context: &Context) -> Result<CommandLine, StyledLine> {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    Ok(match words[..] {
        ["at", when] => match when.trim_matches(['"', '\'']) {
            "live" | "latest" => CommandLine::Live,
            when => CommandLine::At(time::parse_moment(when)?),
        },
        ["use", cache] => CommandLine::Use(cache.into()),
        ["context"] | ["context", "list"] => CommandLine::Context(None),
        ["context", name] | ["context", "use", name] => CommandLine::Context(Some(name.into())),
        ["where", test] => CommandLine::Where(test.parse::<Filter>()?),
        ["follow", key] => CommandLine::Follow(key.into()),
        ["q" | "quit"] => CommandLine::Quit { at_once: false },
        ["q!"] => CommandLine::Quit { at_once: true },
        ["help"] => CommandLine::Help,
        [first, ..]
            if let Some((word, value, _)) = CONSOLE_COMMANDS.iter().find(|own| own.0 == first) =>
        {
            return Err(format!("Write it like this: {word} {value}").into());
        }
        [word @ ("node" | "demo" | "bench" | "completions"), ..] => {
            return Err(format!("{word} runs only in a shell: asof {word}").into());
        }
        _ => match parse(&words, context.body().inside().width.into()) {
            Ok(line) => CommandLine::Run(Box::new(apply_view_defaults(line, context)?)),
            Err(error) => return help_or_error(&error),
        },
    })
}

/// What may be kept of a line for later runs: no value, no key that was to be erased, and no URL
/// that may hold a password.
pub(crate) fn to_remember(text: &str, line: &CommandLine) -> Option<String> {
    let kept = match line {
        CommandLine::Run(line) => match &line.command {
            Command::Put(put) => format!("put {} ", quote(&String::from_utf8_lossy(&put.key))),
            Command::Erase(_) => return None,
            _ => text.into(),
        },
        CommandLine::Quit { .. } => return None,
        _ => text.into(),
    };
    let may_hold_a_secret = kept.contains("://") && kept.contains(['@', '?']);
    Some(kept).filter(|kept| !may_hold_a_secret && !kept.contains(char::is_control))
}

/// Parses the words, with help and errors laid out for `width` columns.
fn parse(words: &[&str], width: usize) -> Result<asof_commands::Line, clap::Error> {
    let matches = asof_commands::Line::command().term_width(width).try_get_matches_from(words)?;
    asof_commands::Line::from_arg_matches(&matches)
}

fn help_or_error(error: &clap::Error) -> Result<CommandLine, StyledLine> {
    let text = error.render().to_string();
    if matches!(
        error.kind(),
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    ) {
        return Ok(CommandLine::Manual(text));
    }
    let lines = text.trim_start_matches("error: ").lines().map(str::trim);
    let cause =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    Err(cause
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
        .replace(" tip: ", "; ")
        .into())
}

/// Fills in the cache and the moment in view, where the line names none.
fn apply_view_defaults(
    mut line: asof_commands::Line,
    context: &Context,
) -> Result<asof_commands::Line, StyledLine> {
    let needs = match line.command {
        _ if !line.command.changes() => Needs::Nothing,
        Command::Revert(_) | Command::Restore(_) => Needs::Writing,
        Command::Snapshot(SnapshotCommand::Create { .. }) => Needs::Writing,
        _ => Needs::Present,
    };
    if let Some(reason) = context.why_forbidden(needs) {
        return Err(reason);
    }
    line.common.cache.get_or_insert_with(|| context.cache.clone());
    let in_view = Some(context.moment()).filter(|moment| *moment != Moment::ReadTime);
    match &mut line.command {
        Command::Get(get) if get.version.is_none() => get.at = get.at.take().or(in_view),
        Command::Blame(blame) => blame.at = blame.at.take().or(in_view),
        Command::Query(query) if query.staged.is_none() => {
            query.rows.at = query.rows.at.take().or(in_view)
        }
        Command::Export(export) => {
            export.rows.at = export.rows.at.take().or(in_view);
            export.output = export.output.take().map(expand);
        }
        Command::Snapshot(SnapshotCommand::Create { at, .. }) => *at = at.take().or(in_view),
        Command::Snapshot(
            SnapshotCommand::Save { file, .. } | SnapshotCommand::Load { file, .. },
        ) => {
            *file = expand(&*file);
        }
        Command::Backup(
            BackupCommand::Create(CreateBackup { place, .. })
            | BackupCommand::List { place }
            | BackupCommand::Verify { place }
            | BackupCommand::Restore { place, .. },
        ) => *place = expand(&*place).display().to_string(),
        Command::Import(import) => import.source = expand(&import.source).display().to_string(),
        Command::Batch(batch) => batch.file = expand(&batch.file).display().to_string(),
        _ => {}
    }
    Ok(line)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keymap::Keymap;

    #[test]
    fn fuzz_typed_lines() {
        let samples = [
            "at 5m ago",
            "where Unit price >= '5'",
            "use shop",
            r#"put 'a b' "c\"d" --if-version 3 --if-arrived 7 --ttl 1h --cache shop"#,
            "query --at close --where n<5 --valid-at 2026-03-25 --sum n --group-by g --limit 9",
            "revert 16:30 now --prefix p --except k --dry-run",
            "import ~/a.csv --key id day --valid-from day --date-order dmy",
            "cache create c --layout split --history forever --eviction lru -y",
            "snapshot create s --ttl 30d --only c",
            "compare 3 65530 --help",
        ];
        let keymap = Keymap::new(&Default::default()).unwrap();
        let context = Context::new(crate::Options::default(), keymap, String::new());
        asof_fuzz::fuzz(&samples, 200, |input| {
            let text = String::from_utf8_lossy(input);
            if !text.is_empty() && !text.contains('\0') {
                assert_eq!(split(&format!("get {}", quote(&text))).unwrap(), ["get", &text]);
            }
            let Ok(words) = split(&text) else { return false };
            if let Some((typed, before)) = words.split_last() {
                expect(before, typed);
            }
            let refusal = read(&words, &context).err().map(|why| why.plain());
            assert!(refusal.iter().all(|why| !why.is_empty() && !why.contains(char::is_control)));
            refusal.is_none()
        });
    }
}
