//! `snapshot ...`

use asof_client::{Error, NewSnapshot, Snapshot, Thing, check_snapshot_name, json};
use serde_json::json;

use crate::grammar::SnapshotCommand;
use crate::lookup::stamped;
use crate::table::Table;
use crate::{Result, Session, Tone, text, time};

pub(super) async fn run(session: &Session, command: SnapshotCommand) -> Result<()> {
    let client = &session.client;
    match command {
        SnapshotCommand::Create { name, at, ttl, only, why } => {
            check_snapshot_name(&name)?;
            let at = at.unwrap_or_default();
            let made = client
                .create_snapshot(NewSnapshot { name, at, ttl, only, message: why.message })
                .await?;
            let until = made.expires_at.map(|end| format!(", until {}", time::local(end)));
            let words = format!("made {}{}", describe(&made), until.unwrap_or_default());
            session.answer(json::snapshot(&made), words).await
        }
        SnapshotCommand::List => list(session).await,
        SnapshotCommand::Drop { name } => {
            if !session.yes {
                let found = client.snapshots(true).await?.into_iter().find(|s| s.name == name);
                let found = found.ok_or_else(|| Error::NotFound(Thing::Snapshot, name.clone()))?;
                let held =
                    found.bytes.map(|b| format!(", which holds {} of old versions", text::size(b)));
                let question = format!("Drop {}{}?", describe(&found), held.unwrap_or_default());
                session.ask(Vec::new(), &question, false).await?;
            }
            let dropped = client.drop_snapshot(&name).await?;
            session
                .answer(json::snapshot(&dropped), format!("dropped {}", describe(&dropped)))
                .await
        }
        SnapshotCommand::Verify { at } => {
            let asof_client::Verified { epoch, keys, digest, replicas } = client.verify(at).await?;
            let words = format!(
                "all {} agree on epoch {}: {}, digest {digest}",
                text::counted(replicas.into(), "shard replica"),
                session.stamps(vec![epoch]).await.show(epoch),
                text::counted(keys, "key"),
            );
            let object =
                json!({ "epoch": epoch, "keys": keys, "digest": digest, "replicas": replicas });
            session.answer(object, words).await
        }
        SnapshotCommand::Save { at, file } => crate::files::save(session, at, &file).await,
        SnapshotCommand::Load { file, replace, why } => {
            super::bulk::load(session, &file, replace, &why).await
        }
    }
}

fn describe(snapshot: &Snapshot) -> String {
    let at = stamped(snapshot.at.epoch, snapshot.at.closed_at);
    format!("the snapshot {} of epoch {at}", snapshot.name)
}

async fn list(session: &Session) -> Result<()> {
    let snapshots = session.client.snapshots(true).await?;
    if session.json {
        return session.show_json(snapshots.iter().map(json::snapshot)).await;
    }
    if snapshots.is_empty() {
        session.note("there are no snapshots; `snapshot create NAME` makes one");
    }
    let rows = snapshots.iter().map(|snapshot| {
        vec![
            Tone::Strong.on(&snapshot.name),
            Tone::Plain.on(stamped(snapshot.at.epoch, snapshot.at.closed_at)),
            Tone::Plain.on(time::local(snapshot.created)),
            Tone::Plain.on(snapshot.expires_at.map_or("never".into(), time::local)),
            Tone::Plain.on(snapshot.bytes.map_or("?".into(), text::size)),
            Tone::Plain.on(snapshot.caches.join(", ")),
            Tone::Plain.on(snapshot.message.as_deref().unwrap_or_default()),
        ]
    });
    let headings = ["name", "epoch", "created", "expires", "#holds", "caches", "why"];
    session.show(Table::of(session.frontend.width(), &headings).lines(rows.collect())).await
}
