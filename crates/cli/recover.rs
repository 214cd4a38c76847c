//! `asof recover`

use std::path::Path;

use asof_commands::{Failure, Result, Session, Tone, text, time};
use asof_server::{Recovery, Salvage};
use serde_json::json;

use crate::panics;

pub(crate) async fn run(session: &Session, folder: &Path) -> Result<()> {
    let failure = |error| Failure::io("recover", &error);
    // As when a node starts, the storage engine may panic on a damaged log, which is then named.
    let recovery = panics::defer(Recovery::plan(folder)).await.map_err(failure)?;
    let (salvage, folder) = (recovery.salvage.clone(), folder.display());
    let findings = findings(&salvage);
    let preview = findings.iter().map(|line| vec![Tone::Warning.on(line)]).collect();
    let keys = text::counted(salvage.keys, "key");
    let question =
        format!("Make {} a cluster of its own, with the {keys} in {folder}?", salvage.node);
    session.ask(preview, &question, false).await?;
    recovery
        .carry_out()
        .await
        .map_err(|error| failure(error).advise("see to the cause, and run it again"))?;

    let Salvage { node, keys: count, read_time, missing_shards, .. } = salvage;
    let object = json!({ "keys": count, "read_time": read_time, "missing_shards": missing_shards });
    session
        .answer(
            object,
            format!("{node} is now a cluster of one, with {keys}; start it without --join"),
        )
        .await?;
    if session.yes {
        findings.iter().for_each(|line| session.note(line));
    }
    Ok(())
}

/// What may be missing, and what becomes of the other members.
fn findings(Salvage { others, read_time, closed_at, missing_shards, .. }: &Salvage) -> Vec<String> {
    let when = closed_at.map(|time| format!(" ({})", time::local(time))).unwrap_or_default();
    let mut lines = vec![format!(
        "its shards have every write up to epoch {read_time}{when}; later ones may be missing, even part of a batch"
    )];
    if !missing_shards.is_empty() {
        let (count, ids) =
            (missing_shards.len() as u64, missing_shards.iter().map(ToString::to_string));
        let (shards, ids) = (text::counted(count, "shard"), ids.collect::<Vec<_>>().join(", "));
        lines.push(format!(
            "it has no copy of {shards} ({ids}), whose keys are lost unless there is a backup"
        ));
    }
    if !others.is_empty() {
        lines.push(format!(
            "the folders of the other members ({}) can never join it again",
            others.join(", ")
        ));
    }
    lines
}
