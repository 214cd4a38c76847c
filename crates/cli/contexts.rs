//! Saved clusters, and the command `context`. A context holds the path of a token, never the token.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use asof_client::{Error, check_cache_name};
use asof_commands::{Failure, Output, Result, Session, Tone};
use asof_server::read_text;
use clap::Subcommand;
use etcetera::BaseStrategy;
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Debug, Subcommand)]
pub(crate) enum ContextCommand {
    /// Save the cluster that --endpoint, --token-file, --ca-file and --read-only describe
    Add {
        /// Its name, such as prod
        name: String,
        /// The colour of its name in the console: a name such as red, 0 to 255, or #rrggbb
        #[arg(long, value_name = "COLOR", value_parser = asof_console::check_color)]
        color: Option<String>,
    },
    /// Make it the one that commands and the console use by default
    Use {
        /// Its name
        #[arg(required_unless_present = "none")]
        name: Option<String>,
        /// Use no context by default
        #[arg(long, conflicts_with = "name")]
        none: bool,
    },
    /// List the saved clusters
    List,
    /// Forget one; the cluster itself is not touched
    Drop {
        /// Its name
        name: String,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SavedContext {
    pub(crate) endpoints: Vec<String>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) color: Option<String>,
    #[serde(default)]
    pub(crate) read_only: bool,
}

/// The contents of `contexts.toml`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Contexts {
    pub(crate) current: Option<String>,
    pub(crate) contexts: BTreeMap<String, SavedContext>,
}

fn path() -> Option<PathBuf> {
    Some(etcetera::choose_base_strategy().ok()?.config_dir().join("asof/contexts.toml"))
}

impl Contexts {
    /// Without the file there are none.
    pub(crate) fn load() -> Result<Self> {
        let Some(path) = path().filter(|path| path.exists()) else { return Ok(Self::default()) };
        toml::from_str(&read_text(&path).map_err(Failure::invalid)?).map_err(|error| {
            Failure::invalid(format!("{} is wrong: {}", path.display(), error.message()))
        })
    }

    /// Replaces the file in one step.
    fn save(&self) -> Result<()> {
        let path = path()
            .ok_or_else(|| Failure::invalid("there is no home folder; set XDG_CONFIG_HOME"))?;
        let text = toml::to_string(self).map_err(|error| Failure::invalid(error.to_string()))?;
        let replace = || {
            // The file may be a link into somebody's dotfiles.
            let path = path.canonicalize().unwrap_or(path.clone());
            let folder = path.parent().unwrap_or(&path);
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path).map(drop).map_err(|error| error.error)
        };
        replace().map_err(|error| Failure::io(format!("write {}", path.display()), &error))
    }

    pub(crate) fn get(&self, name: &str) -> Result<&SavedContext> {
        let saved = self.contexts.get(name).ok_or_else(|| {
            Failure::invalid(format!("there is no context {name:?}"))
                .advise("`context list` shows them")
        })?;
        if saved.endpoints.iter().all(|endpoint| endpoint.trim().is_empty()) {
            return Err(Failure::invalid(format!("the context {name:?} has no endpoint")));
        }
        Ok(saved)
    }

    fn add(&mut self, name: &str, mut context: SavedContext) -> Result<()> {
        check_cache_name(name).map_err(|_| {
            Failure::invalid(format!(
                "{name:?} cannot name a context; use letters, digits, - and _"
            ))
        })?;
        if context.endpoints.iter().all(|endpoint| endpoint.trim().is_empty()) {
            return Err(Failure::invalid("a context needs --endpoint"));
        }
        if self.contexts.contains_key(name) {
            let taken = Failure::invalid(format!("there is already a context {name:?}"));
            return Err(taken.advise(format!("`context drop {name}` forgets it")));
        }
        // This checks the endpoints, and calls none of them.
        asof_client::Client::new(asof_client::Options::new(&context.endpoints))?;
        for file in [&mut context.token_file, &mut context.ca_file].into_iter().flatten() {
            // The path is not shown, in case it is the token itself.
            let found = std::fs::metadata(&file).and_then(|_| std::path::absolute(&file));
            *file = found.map_err(|error| {
                Failure::io("find the file of --token-file or --ca-file", &error)
            })?;
        }
        self.contexts.insert(name.into(), context);
        Ok(())
    }
}

/// `described` is the cluster that the flags of this command line describe.
pub(crate) async fn run(
    session: &Session,
    command: ContextCommand,
    described: SavedContext,
) -> Result<()> {
    let mut all = Contexts::load()?;
    let (name, done) = match command {
        ContextCommand::List => return list(session, &all).await,
        ContextCommand::Add { name, color } => {
            all.add(&name, SavedContext { color, ..described })?;
            let done =
                format!("saved the context {name}; `context use {name}` makes it the default");
            (Some(name), done)
        }
        ContextCommand::Use { name, .. } => {
            name.iter().try_for_each(|name| all.get(name).map(drop))?;
            all.current.clone_from(&name);
            let done = format!("the default context is now {}", name.as_deref().unwrap_or("none"));
            (name, done)
        }
        ContextCommand::Drop { name } => {
            let missing = || Error::Invalid(format!("there is no context {name:?}"));
            all.contexts.remove(&name).ok_or_else(missing)?;
            all.current.take_if(|current| *current == name);
            let done = format!("dropped the context {name}");
            (Some(name), done)
        }
    };
    all.save()?;
    session.answer(json!({ "name": name }), done).await
}

async fn list(session: &Session, all: &Contexts) -> Result<()> {
    let width = all.contexts.keys().map(String::len).max().unwrap_or(0);
    if all.contexts.is_empty() && !session.json {
        session.note("there are no contexts; `context add NAME --endpoint ADDR` saves one");
    }
    for (name, saved) in &all.contexts {
        let is_current = all.current.as_ref() == Some(name);
        if session.json {
            let SavedContext { endpoints, token_file, ca_file, color, read_only } = saved;
            let object = json!({
                "name": name, "current": is_current, "endpoints": endpoints, "token_file": token_file,
                "ca_file": ca_file, "color": color, "read_only": read_only,
            });
            session.answer(object, String::new()).await?;
            continue;
        }
        let notes = [saved.color.as_deref(), saved.read_only.then_some("read-only")];
        let line = vec![
            Tone::Strong.on(format!("{} {name:width$}  ", if is_current { '*' } else { ' ' })),
            Tone::Plain.on(saved.endpoints.join(",")),
            Tone::Faint.on(String::from_iter(notes.iter().flatten().flat_map(|note| ["  ", note]))),
        ];
        session.frontend.show(Output::Lines(vec![line])).await?;
    }
    Ok(())
}
