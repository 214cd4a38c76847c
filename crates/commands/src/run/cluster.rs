//! `status` and `cluster ...`

use std::time::Duration;

use asof_client::{Client, Error, Health, NodeStatus, Reshape, ShardStatus, Status, Thing, json};
use futures_util::TryStreamExt;
use futures_util::future::join_all;
use serde_json::json;

use crate::grammar::ClusterCommand;
use crate::lookup::stamped;
use crate::table::Table;
use crate::{Failure, Result, Session, Span, Tone, Unit, text, time};

/// The timeout of a health check. A frozen node accepts connections but never replies, and must not
/// block `status`.
const HEALTH_WAIT: Duration = Duration::from_millis(700);

/// The cluster's status, and each node's own report of its health. A node that is neither `up` nor
/// `Down` is running, but cut off from its peers.
pub async fn status(client: &Client) -> Result<(Status, Vec<Health>)> {
    let mut status = client.status().await?;
    let healths = join_all(status.nodes.iter().map(async |node| {
        match node.up {
            true => Health::Ready,
            false => (tokio::time::timeout(HEALTH_WAIT, client.health(&node.address)).await)
                .unwrap_or(Health::Down),
        }
    }))
    .await;
    for (node, health) in status.nodes.iter().zip(&healths) {
        if !node.up && *health != Health::Down {
            status.problems.push(format!(
                "{} is running and answers at {}, but is cut off from {}: check the network between them",
                node.name, node.address, status.node,
            ));
        }
    }
    Ok((status, healths))
}

fn state(node: &NodeStatus, health: Health) -> (&'static str, Tone) {
    match (node.up, health) {
        (true, _) if node.draining => ("draining", Tone::Warning),
        (true, _) => ("up", Tone::Good),
        (false, Health::Down) => ("down", Tone::Bad),
        (false, _) => ("cut off", Tone::Bad),
    }
}

pub(super) async fn show_status(session: &Session) -> Result<()> {
    let (status, healths) = status(&session.client).await?;
    let states = status.nodes.iter().zip(healths).map(|(node, health)| state(node, health));
    let states: Vec<_> = states.collect();
    if session.json {
        let mut object = json::status(&status);
        for (place, (state, _)) in states.iter().enumerate() {
            object["nodes"][place]["state"] = json!(state);
        }
        session.show_json([object]).await?;
    } else {
        let mut lines = overview(&status);
        let nodes =
            status.nodes.iter().zip(states).map(|(node, state)| node_row(&status, node, state));
        let headings = [
            "node", "address", "state", "#leads", "#copies", "#memory", "#limit", "storage",
            "archive",
        ];
        lines.push(Vec::new());
        lines.extend(Table::of(None, &headings).lines(nodes.collect()));
        let headings = [
            "#shard",
            "leader",
            "#write-time",
            "#keys",
            "#versions",
            "#memory",
            "#lag",
            "replicas",
        ];
        lines.push(Vec::new());
        lines.extend(
            Table::of(None, &headings).lines(status.shards.iter().map(shard_row).collect()),
        );
        session.show(lines).await?;
    }
    if status.healthy() { Ok(()) } else { Err(Failure::Unhealthy) }
}

fn overview(status: &Status) -> Vec<Vec<Span>> {
    let verdict = match status.problems.len() {
        0 => Tone::Good.on("healthy"),
        problems => Tone::Bad.on(text::counted(problems as u64, "problem")),
    };
    let clock = match &status.clock {
        Some(node) => {
            format!("the clock runs on {node}, and ticks every {}", time::span(status.tick))
        }
        None => "no node runs the clock".into(),
    };
    let times = format!(
        "write-time {}, read-time {}, horizon {}",
        status.write_time,
        stamped(status.read_time, status.read_time_closed_at),
        status.horizon,
    );
    let mut lines = vec![vec![verdict, Tone::Plain.on(format!(", as {} sees it", status.node))]];
    lines
        .extend(status.problems.iter().map(|problem| vec![Tone::Bad.on(format!("  ! {problem}"))]));
    lines.extend(status.notes.iter().map(|note| vec![Tone::Warning.on(format!("  - {note}"))]));
    let backup = status.last_backup.zip(status.last_backup_age).map(|(at, age)| {
        format!("the last backup is {} old, at epoch {}", time::roughly(age), at.epoch)
    });
    lines.extend(
        [times, clock, backup.unwrap_or("no backup has been made".into())]
            .map(|line| vec![Tone::Plain.on(line)]),
    );
    lines
}

