//! Shows what the nodes log during a run, if `ASOF_LOG` asks for it.

use std::fmt;

use tokio::time::Instant;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::layer::SubscriberExt;

use super::executor;

/// Starts each line with the simulated time, and the process that runs.
struct Stamp(Instant);

impl FormatTime for Stamp {
    fn format_time(&self, line: &mut Writer<'_>) -> fmt::Result {
        let process = executor::current().map_or(String::new(), |process| process.name.clone());
        write!(line, "{:8.3} {process:6}", self.0.elapsed().as_secs_f64())
    }
}

pub(super) fn start() -> Option<DefaultGuard> {
    let targets: Targets = std::env::var("ASOF_LOG").ok()?.parse().expect("a filter in ASOF_LOG");
    let lines =
        tracing_subscriber::fmt::layer().with_test_writer().with_timer(Stamp(Instant::now()));
    Some(tracing::subscriber::set_default(tracing_subscriber::registry().with(lines).with(targets)))
}
