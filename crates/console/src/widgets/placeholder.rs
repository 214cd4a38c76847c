//! What a screen shows when it has no rows: an error, "loading", or help for an empty cache.

use super::{Window, WindowSource};
use crate::cluster_state::Connection;
use crate::context::Context;
use crate::keymap::{Command, Needs};
use crate::text::{StyledLine, Tone};

/// The message to show in place of a window's rows, if they are missing or would mislead. While the
/// connection is lost the rows stay, and the header says how old they are.
pub(crate) fn placeholder<S: WindowSource>(
    window: &Window<S>,
    context: &Context,
) -> Option<Vec<StyledLine>> {
    let lost = matches!(context.cluster.poller.connection(context.now()), Connection::Lost { .. });
    match window.remote.failure() {
        Some(failure) if !lost || window.is_outdated() => {
            let gone = !lost && context.cache_in_view().is_none();
            let way_out = gone.then(|| context.key(Command::Cache) + " chooses another cache");
            Some([StyledLine::failure(failure)].into_iter().chain(way_out).collect())
        }
        _ if window.source().is_none() => Some(vec![Tone::Dim.on("loading…")]),
        _ => None,
    }
}

/// How to get data into an empty cache.
pub(crate) fn empty_cache_help(context: &Context) -> Vec<StyledLine> {
    let step = |command, words: &str| context.key(command) + format!("  {words}");
    let state = if context.travel.past.is_some() { " was empty then." } else { " is empty." };
    let mut lines = vec![
        StyledLine::from("The cache ") + Tone::Strong.on(&context.cache) + state,
        StyledLine::default(),
    ];
    if context.why_forbidden(Needs::Present).is_none() {
        lines.push(step(Command::Import, "import a CSV or JSON file"));
        lines.push(step(Command::Prompt, "write a key: put hello world"));
    }
    if context.cluster.caches().len() > 1 {
        lines.push(step(Command::Cache, "look at another cache"));
    }
    lines
}
