//! The `asof` binary: start-up and printing. It is the only part that sees both client and server.

mod allocator;
mod args;
mod bench;
mod connection;
mod console;
mod contexts;
mod demo;
mod manual;
mod node;
mod panics;
mod recover;
mod signals;
mod terminal;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use asof_client::Error;
use asof_commands::{Failure, Result, Session};
use asof_server::Config;
use tempfile::TempDir;
use tokio::runtime::Builder;

use crate::args::{Cli, Mode};
use crate::contexts::SavedContext;
use crate::panics::supervise;
use crate::signals::interruptible;
use crate::terminal::Terminal;

/// How long the exit waits for cancelled file work to remove its temporary files.
const CLEANUP_TIMEOUT: Duration = Duration::from_millis(300);

fn main() -> ExitCode {
    allocator::tune();
    panics::install_hook();
    let cli = Cli::read();
    let terminal = Arc::new(Terminal::new());
    // Without a pool of workers a single command starts sooner, and `bench` uses less CPU.
    let mut builder = match cli.mode {
        Some(Mode::Client(_) | Mode::Bench(_)) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    if matches!(cli.mode, Some(Mode::Node(_))) && std::env::var_os("TOKIO_WORKER_THREADS").is_none()
    {
        // One core is left to the log, the checkpoints and the kernel. Workers that must share their
        // cores spend more on waking each other than they gain.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads(cores.max(2) - 1);
    }
    let mut demo_folder = None;
    let ended =
        builder.enable_all().build().map_err(|error| Failure::io("start", &error)).and_then(
            |runtime| {
                let ended = runtime.block_on(start(cli, &terminal, &mut demo_folder));
                runtime.shutdown_timeout(CLEANUP_TIMEOUT);
                ended
            },
        );
    terminal.clear_progress();
    ended.unwrap_or_else(|failure| {
        terminal.complain(&failure);
        ExitCode::from(failure.exit_code())
    })
}

async fn start(
    mut cli: Cli,
    terminal: &Arc<Terminal>,
    demo_folder: &mut Option<TempDir>,
) -> Result<ExitCode> {
    let session = |cli: &Cli, client| Session {
        client,
        cache: cli.cache(),
        json: cli.common.json,
        yes: cli.common.yes,
        frontend: terminal.clone(),
    };
    let connect = |cli: &Cli| {
        Result::<_>::Ok(session(cli, asof_client::Client::new(cli.connection.options()?)?))
    };
    let mode = cli.mode.take();
    if matches!(mode, None | Some(Mode::Client(_) | Mode::Bench(_))) && !cli.starts_a_node {
        cli.connection.choose_context()?;
    }
    let is_read_only = cli.read_only || cli.connection.saved.read_only;
    match mode {
        None => supervise(console::run(&cli)).await,
        Some(Mode::Demo { nodes, .. }) => supervise(demo::run(&cli, nodes, demo_folder)).await,
        Some(Mode::Node(args)) => supervise(node::run(&args)).await,
        Some(Mode::Completions { shell }) => manual::completions(shell).map(|()| ExitCode::SUCCESS),
        Some(Mode::Man { folder }) => manual::man(folder.as_deref()).map(|()| ExitCode::SUCCESS),
        Some(Mode::Context(command)) => {
            let described =
                SavedContext { read_only: cli.read_only, ..cli.connection.typed.clone() };
            let client =
                asof_client::Client::new(asof_client::Options::new([Config::DEFAULT_LISTEN]))?;
            contexts::run(&session(&cli, client), command, described)
                .await
                .map(|()| ExitCode::SUCCESS)
        }
        Some(Mode::Bench(_) | Mode::Recover { .. }) if is_read_only => Err(read_only(&cli)),
        Some(Mode::Recover { data_dir }) => {
            interruptible(recover::run(&connect(&cli)?, &data_dir)).await
        }
        Some(Mode::Bench(bench)) => {
            interruptible(bench.run(cli.connection.options()?, &cli.common, &**terminal)).await
        }
        Some(Mode::Client(command)) if is_read_only && command.changes() => Err(read_only(&cli)),
        Some(Mode::Client(command)) => {
            interruptible(asof_commands::run(&connect(&cli)?, *command)).await
        }
    }
}

fn read_only(cli: &Cli) -> Failure {
    match cli.connection.context.as_ref().filter(|_| !cli.read_only) {
        Some(name) => Failure::from(Error::Denied(format!("the context {name} is read-only")))
            .advise("choose another with --context"),
        None => Failure::from(Error::Denied("--read-only allows no change".into()))
            .advise("leave it out"),
    }
}
