//! `asof demo`: the console on real nodes in this process, with made-up data and live writers.

mod nodes;
mod sample;
mod sessions;
mod writers;

use std::path::Path;
use std::sync::Arc;

use asof_client::Client;
use asof_commands::{Failure, Result};
use asof_console::{NodeSwitch, Options, Origin};
use asof_server::Config;
use tempfile::TempDir;
use tokio::signal::unix::SignalKind;

use self::nodes::Nodes;
use crate::args::Cli;
use crate::{console, node, signals};

/// Puts its temporary folder in `keep`. Drop that after the runtime, when no node writes to it.
pub(crate) async fn run(cli: &Cli, count: u8, keep: &mut Option<TempDir>) -> Result<()> {
    let config = Config::load(&cli.node).map_err(node::failure)?;
    let options = console::options(cli, &config)?;
    let is_chosen = cli.node.listen.is_some() || config.listen != Config::DEFAULT_LISTEN;
    let listen = if is_chosen { config.listen } else { Config::throwaway().listen };
    let first = Config { listen, resp_listen: config.resp_listen, ..Config::throwaway() };
    // Dying in a signal would leave the nodes' folders behind.
    let stop = signals::stop_signal()?;
    let mut hangup = signals::listen(SignalKind::hangup())?;
    let folder = tempfile::Builder::new().prefix("asof-demo-").tempdir();
    let folder =
        keep.insert(folder.map_err(|error| Failure::io("make a temporary folder", &error))?);
    let nodes = tokio::select! {
        nodes = prepare(count, first, folder.path()) => nodes?,
        _ = stop => return Ok(()),
        _ = hangup.recv() => return Ok(()),
    };
    let options = Options {
        origin: Origin::Demo,
        cache: cli.common.cache.clone().unwrap_or(sample::SHOP.into()),
        context: None,
        switch: (count > 1).then(|| nodes.clone() as Arc<dyn NodeSwitch>),
        follow: Some((sample::ODOMETER.into(), writers::LAPS.into())),
        ..options
    };
    let cluster = nodes.client_options().await;
    let writing = writers::start(|name| named(&cluster, Some(name.into())))?;
    let ended = console::open(named(&cluster, cli.connection.client_name())?, options).await;
    drop(writing);
    nodes.stop().await;
    ended
}

fn named(cluster: &asof_client::Options, name: Option<String>) -> asof_client::Result<Client> {
    Client::new(asof_client::Options { name, ..cluster.clone() })
}

/// `first` has the addresses of the first node.
async fn prepare(count: u8, first: Config, folder: &Path) -> Result<Arc<Nodes>> {
    eprintln!("Starting {} with sample data…", asof_commands::text::counted(count.into(), "node"));
    let mut nodes = Nodes::new(count, folder);
    nodes.add(first).await?;
    // One node writes the sample sooner than several do, and the others are filled as they join.
    let cluster = nodes.client_options().await;
    let client = named(&cluster, None)?;
    sample::load(&|name| named(&cluster, Some(name.into()))).await?;
    for _ in 1..count {
        nodes.add(Config::throwaway()).await?;
    }
    nodes.wait_for_replicas(&client).await?;
    Ok(Arc::new(nodes))
}
