//! `asof demo`: the console on real nodes in this process, with made-up data and live writers.

mod nodes;
mod sample;
mod writers;

use std::sync::Arc;

use asof_client::Client;
use asof_commands::Result;
use asof_console::{NodeSwitch, Options, Origin};
use asof_server::Config;

use self::nodes::Nodes;
use crate::args::Cli;
use crate::{console, node};

pub(crate) async fn run(cli: &Cli, count: u8) -> Result<()> {
    let options = console::options(cli, &Config::load(&cli.node).map_err(node::failure)?)?;
    let stop = crate::stop_signal()?;
    let nodes = tokio::select! {
        nodes = prepare(count) => nodes?,
        _ = stop => return Ok(()),
    };
    let options = Options {
        origin: Origin::Demo,
        cache: cli.common.cache.clone().unwrap_or(sample::PARTS.into()),
        switch: (count > 1).then(|| nodes.clone() as Arc<dyn NodeSwitch>),
        follow: Some((writers::ODOMETER.into(), writers::LAPS.into())),
        ..options
    };
    let writing = writers::start(&Client::new(nodes.reach().await)?);
    let ended = console::open(Client::new(nodes.reach().await)?, options).await;
    drop(writing);
    nodes.stop().await;
    ended
}

async fn prepare(count: u8) -> Result<Arc<Nodes>> {
    eprintln!("Starting {} with sample data…", asof_commands::text::counted(count.into(), "node"));
    let nodes = Arc::new(Nodes::start(count).await?);
    let client = Client::new(nodes.reach().await)?;
    sample::load(&client).await?;
    Nodes::settle(&client, count).await?;
    Ok(nodes)
}