fn copies(status: &Status, node: &str) -> u64 {
    status.shards.iter().filter(|shard| shard.replicas.iter().any(|r| r == node)).count() as u64
}

fn node_row(status: &Status, node: &NodeStatus, (state, tone): (&str, Tone)) -> Vec<Span> {
    let leads = status.shards.iter().filter(|shard| shard.leader.as_ref() == Some(&node.name));
    let mut row = vec![
        Tone::Strong.on(&node.name),
        Tone::Plain.on(&node.address),
        tone.on(state),
        Tone::Plain.on(leads.count().to_string()),
        Tone::Plain.on(copies(status, &node.name).to_string()),
    ];
    if node.up {
        row.extend([node.memory.used(), node.memory.limit].map(|b| Tone::Plain.on(text::size(b))));
        row.push(Tone::Plain.on(if node.durable { "disk" } else { "memory" }));
        let [bytes, limit] = [node.archive.bytes, node.archive.limit].map(text::size);
        row.extend(node.durable.then(|| Tone::Plain.on(format!("{bytes} of {limit}"))));
    }
    row
}

fn shard_row(shard: &ShardStatus) -> Vec<Span> {
    let joining = shard.joining.iter().map(|node| format!("{node} (joining)"));
    let replicas: Vec<_> = shard.replicas.iter().cloned().chain(joining).collect();
    vec![
        Tone::Strong.on(shard.id.to_string()),
        shard.leader.as_ref().map_or(Tone::Bad.on("none"), |leader| Tone::Plain.on(leader)),
        Tone::Plain.on(shard.write_time.to_string()),
        Tone::Plain.on(text::count(shard.keys)),
        Tone::Plain.on(text::count(shard.versions)),
        Tone::Plain.on(text::size(shard.bytes)),
        Tone::Plain.on(text::count(shard.lag)),
        Tone::Plain.on(replicas.join(", ")),
    ]
}

pub(super) async fn run(session: &Session, command: ClusterCommand) -> Result<()> {
    match command {
        ClusterCommand::Drain { node } => {
            reshape(session, Reshape::Drain(node.clone()), format!("{node} is drained")).await
        }
        ClusterCommand::Remove { node } => {
            if !session.yes {
                let status = session.client.status().await?;
                if !status.nodes.iter().any(|member| member.name == node) {
                    return Err(Error::NotFound(Thing::Node, node).into());
                }
                let held = text::counted(copies(&status, &node), "shard");
                let question =
                    format!("Remove {node}, which has a copy of {held}, from the cluster?");
                session.ask(Vec::new(), &question, false).await?;
            }
            reshape(session, Reshape::Remove(node.clone()), format!("{node} is removed")).await
        }
        ClusterCommand::Rebalance => {
            reshape(session, Reshape::Rebalance, "the cluster is balanced".into()).await
        }
        ClusterCommand::Audit { limit } => audit(session, limit).await,
    }
}

async fn reshape(session: &Session, reshape: Reshape, outcome: String) -> Result<()> {
    let mut reports = session.client.reshape(reshape).await?;
    let goes_on = |error| {
        Failure::from(error)
            .advise("the change goes on by itself; run the command again to follow it")
    };
    let mut steps = 0;
    while let Some(report) = reports.try_next().await.map_err(goes_on)? {
        for moved in report.moved {
            steps += 1;
            session.answer(json!({ "moved": moved, "remaining": report.remaining }), moved).await?;
        }
        session.progress("moving", Unit::Steps, steps, Some(steps + u64::from(report.remaining)));
    }
    let words = format!("{outcome}, after {}", text::counted(steps, "step"));
    session.answer(json!({ "done": true, "steps": steps }), words).await
}

async fn audit(session: &Session, limit: u32) -> Result<()> {
    let events = session.client.audit(limit).await?;
    if session.json {
        let objects = events.iter().map(|event| {
            let time = json::time(event.time);
            json!({ "time": time, "epoch": event.epoch, "actor": event.actor, "action": event.action, "changeset": event.changeset })
        });
        return session.show_json(objects).await;
    }
    let rows = events.iter().map(|event| {
        let cells = [
            time::local(event.time),
            event.epoch.to_string(),
            event.actor.clone(),
            event.action.clone(),
            event.changeset.map(|id| format!("revert --changeset {id}")).unwrap_or_default(),
        ];
        cells.map(|cell| Tone::Plain.on(cell)).to_vec()
    });
    session
        .show(Table::of(None, &["time", "#epoch", "who", "what", "to undo"]).lines(rows.collect()))
        .await
}
