//! The `asof` binary: start-up and printing. It is the only part that sees both client and server.

mod allocator;
mod args;
mod bench;
mod console;
mod demo;
mod manual;
mod node;
mod signals;
mod terminal;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use asof_client::Error;
use asof_commands::{Failure, Result, Session};
use color_eyre::config::{HookBuilder, Theme};
use tokio::runtime::Builder;

use crate::args::{Cli, Mode};
use crate::signals::interruptible;
use crate::terminal::Terminal;

/// How long the end waits for abandoned file work to tidy up after itself.
const TIDYING: Duration = Duration::from_millis(300);

fn main() -> ExitCode {
    allocator::tune();
    report_panics();
    let cli = Cli::read();
    let terminal = Arc::new(Terminal::new());
    // A single command starts sooner without a pool of workers, and a load costs less to make.
    let mut builder = match cli.mode {
        Some(Mode::Client(_) | Mode::Bench(_)) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let ended =
        builder.enable_all().build().map_err(|error| Failure::io("start", &error)).and_then(
            |runtime| {
                let ended = runtime.block_on(start(cli, &terminal));
                runtime.shutdown_timeout(TIDYING);
                ended
            },
        );
    terminal.clear_progress();
    ended.unwrap_or_else(|failure| {
        terminal.complain(&failure);
        ExitCode::from(failure.exit_code())
    })
}

fn report_panics() {
    let theme = if std::io::stderr().is_terminal() { Theme::dark() } else { Theme::new() };
    let hooks = HookBuilder::blank().theme(theme).display_env_section(false);
    // This fails only if hooks are installed already.
    let _ = hooks.panic_section("This is a bug in asof; please report it.").install();
}

async fn start(mut cli: Cli, terminal: &Arc<Terminal>) -> Result<ExitCode> {
    let session = |cli: &Cli| -> Result<Session> {
        Ok(Session {
            client: asof_client::Client::new(cli.connection.options()?)?,
            cache: cli.cache(),
            json: cli.common.json,
            yes: cli.common.yes,
            frontend: terminal.clone(),
        })
    };
    match cli.mode.take() {
        None => console::run(&cli).await?,
        Some(Mode::Demo { nodes, .. }) => demo::run(&cli, nodes).await?,
        Some(Mode::Node(args)) => node::run(&args).await?,
        Some(Mode::Completions { shell }) => manual::completions(shell)?,
        Some(Mode::Man { folder }) => manual::man(folder.as_deref())?,
        Some(Mode::Bench(_)) if cli.read_only => return Err(read_only()),
        Some(Mode::Bench(bench)) => return interruptible(bench.run(&cli, &**terminal)).await,
        Some(Mode::Client(command)) if cli.read_only && command.changes() => {
            return Err(read_only());
        }
        Some(Mode::Client(command)) => {
            return interruptible(asof_commands::run(&session(&cli)?, command)).await;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn read_only() -> Failure {
    Failure::from(Error::Denied("--read-only allows no change".into())).advise("leave it out")
}
