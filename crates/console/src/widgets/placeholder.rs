//! What a screen shows when it has no rows: an error, "loading", or help for an empty cache.

use super::{Window, WindowSource};
use crate::cluster_state::Connection;
use crate::context::Context;
use crate::keymap::{Command, Needs};
use crate::request::{RemoteData, Request};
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
        _ if window.source().is_none() => Some(vec![loading(context)]),
        _ => None,
    }
}

/// What a pane shows until its first answer. If none can come, it says why.
pub(crate) fn loading(context: &Context) -> StyledLine {
    match context.cluster.why_stalled() {
        Some(why) => Tone::Warning.on(format!("Not known: {why}.")),
        None => Tone::Dim.on("loading…"),
    }
}

/// The message to show in place of the `rows` of a request, if it has failed or has none.
pub(crate) fn instead_of_rows<R: Request>(
    remote: &RemoteData<R>,
    rows: usize,
    none: &str,
    context: &Context,
) -> Option<StyledLine> {
    match (remote.failure(), remote.response()) {
        (Some(_), _) if context.cluster.why_stalled().is_some() => Some(loading(context)),
        (Some(failure), _) => Some(StyledLine::failure(failure)),
        (None, None) => Some(loading(context)),
        (None, Some(_)) => (rows == 0).then(|| Tone::Dim.on(none)),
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
