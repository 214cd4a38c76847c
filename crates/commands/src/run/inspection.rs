//! `usage`, `top`, `clients` and `slowlog`: where the memory is, and what the clients are doing.

use asof_client::{Branch, ClientInfo, HotKey, KeyTree, SlowRequest, json};
use serde_json::json;

use crate::grammar::{Clients, ClientsCommand, Slowlog, Top, Usage};
use crate::table::Table;
use crate::{Result, Session, Span, Tone, Unit, text, time, who};

pub(super) async fn usage(
    session: &Session,
    Usage { prefix, separator, limit }: Usage,
) -> Result<()> {
    let tree = KeyTree { prefix: prefix.bytes, separator, limit };
    let progress = |done, total| session.progress("adding up", Unit::Rows, done, total);
    let level = session.client.key_tree(&session.cache, tree, progress).await?;
    let rest = (level.others > 0).then_some((&level.rest, Some(level.others)));
    let rows = level.branches.iter().map(|branch| (branch, None)).chain(rest);
    if session.json {
        return session
            .show_json(Vec::from_iter(rows.map(|(it, others)| json::branch(it, others))))
            .await;
    }
    let headings = ["prefix", "#keys", "#latest", "#history", "#writes", "#growth"];
    let mut table = Table::of(session.frontend.width(), &headings);
    let rows: Vec<_> = rows.map(|(branch, others)| branch_row(&table, branch, others)).collect();
    if rows.is_empty() {
        session.note("there are no such keys");
        return Ok(());
    }
    session.show(table.lines(rows)).await?;
    session.note(format!("writes and growth are of the last {}", time::roughly(level.span)));
    Ok(())
}

fn branch_row(table: &Table, branch: &Branch, others: Option<u64>) -> Vec<Span> {
    let tone = if branch.grown() > 0 { Tone::Warning } else { Tone::Plain };
    vec![
        match others {
            Some(others) => Tone::Faint.on(format!("({} more)", text::count(others))),
            None if branch.is_key => table.cell(Tone::Plain, &branch.prefix),
            None => table.cell(Tone::Strong, &branch.prefix),
        },
        Tone::Plain.on(text::count(branch.keys)),
        Tone::Plain.on(text::size(branch.bytes)),
        Tone::Plain.on(text::size(branch.history_bytes)),
        Tone::Plain.on(text::count(branch.writes)),
        tone.on(text::growth(branch.grown())),
    ]
}

/// Shows rows as JSON or as a table, and notes an empty list and the nodes that it lacks.
async fn list<T: Sync>(
    session: &Session,
    (rows, missing): (&[T], &[String]),
    (to_json, none): (fn(&T) -> serde_json::Value, &str),
    headings: &[&str],
    to_cells: fn(&Table, &T) -> Vec<Span>,
) -> Result<()> {
    if session.json {
        session.show_json(Vec::from_iter(rows.iter().map(to_json))).await?;
    } else if rows.is_empty() {
        session.note(none);
    } else {
        let mut table = Table::of(session.frontend.width(), headings);
        let cells = rows.iter().map(|row| to_cells(&table, row)).collect();
        session.show(table.lines(cells)).await?;
    }
    if !missing.is_empty() {
        session.note(format!("this leaves out {}, which did not answer", missing.join(", ")));
    }
    Ok(())
}

pub(super) async fn top(session: &Session, Top { span, sort, limit }: Top) -> Result<()> {
    let found = session.client.top(&session.cache, asof_client::Top { span, sort, limit }).await?;
    let span = time::span(found.span);
    let none = format!("no key of {} was asked for in the last {span}", session.cache);
    let headings = ["key", "#reads", "#writes", "#size", "by"];
    let cells = |table: &Table, hot: &HotKey| {
        let by = hot.author.as_ref().zip(hot.client.as_ref());
        vec![
            table.cell(Tone::Strong, &hot.key),
            Tone::Plain.on(text::count(hot.reads)),
            Tone::Plain.on(text::count(hot.writes)),
            Tone::Plain.on(text::size(hot.bytes)),
            Tone::Plain
                .on(by.map(|(author, client)| who::writer(author, client)).unwrap_or_default()),
        ]
    };
    list(session, (&found.keys, &found.missing), (json::hot_key, &none), &headings, cells).await?;
    if !session.json && !found.keys.is_empty() {
        session.note(format!("reads and writes are of the last {span}"));
    }
    Ok(())
}

pub(super) async fn clients(session: &Session, Clients { command }: Clients) -> Result<()> {
    if let Some(ClientsCommand::Kill { id }) = command {
        session.client.kill_client(id).await?;
        return session.answer(json!({ "id": id }), format!("closed the connection {id}")).await;
    }
    let found = session.client.clients().await?;
    let headings =
        ["#id", "node", "client", "protocol", "address", "#requests", "#in", "#out", "#idle"];
    let cells = |_: &Table, client: &ClientInfo| {
        vec![
            Tone::Plain.on(client.id.to_string()),
            Tone::Plain.on(&client.node),
            Tone::Strong.on(who::connected(client)),
            Tone::Plain.on(&client.protocol),
            Tone::Plain.on(&client.address),
            Tone::Plain.on(text::count(client.requests)),
            Tone::Plain.on(text::size(client.bytes_in)),
            Tone::Plain.on(text::size(client.bytes_out)),
            Tone::Plain.on(time::span(client.idle)),
        ]
    };
    list(
        session,
        (&found.clients, &found.missing),
        (json::client, "nobody is connected"),
        &headings,
        cells,
    )
    .await
}

pub(super) async fn slow_log(session: &Session, Slowlog { limit }: Slowlog) -> Result<()> {
    let mut found = session.client.slow_log().await?;
    found.requests.truncate(limit.unwrap_or(usize::MAX));
    let headings = ["when", "node", "#took", "waited for", "client", "cache", "request"];
    let cells = |_: &Table, slow: &SlowRequest| {
        vec![
            Tone::Plain.on(time::local_brief(slow.time, time::now())),
            Tone::Plain.on(&slow.node),
            Tone::Warning.on(time::roughly(slow.took)),
            Tone::Plain.on(&slow.waited_for),
            Tone::Plain.on(who::writer(&slow.author, &slow.client)),
            Tone::Plain.on(&slow.cache),
            Tone::Strong.on(text::request(slow)),
        ]
    };
    let json = (json::slow_request as fn(&_) -> _, "no request has been slow");
    list(session, (&found.requests, &found.missing), json, &headings, cells).await
}
