//! How to reach the cluster: by flags, by the environment, or by a saved context.

use std::path::PathBuf;
use std::time::Duration;

use asof_client::Options;
use asof_commands::{Failure, Result, time};
use asof_server::{Config, environment, read_text};
use clap::Args;

use crate::contexts::{Contexts, SavedContext};

#[derive(Clone, Debug, Args)]
#[command(about = None, long_about = None)]
pub(crate) struct Connection {
    /// The nodes to try, in order [default: 127.0.0.1:7420]
    #[arg(long, global = true, env = "ASOF_ENDPOINT", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) endpoint: Vec<String>,
    /// A cluster that `context add` has saved [default: the one of `context use`]
    #[arg(long, global = true, env = "ASOF_CONTEXT", value_name = "NAME")]
    pub(crate) context: Option<String>,
    /// A file that holds the token; ASOF_TOKEN holds the token itself
    #[arg(long, global = true, env = "ASOF_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The name that is stored with this command's writes [default: your login name]
    #[arg(long, global = true, env = "ASOF_CLIENT", value_name = "NAME")]
    client: Option<String>,
    /// Use TLS, and trust the PEM authorities in this file
    #[arg(long, global = true, env = "ASOF_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long to wait for each answer [default: 10s]
    #[arg(long, global = true, env = "ASOF_TIMEOUT", value_name = "SPAN")]
    #[arg(value_parser = time::parse_interval)]
    timeout: Option<Duration>,
    /// What was given as flags, and not by the environment.
    #[arg(skip)]
    pub(crate) typed: SavedContext,
    /// The context in use, once it has been chosen.
    #[arg(skip)]
    pub(crate) saved: SavedContext,
}

impl Connection {
    /// Notes which settings are flags, and lets those beat the environment.
    pub(crate) fn note_flags(&mut self, is_typed: impl Fn(&str) -> bool) {
        match (is_typed("endpoint"), is_typed("context")) {
            (true, false) => self.context = None,
            (false, true) => self.endpoint.clear(),
            _ => {}
        }
        self.typed = SavedContext {
            endpoints: if is_typed("endpoint") { self.endpoint.clone() } else { Vec::new() },
            token_file: self.token_file.clone().filter(|_| is_typed("token_file")),
            ca_file: self.ca_file.clone().filter(|_| is_typed("ca_file")),
            ..SavedContext::default()
        };
    }

    /// Chooses the context: the one that is named, or else the default unless an endpoint is.
    pub(crate) fn choose_context(&mut self) -> Result<()> {
        match (&self.context, self.endpoint.is_empty()) {
            (None, false) => return Ok(()),
            (Some(name), false) => {
                let both = format!("both the context {name:?} and an endpoint are given");
                return Err(Failure::invalid(both)
                    .advise("leave out one; ASOF_CONTEXT and ASOF_ENDPOINT count too"));
            }
            (_, true) => {}
        }
        let all = Contexts::load()?;
        let Some(name) = self.context.as_ref().or(all.current.as_ref()) else { return Ok(()) };
        self.saved = all.get(name)?.clone();
        self.context = Some(name.clone());
        Ok(())
    }

    /// The same settings for another context. A token or an authority that was given as a flag was
    /// meant for the first cluster, and stays behind.
    pub(crate) fn switched_to(&self, name: &str) -> Result<Self> {
        let mut other = Self {
            endpoint: Vec::new(),
            context: Some(name.into()),
            token_file: self.token_file.clone().filter(|_| self.typed.token_file.is_none()),
            ca_file: self.ca_file.clone().filter(|_| self.typed.ca_file.is_none()),
            typed: SavedContext::default(),
            ..self.clone()
        };
        other.choose_context().map(|()| other)
    }

    /// Whether a cluster is named, by an endpoint or by a context.
    pub(crate) fn names_a_cluster(&self) -> bool {
        !self.endpoint.is_empty() || self.context.is_some()
    }

    /// Everything goes through one node, so that the commands of a script keep their order in
    /// snapshots although no process lives long enough to pass an epoch along.
    pub(crate) fn options(&self) -> Result<Options> {
        let Self { typed, saved, .. } = self;
        let given = self.endpoint.iter().chain(&saved.endpoints).map(|endpoint| endpoint.trim());
        let mut options = Options::new(given.filter(|endpoint| !endpoint.is_empty()));
        if options.endpoints.is_empty() {
            options.endpoints.push(Config::DEFAULT_LISTEN.into());
        }
        (options.route_to_leaders, options.discover) = (false, false);
        options.timeout = self.timeout.unwrap_or(options.timeout);
        // A flag beats the context, and that beats the environment.
        let first = |files: [&Option<PathBuf>; 3]| files.into_iter().flatten().next().cloned();
        options.ca_file = first([&typed.ca_file, &saved.ca_file, &self.ca_file]);
        options.token = token(first([&typed.token_file, &saved.token_file, &self.token_file]))?;
        options.name = self.client_name();
        Ok(options)
    }

    pub(crate) fn client_name(&self) -> Option<String> {
        self.client.clone().or_else(|| whoami::username().ok())
    }
}

fn token(file: Option<PathBuf>) -> Result<Option<String>> {
    let Some(file) = file else {
        let token = environment::variable("ASOF_TOKEN");
        let token = token.map(|token| token.to_string_lossy().trim().to_owned());
        return Ok(token.filter(|token| !token.is_empty()));
    };
    let text = read_text(&file).map_err(Failure::invalid)?;
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [token] => Ok(Some(token.into())),
        _ => Err(Failure::invalid(format!("{} must hold the token alone", file.display()))),
    }
}
