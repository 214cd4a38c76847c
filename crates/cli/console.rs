//! `asof` with no command: finds or starts a node, and opens the console on it.
//!
//! No logger is installed, so that a node in this process cannot write over the screen.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use asof_client::{Client, Health};
use asof_commands::{Failure, Result};
use asof_console::{ClusterContext, ContextStore, Options, Origin};
use asof_server::{Config, Storage};
use etcetera::BaseStrategy;

use crate::args::Cli;
use crate::connection::Connection;
use crate::contexts::{Contexts, SavedContext};
use crate::node;

pub(crate) async fn run(cli: &Cli) -> Result<()> {
    let mut config = Config::load(&cli.node).map_err(node::failure)?;
    let options = options(cli, &config)?;
    // The console outlives any one node, and passes its floor along when it moves to another.
    let mut client_options = asof_client::Options { discover: true, ..cli.connection.options()? };
    let scheme = if config.tls.is_some() { "https://" } else { "" };
    if cli.connection.names_a_cluster() {
        return open(Client::new(client_options)?, options).await;
    }
    client_options.ca_file = client_options.ca_file.or_else(|| config.tls.as_ref()?.ca.clone());
    if config.storage.is_none() {
        let address = format!("{scheme}{}", config.listen);
        client_options.endpoints = vec![address.clone()];
        let client = Client::new(client_options.clone())?;
        if client.health(&address).await != Health::Down {
            return open(client, options).await;
        }
    } else if config.listen == Config::DEFAULT_LISTEN
        && cli.node.listen.is_none()
        && TcpListener::bind(&config.listen).is_err()
    {
        // A second console with data of its own should simply work; its header shows the port.
        config.listen = Config::throwaway().listen;
    }

    let origin = match config.storage {
        Some(Storage::Memory) => Origin::InMemory,
        _ => Origin::Embedded,
    };
    let advertised = config.advertise.clone().filter(|_| config.tls.is_some());
    let server = node::open(config).await?.serve().await.map_err(node::failure)?;
    let address = advertised.unwrap_or_else(|| reachable(server.listen()).to_string());
    client_options.endpoints = vec![format!("{scheme}{address}")];
    let ended = tokio::select! {
        ended = open(Client::new(client_options)?, Options { origin, ..options }) => ended,
        reason = server.failed() => return Err(node::stopped(&reason)),
    };
    server.shutdown().await;
    ended
}

/// The console's options. Fails off a terminal, before any node is started for nothing.
pub(crate) fn options(cli: &Cli, config: &Config) -> Result<Options> {
    if !std::io::stdin().is_terminal() || !std::io::stdout().is_terminal() {
        return Err(Failure::invalid(asof_console::Error::NoTerminal.to_string()));
    }
    let (cache, read_only, settings) = (cli.cache(), cli.read_only, config.console.clone());
    let state = etcetera::choose_base_strategy().ok().and_then(|folders| folders.state_dir());
    Ok(Options {
        cache,
        read_only,
        settings,
        context: describe(&cli.connection),
        contexts: Some(Arc::new(Switcher(cli.connection.clone()))),
        history_file: state.map(|folder| folder.join("asof/history")),
        ..Options::default()
    })
}

fn describe(connection: &Connection) -> Option<ClusterContext> {
    Some(as_shown(connection.context.clone()?, &connection.saved))
}

fn as_shown(name: String, saved: &SavedContext) -> ClusterContext {
    let SavedContext { endpoints, color, read_only, .. } = saved.clone();
    ClusterContext { name, endpoints, color, read_only }
}

/// Connects the console to other contexts.
struct Switcher(Connection);

impl ContextStore for Switcher {
    fn list(&self) -> Result<Vec<ClusterContext>> {
        let saved = Contexts::load()?.contexts.into_iter();
        Ok(saved.map(|(name, saved)| as_shown(name, &saved)).collect())
    }

    fn connect(&self, name: &str) -> Result<(Client, ClusterContext)> {
        let connection = self.0.switched_to(name)?;
        let client = Client::new(asof_client::Options { discover: true, ..connection.options()? })?;
        Ok((client, as_shown(name.into(), &connection.saved)))
    }
}

pub(crate) async fn open(client: Client, options: Options) -> Result<()> {
    match asof_console::run(client, options).await {
        // `panics::supervise` ends the process, once the cause has been printed.
        Err(asof_console::Error::Panicked) => std::future::pending().await,
        ended => ended.map_err(|error| Failure::invalid(error.to_string())),
    }
}

/// Where this machine reaches a listener, which may be on every address.
fn reachable(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        listener.set_ip(match listener {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    listener
}
