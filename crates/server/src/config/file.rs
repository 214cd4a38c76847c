//! The configuration file. Its keys are the flags, and the flags' own parsers read its values, so
//! the two cannot drift apart.

use std::collections::BTreeMap;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Args, Command, FromArgMatches};
use toml::{Spanned, Value};

use super::args::NodeArgs;
use super::text::read_text;

const CONSOLE: &str = "console";
/// The no-break space and the curly quotes, which come with text pasted from a web page.
const TYPOGRAPHIC: [char; 5] = ['\u{a0}', '“', '”', '‘', '’'];

/// The node's settings in a file, and its `[console]` table.
pub(super) fn read(path: &Path) -> Result<(NodeArgs, serde_json::Value), String> {
    let text = read_text(path)?;
    let line_at = |offset| text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let fault =
        |offset, why: &str| format!("{}, line {}: {why}", path.display(), 1 + line_at(offset));
    // Show the error but not the line, which could be a secret pasted into the wrong file.
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let hint = match text.lines().nth(line_at(offset)).unwrap_or_default() {
            line if line.trim_start().starts_with("```") => "; remove the ``` lines of Markdown",
            line if line.contains(TYPOGRAPHIC) => {
                "; type its no-break spaces and curly quotes plainly"
            }
            _ => "",
        };
        fault(offset, &format!("{}{hint}", error.message()))
    })?;
    let mut entries: Vec<_> = table.into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let flags = NodeArgs::augment_args(Command::new("asof").no_binary_name(true))
        .mut_args(|flag| flag.env(None));
    let folder = path.parent().unwrap_or(Path::new(""));
    let (mut settings, mut console) = (NodeArgs::default(), serde_json::Value::Null);
    for (key, value) in entries {
        let here = |why: String| fault(key.span().start, &why);
        if key.get_ref() == CONSOLE {
            // A setting appended to the end of the file ends up in this table, where it would be
            // ignored.
            let is_flag = |key: &&String| flags.get_arguments().any(|flag| flag.get_id() == *key);
            if let Some(stray) = value.as_table().and_then(|table| table.keys().find(is_flag)) {
                return Err(here(format!(
                    "{stray} is a setting of the node; move it above [console]"
                )));
            }
            console = serde_json::to_value(value).map_err(|error| here(error.to_string()))?;
            continue;
        }
        let setting = parse(&flags, key.get_ref(), &value, folder).map_err(here)?;
        if (setting.in_memory && settings.data_dir.is_some())
            || (setting.data_dir.is_some() && settings.in_memory)
        {
            return Err(here("data_dir and in_memory exclude each other".into()));
        }
        settings = setting.or(settings);
    }
    Ok((settings, console))
}

fn parse(flags: &Command, key: &str, value: &Value, folder: &Path) -> Result<NodeArgs, String> {
    let known = || flags.get_arguments().filter(|flag| flag.get_id() != "config");
    let Some(flag) = known().find(|flag| flag.get_id() == key) else {
        let names = known().filter(|flag| !flag.is_hide_set()).map(|flag| flag.get_id().as_str());
        let likeness = |name: &&str| strsim::jaro_winkler(&key.to_lowercase(), name);
        let nearest = names.chain([CONSOLE]).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let nearest = nearest.unwrap_or_default();
        return Err(format!("unknown key {key:?}; the nearest known key is {nearest:?}"));
    };
    let words = to_arguments(flag, value, folder).map_err(|why| format!("{key} takes {why}"))?;
    let matches = flags.clone().try_get_matches_from(words);
    matches.and_then(|matches| NodeArgs::from_arg_matches(&matches)).map_err(|error| {
        match (std::error::Error::source(&error), error.kind()) {
            (Some(why), ErrorKind::ValueValidation) => format!("bad value for {key}: {why}"),
            _ => format!("bad value for {key}"),
        }
    })
}

/// The command-line arguments that give `flag` this value. The error names the type that it takes.
fn to_arguments(flag: &Arg, value: &Value, folder: &Path) -> Result<Vec<String>, &'static str> {
    let name = format!("--{}", flag.get_long().unwrap_or_default());
    let kind = flag.get_value_names().and_then(<[_]>::first).map(|kind| kind.as_str());
    match (flag.get_action(), kind, value) {
        (ArgAction::SetTrue, _, Value::Boolean(on)) => Ok(Vec::from_iter(on.then_some(name))),
        (_, Some("BOOL"), Value::Boolean(on)) => Ok(vec![format!("{name}={on}")]),
        (ArgAction::SetTrue, ..) | (_, Some("BOOL"), _) => Err("true or false"),
        (_, Some("FILE" | "DIR"), Value::String(path)) => {
            Ok(vec![format!("{name}={}", folder.join(path).display())])
        }
        (_, Some("FILE" | "DIR"), _) => Err("a path in quotes"),
        (_, _, Value::String(text)) => Ok(vec![format!("{name}={text}")]),
        (_, _, Value::Integer(number)) => Ok(vec![format!("{name}={number}")]),
        (ArgAction::Append, _, Value::Array(items)) => {
            let words = items.iter().map(|item| to_arguments(flag, item, folder));
            Ok(words.collect::<Result<Vec<_>, _>>()?.concat())
        }
        _ => Err("text in quotes or a whole number"),
    }
}
