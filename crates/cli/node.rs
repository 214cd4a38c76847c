//! `asof node`, and the start of the console's own node.

use std::io::{IsTerminal, Write};

use asof_client::Error;
use asof_commands::{Failure, Result};
use asof_server::{Config, NodeArgs, Opened, Server, StartError, Storage, environment};
use etcetera::BaseStrategy;
use tokio::signal::unix::SignalKind;
use tracing_subscriber::EnvFilter;

use crate::panics;
use crate::signals::{listen, stop_signal};
use crate::terminal::colour_is_welcome;

/// Serves until a signal stops it or the node fails. SIGHUP makes it read its credentials again.
pub(crate) async fn run(args: &NodeArgs) -> Result<()> {
    let filter = environment::variable("ASOF_LOG")
        .and_then(|filter| EnvFilter::try_new(filter.to_str()?).ok());
    tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|| "warn,openraft=off,asof=info".into()))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && colour_is_welcome())
        .log_internal_errors(false)
        .init();
    let mut hangups = listen(SignalKind::hangup())?;
    let config = Config::load(args).map_err(failure)?;
    let mut stop = Box::pin(stop_signal()?);
    let start = async {
        let opened = open(config).await?;
        panics::exit_in_hook();
        opened.serve().await.map_err(failure)
    };
    let server = tokio::select! {
        started = start => started?,
        _ = &mut stop => return Ok(()),
    };
    let resp = server.resp_listen().map(|resp| format!(" resp={resp}")).unwrap_or_default();
    // A node whose starter has stopped listening still serves.
    let _ = writeln!(std::io::stdout(), "ready listen={}{resp}", server.listen());
    loop {
        tokio::select! {
            reason = server.failed() => return Err(stopped(&reason)),
            _ = &mut stop => break tracing::info!("stopping"),
            _ = hangups.recv() => match server.reload(Config::load(args)) {
                Ok(()) => tracing::info!("read the tokens, secrets and certificates again"),
                Err(why) => tracing::error!("kept the old tokens, secrets and certificates: {why}"),
            },
        }
    }
    let again = stop_signal()?;
    tokio::select! {
        () = server.shutdown() => {}
        _ = again => tracing::warn!("stopping at once"),
    }
    Ok(())
}

/// Opens a node, in the user's data folder unless the settings say where.
pub(crate) async fn open(mut config: Config) -> Result<Opened> {
    if config.storage.is_none() {
        let folders = etcetera::choose_base_strategy().map_err(|_| {
            Failure::invalid("there is no home folder to keep the data in")
                .advise("give --data-dir or --in-memory")
        })?;
        config.storage = Some(Storage::Folder(folders.data_dir().join("asof")));
    }
    // A damaged log can make the storage engine panic. Recovery catches that, puts the log back as
    // it found it and names the damage, so it must not be cut short.
    panics::defer(Server::open(config)).await.map_err(failure)
}

/// Only a refusal gets exit code 2, after which systemd does not start the node again.
pub(crate) fn failure(error: StartError) -> Failure {
    match error {
        StartError::Unreachable(why) => Failure::from(Error::Unavailable(why))
            .advise("check the address in --join, and that a majority of the cluster is up"),
        StartError::NoSpace(why) => Failure::from(Error::Unavailable(why))
            .advise("free some space on that disk, and start the node again"),
        StartError::CannotListen(why) => Failure::from(Error::Unavailable(why))
            .advise("if the address is right, start the node again once it is available"),
        StartError::Refused(why) => Failure::invalid(why),
    }
}

pub(crate) fn stopped(reason: &str) -> Failure {
    Failure::from(Error::Unavailable(format!("the node had to stop: {reason}")))
        .advise("see to the cause, and start it again")
}
