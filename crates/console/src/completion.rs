//! Completing a typed line. Commands, flags and the kind of each value are read from the grammar,
//! so a new command completes without a change here.

use std::path::PathBuf;
use std::sync::LazyLock;

use asof_commands::{Result, Session};
use clap::{Arg, CommandFactory};

use crate::command_line::OWN_WORDS;
use crate::remote::Question;
use crate::text::{Line, Tone};

const MOST_FILES: usize = 2_000;

static GRAMMAR: LazyLock<clap::Command> = LazyLock::new(|| {
    let mut grammar = asof_commands::Line::command();
    grammar.build();
    grammar
});

/// The words that start with what was typed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Candidates {
    pub typed: String,
    pub words: Vec<String>,
}

impl Candidates {
    pub(crate) fn among(typed: &str, words: impl IntoIterator<Item = String>) -> Self {
        let words = words.into_iter().filter(|word| word.starts_with(typed)).collect();
        Self { typed: typed.into(), words }
    }

    /// What all of them start with, if that is more than was typed.
    pub(crate) fn extension(&self) -> Option<String> {
        let first = self.words.first()?;
        let shared =
            |word: &String| first.bytes().zip(word.bytes()).take_while(|(a, b)| a == b).count();
        let length = first.floor_char_boundary(self.words.iter().map(shared).min()?);
        (length > self.typed.len()).then(|| first[..length].to_owned())
    }

    /// All in a row, from the chosen one's neighbour on. Paths go without their folder.
    pub(crate) fn line(&self, chosen: Option<usize>) -> Line {
        let folder = self.typed.rfind('/').map_or(0, |slash| slash + 1);
        let words = self.words.iter().enumerate().skip(chosen.unwrap_or(0).saturating_sub(1));
        let words = words.take(40).map(|(index, word)| {
            let tone = if chosen == Some(index) { Tone::AccentBadge } else { Tone::Accent };
            tone.on_start_of(&word[folder..])
        });
        Line::join(words, "  ")
    }
}

/// The files and folders whose paths start like this.
#[derive(Clone, PartialEq)]
pub(crate) struct Paths(pub String);

impl Question for Paths {
    type Answer = Candidates;

    async fn ask(self, _: Session) -> Result<Candidates> {
        let (folder, start) = self.0.split_at(self.0.rfind('/').map_or(0, |slash| slash + 1));
        let mut words = Vec::new();
        if let Ok(mut entries) = tokio::fs::read_dir(PathBuf::from(".").join(expand(folder))).await
        {
            while words.len() < MOST_FILES
                && let Ok(Some(entry)) = entries.next_entry().await
            {
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with(start) && (!name.starts_with('.') || !start.is_empty()) {
                    let is_folder =
                        tokio::fs::metadata(entry.path()).await.is_ok_and(|m| m.is_dir());
                    words.push(format!("{folder}{name}{}", if is_folder { "/" } else { "" }));
                }
            }
        }
        words.sort();
        Ok(Candidates { typed: self.0, words })
    }
}

/// A path with a leading `~/` spelt out, as a shell would.
pub(crate) fn expand(path: impl Into<PathBuf>) -> PathBuf {
    let path = path.into();
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path,
    }
}

/// What may come next on a line.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expected {
    Words(Vec<String>),
    Moment,
    Cache,
    Snapshot,
    Node,
    Key,
    Path,
}

/// What may follow the words `before`, and a line on how the command that they name is used.
pub(crate) fn expect(before: &[String], typed: &str) -> (Expected, String) {
    if let Some((word, value, help)) =
        OWN_WORDS.iter().find(|own| before.first().is_some_and(|first| first == own.0))
    {
        return (kind_of(value), format!("{word} {value}: {help}"));
    }
    let (mut command, mut path) = (&*GRAMMAR, Vec::new());
    let (mut given, mut flag) = (0, None::<&Arg>);
    for word in before {
        if flag.take().is_some() {
            continue;
        }
        if let Some(long) = word.strip_prefix("--") {
            let named = command.get_arguments().find(|arg| arg.get_long() == Some(long));
            flag = named.filter(|arg| arg.get_action().takes_values());
        } else if let Some(inner) = command.find_subcommand(word) {
            command = inner;
            path.push(word.clone());
        } else {
            given += 1;
        }
    }

    let help_of = |arg: &Arg| arg.get_help().map(ToString::to_string).unwrap_or_default();
    path.extend(command.get_positionals().map(name_of));
    let usage = match (flag, command.get_about()) {
        (Some(flag), _) => format!("{}: {}", name_of(flag), help_of(flag)),
        (None, Some(about)) if !path.is_empty() => format!("{}: {about}", path.join(" ")),
        _ => String::new(),
    };
    let argument =
        flag.or(command.get_positionals().nth(given).filter(|_| !typed.starts_with('-')));
    let expected = match argument {
        Some(arg) if !arg.get_possible_values().is_empty() => {
            Expected::Words(arg.get_possible_values().iter().map(|v| v.get_name().into()).collect())
        }
        Some(arg) if arg.get_long() == Some("cache") => Expected::Cache,
        Some(arg) => kind_of(&name_of(arg)),
        None if command.has_subcommands() && !typed.starts_with('-') => {
            let own = OWN_WORDS.iter().filter(|_| before.is_empty()).map(|own| own.0);
            let names = command.get_subcommands().map(clap::Command::get_name);
            Expected::Words(own.chain(names).map(String::from).collect())
        }
        None => {
            let flags = command.get_arguments().filter_map(Arg::get_long);
            Expected::Words(flags.map(|long| format!("--{long}")).collect())
        }
    };
    (expected, usage)
}

fn name_of(arg: &Arg) -> String {
    let given = arg.get_value_names().and_then(<[_]>::first);
    given.map_or_else(|| arg.get_id().as_str().to_uppercase(), ToString::to_string)
}

fn kind_of(value_name: &str) -> Expected {
    match value_name {
        "WHEN" | "FROM" | "TO" | "FROM|EPOCH" => Expected::Moment,
        "CACHE" => Expected::Cache,
        "SNAPSHOT" => Expected::Snapshot,
        "NODE" => Expected::Node,
        "KEY" => Expected::Key,
        name if name.starts_with("FILE") => Expected::Path,
        _ => Expected::Words(Vec::new()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(line: &str, typed: &str) -> Expected {
        expect(&line.split_whitespace().map(String::from).collect::<Vec<_>>(), typed).0
    }

    fn words(line: &str, typed: &str) -> Vec<String> {
        let Expected::Words(words) = after(line, typed) else { panic!("{line}") };
        Candidates::among(typed, words).words
    }

    #[test]
    fn the_grammar_says_what_comes_next() {
        assert_eq!(words("", "sn"), ["snapshot"]);
        assert_eq!(words("snapshot", "c"), ["create"]);
        assert_eq!(words("put k v", "--t"), ["--ttl"]);
        assert_eq!(words("cache create c --layout", ""), ["marker", "split"]);
        assert_eq!(after("diff --prefix p close", ""), Expected::Moment);
        assert_eq!(after("snapshot drop", ""), Expected::Snapshot);
        assert_eq!(after("snapshot save now", ""), Expected::Path);
        assert_eq!(after("cluster drain", ""), Expected::Node);
        assert_eq!(after("get k --cache", ""), Expected::Cache);
        assert_eq!(after("use", ""), Expected::Cache);
    }

    #[test]
    fn the_shared_start_ends_between_characters() {
        let candidates = Candidates::among("c", ["café".to_owned(), "cafè".to_owned()]);
        assert_eq!(candidates.extension().as_deref(), Some("caf"));
    }
}
