//! What a line typed after `:` does.
//!
//! It is read with the grammar of the command line. Commands that the console can show better,
//! such as `diff` or `import`, open their screen or dialog; the rest run as they would in a shell,
//! on the cache and at the moment in view.

use asof_client::{Filter, Moment, Version};
use asof_commands::grammar::SnapshotCommand;
use asof_commands::{Command, time};
use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches};

use crate::completion::expand;
use crate::dialogs::{Confirm, Diff, ExportPreview, Help, Planning, Preview, Printout};
use crate::job::{self, Work};
use crate::keymap::Needs;
use crate::model::{Effect, Intent};
use crate::paint::Cut;
use crate::screens::{Query, Screen, Screens};
use crate::text::Line;
use crate::world::{Seek, World};

/// The words that only the console knows: each with what follows it, and its help.
pub(crate) const OWN_WORDS: [(&str, &str, &str); 5] = [
    ("at", "WHEN", "an epoch, a snapshot, 16:30, 5m ago, live"),
    ("use", "CACHE", "look at another cache"),
    ("where", "FIELD OP VALUE", "test a field with = != < <= > >= ~"),
    ("follow", "KEY", "follow a key on the ring"),
    ("quit", "", "leave the console"),
];

/// A line that has been read.
pub(crate) enum Instruction {
    Live,
    At(Moment),
    Use(String),
    Where(Filter),
    Follow(String),
    /// Unless `at_once`, it asks first if a job is running.
    Quit {
        at_once: bool,
    },
    Help,
    Manual(String),
    Run(Box<asof_commands::Line>),
}

/// Splits a line as a shell would; but what follows `at` and `where` needs no quotes.
pub(crate) fn split(text: &str) -> Result<Vec<String>, Line> {
    match text.trim().split_once(' ') {
        Some((word @ ("at" | "where"), rest)) => Ok(vec![word.into(), rest.trim().into()]),
        _ => shlex::split(text).ok_or_else(|| "A quote is not closed.".into()),
    }
}

/// A word as it has to be typed.
pub(crate) fn quote(word: &str) -> String {
    let bare = word.chars().all(|c| c.is_alphanumeric() || "-_.:/~,+@".contains(c));
    shlex::try_quote(word).ok().filter(|_| !bare).map_or_else(|| word.into(), String::from)
}

/// Reads the words, and refuses what cannot be done here and now.
pub(crate) fn read(words: &[String], world: &World) -> Result<Instruction, Line> {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    Ok(match words[..] {
        ["at", when] => match when.trim_matches(['"', '\'']) {
            "live" | "latest" => Instruction::Live,
            when => Instruction::At(time::parse_moment(when)?),
        },
        ["use", cache] => Instruction::Use(cache.into()),
        ["where", test] => Instruction::Where(test.parse::<Filter>()?),
        ["follow", key] => Instruction::Follow(key.into()),
        ["q" | "quit"] => Instruction::Quit { at_once: false },
        ["q!"] => Instruction::Quit { at_once: true },
        ["help"] => Instruction::Help,
        [first, ..] if let Some((word, value, _)) = OWN_WORDS.iter().find(|own| own.0 == first) => {
            return Err(format!("Write it like this: {word} {value}").into());
        }
        [word @ ("node" | "demo" | "bench" | "completions"), ..] => {
            return Err(format!("{word} runs only in a shell: asof {word}").into());
        }
        _ => match parse(&words, world.body().inside().width.into()) {
            Ok(line) => Instruction::Run(Box::new(situate(line, world)?)),
            Err(error) => return misread(&error),
        },
    })
}

/// Parses the words, with help and errors laid out for `width` columns.
fn parse(words: &[&str], width: usize) -> Result<asof_commands::Line, clap::Error> {
    let matches = asof_commands::Line::command().term_width(width).try_get_matches_from(words)?;
    asof_commands::Line::from_arg_matches(&matches)
}

