//! `log`, `show`, `blame` and `authors`: who wrote what.

use asof_client::unpack::unpack;
use asof_client::{BlamedField, By, LogEntry, Moment, json};

use super::changes::list_differences;
use crate::grammar::{Authors, Blame, Log, Show};
use crate::table::Table;
use crate::{Result, Session, Span, Tone, text, time, who};

pub(super) async fn log(session: &Session, log: Log) -> Result<()> {
    let headings = ["#changeset", "when", "author", "#added", "#changed", "#removed", "what"];
    let mut table = Table::of(session.frontend.width(), &headings);
    let (since, until, by) = (log.since, log.until.unwrap_or_default(), log.writer.selected());
    let mut request = asof_client::Log { since, until, by, ..Default::default() };
    let mut left = log.limit.unwrap_or(u64::MAX);
    while left > 0 {
        request.limit = u32::try_from(left).ok();
        let page = session.client.log(&session.cache, request.clone()).await?;
        if session.json {
            session.show_json(page.entries.iter().map(json::log_entry)).await?;
        } else if page.entries.is_empty() && request.before.is_none() {
            session.note("there are no such changesets; `authors` counts the plain writes too");
        } else {
            let rows = page.entries.iter().map(log_row).collect();
            session.show(table.lines(rows)).await?;
        }
        request.before = page.entries.last().map(|entry| entry.changeset.id);
        let is_last = !page.more || request.before.is_none();
        left = if is_last { 0 } else { left.saturating_sub(page.entries.len() as u64) };
    }
    Ok(())
}

fn log_row(entry: &LogEntry) -> Vec<Span> {
    let count =
        |tone: Tone, count| if count == 0 { Tone::Faint } else { tone }.on(text::count(count));
    vec![
        Tone::Strong.on(entry.changeset.id.to_string()),
        Tone::Plain.on(time::local_brief(entry.changeset.time, time::now())),
        Tone::Plain.on(who::writer(&entry.author, &entry.client)),
        count(Tone::Good, entry.added),
        count(Tone::Warning, entry.changed),
        count(Tone::Bad, entry.removed),
        Tone::Plain.on(who::purpose(&entry.changeset)),
    ]
}

pub(super) async fn show(session: &Session, show: Show) -> Result<()> {
    let entry = session.changeset(show.changeset).await?;
    let LogEntry { author, client, changeset, epoch, .. } = &entry;
    if !session.json {
        let (writer, time) = (who::writer(author, client), time::local(changeset.time));
        let title = Tone::Strong.on(format!("changeset {}", changeset.id));
        let details = Tone::Plain.on(format!(", by {writer} at {time}, in epoch {epoch}"));
        session
            .show(vec![vec![title, details], vec![Tone::Plain.on(who::purpose(changeset))]])
            .await?;
    }
    let diff = asof_client::Diff {
        from: Moment::Epoch(epoch.previous()),
        to: Moment::Epoch(*epoch),
        prefix: show.prefix.bytes,
        by: Some(By::Changeset(changeset.id)),
        ..Default::default()
    };
    list_differences(session, diff).await
}

pub(super) async fn blame(session: &Session, Blame { key, at }: Blame) -> Result<()> {
    let fields = session.client.blame(&session.cache, asof_client::Blame { key, at }).await?;
    if session.json {
        return session.show_json(fields.iter().map(json::blamed_field)).await;
    }
    let headings = ["field", "value", "#version", "when", "author", "why"];
    let mut table = Table::of(session.frontend.width(), &headings);
    let rows = fields.iter().map(|blamed| blame_row(&table, blamed)).collect();
    session.show(table.lines(rows)).await?;
    if fields.iter().any(|field| field.or_earlier) {
        session
            .note("≤ marks a field that may have been changed by a version that is no longer kept");
    }
    Ok(())
}

fn blame_row(table: &Table, blamed: &BlamedField) -> Vec<Span> {
    let BlamedField { field, value, record, time, or_earlier } = blamed;
    let bound = if *or_earlier { "≤ " } else { "" };
    let when = time.map(|time| format!("{bound}{}", time::local_brief(time, time::now())));
    vec![
        table.cell(Tone::Strong, field.as_deref().unwrap_or("(the value)").as_bytes()),
        table.cell(Tone::Plain, &unpack(value).value),
        Tone::Plain.on(format!("{bound}{}", record.version)),
        Tone::Plain.on(when.unwrap_or_else(|| format!("{bound}epoch {}", record.arrived_at))),
        if *or_earlier { Tone::Faint.on("?") } else { Tone::Plain.on(who::author(record)) },
        Tone::Plain.on(who::why(record).unwrap_or_default()),
    ]
}

pub(super) async fn authors(session: &Session, authors: Authors) -> Result<()> {
    let request = asof_client::Authors { since: authors.since, prefix: authors.prefix.bytes };
    let found = session.client.authors(&session.cache, request).await?;
    if session.json {
        return session.show_json(found.writers.iter().map(json::writer)).await;
    }
    let rows = found.writers.iter().map(|writer| {
        vec![
            Tone::Strong.on(writer.author.as_deref().unwrap_or(who::UNKNOWN)),
            Tone::Plain.on(writer.client.as_deref().unwrap_or_default()),
            Tone::Plain.on(text::count(writer.writes)),
            Tone::Plain.on(text::count(writer.deletes)),
        ]
    });
    let headings = ["author", "client", "#writes", "#deletes"];
    session.show(Table::of(session.frontend.width(), &headings).lines(rows.collect())).await?;
    let after = session.stamps(vec![found.after]).await.show(found.after);
    let what = if found.writers.is_empty() { "nobody has written" } else { "these are the writes" };
    session.note(format!("{what} since epoch {after}"));
    Ok(())
}
