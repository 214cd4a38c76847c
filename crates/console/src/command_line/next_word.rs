//! Works out what may be typed next on the `:` line. Commands, flags and the kind of each value
//! come from the clap grammar, so a new command completes without a change here.

use std::sync::LazyLock;

use clap::{Arg, CommandFactory};

use super::CONSOLE_COMMANDS;

static GRAMMAR: LazyLock<clap::Command> = LazyLock::new(|| {
    let mut grammar = asof_commands::Line::command();
    grammar.build();
    grammar
});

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

/// What may follow the words `before`, and a usage line for the command that they name.
pub(crate) fn expect(before: &[String], typed: &str) -> (Expected, String) {
    if let Some((word, value, help)) =
        CONSOLE_COMMANDS.iter().find(|own| before.first().is_some_and(|first| first == own.0))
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
            let own = CONSOLE_COMMANDS.iter().filter(|_| before.is_empty()).map(|own| own.0);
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
    use crate::completion::Candidates;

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
        assert_eq!(words("put k v", "--t"), ["--type", "--ttl"]);
        assert_eq!(words("cache create c --layout", ""), ["marker", "split"]);
        assert_eq!(after("diff --prefix p close", ""), Expected::Moment);
        assert_eq!(after("snapshot drop", ""), Expected::Snapshot);
        assert_eq!(after("snapshot save now", ""), Expected::Path);
        assert_eq!(after("cluster drain", ""), Expected::Node);
        assert_eq!(after("get k --cache", ""), Expected::Cache);
        assert_eq!(after("use", ""), Expected::Cache);
    }
}