fn misread(error: &clap::Error) -> Result<Instruction, Line> {
    let text = error.render().to_string();
    if matches!(
        error.kind(),
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    ) {
        return Ok(Instruction::Manual(text));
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
fn situate(mut line: asof_commands::Line, world: &World) -> Result<asof_commands::Line, Line> {
    let needs = match line.command {
        _ if !line.command.changes() => Needs::Nothing,
        Command::Revert(_) | Command::Restore(_) => Needs::Writing,
        Command::Snapshot(SnapshotCommand::Create { .. }) => Needs::Writing,
        _ => Needs::Present,
    };
    if let Some(reason) = world.forbids(needs) {
        return Err(reason);
    }
    line.common.cache.get_or_insert_with(|| world.cache.clone());
    let in_view = Some(world.moment()).filter(|moment| *moment != Moment::ReadTime);
    match &mut line.command {
        Command::Get(get) if get.version.is_none() => get.at = get.at.take().or(in_view),
        Command::Query(query) => query.rows.at = query.rows.at.take().or(in_view),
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
        Command::Import(import) => import.source = expand(&import.source).display().to_string(),
        Command::Batch(batch) => batch.file = expand(&batch.file).display().to_string(),
        _ => {}
    }
    Ok(line)
}

pub(crate) fn run(words: &[String], world: &mut World, screens: &mut Screens) {
    match read(words, world) {
        Err(reason) => world.complain(reason),
        Ok(Instruction::Live) => world.go_to(None),
        Ok(Instruction::At(moment)) => world.seek(Seek::To(moment)),
        Ok(Instruction::Use(cache)) => world.use_cache(cache),
        Ok(Instruction::Where(filter)) => {
            screens.query.add(filter, world);
            screens.shown = Screen::Query;
        }
        Ok(Instruction::Follow(key)) => world.intents.push(Intent::Follow(key.into())),
        Ok(Instruction::Quit { at_once: true }) => world.out.effects.push(Effect::Quit),
        Ok(Instruction::Quit { at_once: false }) => Confirm::quit(world),
        Ok(Instruction::Help) => Help::open(screens.current().offers(world), world),
        Ok(Instruction::Manual(text)) => world.open(Printout::text("help", &text)),
        Ok(Instruction::Run(line)) => dispatch(words.join(" "), *line, world, screens),
    }
}

fn dispatch(title: String, line: asof_commands::Line, world: &mut World, screens: &mut Screens) {
    let cache = line.common.cache.clone().unwrap_or_default();
    let as_in_a_shell = line.common.json || line.common.yes;
    match line.command {
        _ if as_in_a_shell => start(title, line, world),
        Command::Compare(compare) => {
            let small = |version| Version(version).small();
            screens.ring.compare(small(compare.a), small(compare.b), world);
            screens.shown = Screen::Ring;
        }
        Command::Query(query) if Query::can_show(&query) => {
            world.use_cache(cache);
            match query.rows.at.clone() {
                None | Some(Moment::Now | Moment::ReadTime) => world.go_to(None),
                Some(moment) if moment != world.moment() => world.seek(Seek::To(moment)),
                Some(_) => {}
            }
            screens.query.load(&query, world);
            screens.shown = Screen::Query;
        }
        Command::Diff(diff) => {
            world.use_cache(cache);
            world.open(Diff::of(diff.from, diff.to, diff.prefix.bytes));
        }
        Command::Revert(revert) => Preview::open(cache, Planning::Revert(revert), world),
        Command::Restore(restore) => Preview::open(cache, Planning::Restore(restore), world),
        Command::Import(import) => Preview::open(cache, Planning::Import(import), world),
        Command::Export(export) => ExportPreview::open(cache, export, world),
        _ => start(title, line, world),
    }
}

/// What changes something or writes a file goes on in the background. What is only there to be
/// read gets a dialog, and ends when that is closed.
fn start(title: String, line: asof_commands::Line, world: &mut World) {
    let background = line.command.changes() || job::file_written(&line.command).is_some();
    let work = Work::Run(title, Box::new(line));
    if background { world.start(work) } else { Printout::follow(work, world) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keymap::Keymap;
    use crate::model::Model;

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
        let model = Model::new(crate::Options::default(), keymap, String::new());
        asof_fuzz::fuzz(&samples, 200, |input| {
            let text = String::from_utf8_lossy(input);
            if !text.is_empty() && !text.contains('\0') {
                assert_eq!(split(&format!("get {}", quote(&text))).unwrap(), ["get", &text]);
            }
            let Ok(words) = split(&text) else { return false };
            if let Some((typed, before)) = words.split_last() {
                crate::completion::expect(before, typed);
            }
            let refusal = read(&words, &model.world).err().map(|why| why.plain());
            assert!(refusal.iter().all(|why| !why.is_empty() && !why.contains(char::is_control)));
            refusal.is_none()
        });
    }
}
