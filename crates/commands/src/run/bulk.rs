//! The commands that apply a plan: they show it, ask, apply it and report.

use std::path::Path;

use asof_client::{Epoch, Error, WallTime};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use serde_json::{Value, json};

use super::changes::{change_lines, change_table, tally};
use crate::files::{self, Checked};
use crate::grammar::{Del, Import, Restore, Revert, Why};
use crate::lookup::stamped;
use crate::plan::{Applied, Counts, Plan, close_epoch};
use crate::{Failure, Result, Session, Span, Tone, text, time};

/// How many times to plan and apply, if concurrent writes keep invalidating the plan.
const ATTEMPTS: u32 = 3;
/// How many rows a confirmation prompt shows.
const ASKED_ROWS: usize = 20;

/// How one command confirms and reports its plan.
struct PlanOptions<'a> {
    dry_run: bool,
    /// What to ask first, if anything.
    question: &'a (dyn Fn(Counts) -> Option<String> + Sync),
    /// Whether it goes ahead when there is nobody to ask.
    unattended: bool,
    /// Whether its JSON lists the keys that were left alone.
    spares: bool,
    summary: fn(Counts) -> (Value, String),
}

pub(super) async fn revert(session: &Session, revert: &Revert) -> Result<()> {
    let plan_options = PlanOptions {
        dry_run: revert.dry_run,
        question: &|counts| {
            let keys = text::counted(counts.writes(), "key");
            Some(format!("Revert {keys} of the cache {} ({})?", session.cache, tally(counts)))
        },
        unattended: false,
        spares: true,
        summary: |counts| {
            let (reverted, skipped) = (counts.writes(), counts.skipped);
            let words =
                format!("{} reverted, {} skipped", text::count(reverted), text::count(skipped));
            (json!({ "reverted": reverted, "skipped": skipped }), words)
        },
    };
    carry_out(session, &plan_options, || Plan::revert(session, revert)).await
}

pub(super) async fn restore(session: &Session, restore: &Restore) -> Result<()> {
    let plan_options = PlanOptions {
        dry_run: restore.dry_run,
        question: &|counts| {
            let (cache, at) = (&session.cache, time::moment(&restore.at));
            Some(format!("Restore the cache {cache} to {at} ({})?", tally(counts)))
        },
        unattended: false,
        spares: false,
        summary: written,
    };
    carry_out(session, &plan_options, || Plan::restore(session, restore)).await
}

pub(super) async fn delete(session: &Session, del: &Del) -> Result<()> {
    let prefix = &del.prefix.clone().unwrap_or_default();
    let plan_options = PlanOptions {
        dry_run: del.dry_run,
        question: &|counts| {
            let (keys, prefix) = (text::counted(counts.removed, "key"), text::excerpt(prefix, 80));
            let question = format!(
                "Delete {keys} with the prefix \"{prefix}\" from the cache {}?",
                session.cache
            );
            (counts.removed > 0).then_some(question)
        },
        unattended: false,
        spares: false,
        summary: |counts| {
            let words = format!("{} deleted", text::counted(counts.removed, "key"));
            (json!({ "deleted": counts.removed, "removed": counts.removed }), words)
        },
    };
    let plan =
        || Plan::delete_prefix(session, prefix).map_ok(|plan| plan.because(&del.why)).boxed();
    carry_out(session, &plan_options, plan).await
}

pub(super) async fn purge(
    session: &Session,
    before: WallTime,
    dry_run: bool,
    why: &Why,
) -> Result<()> {
    let plan_options = PlanOptions {
        dry_run,
        question: &|counts| {
            let (rows, before) = (text::counted(counts.removed, "row"), time::business(before));
            Some(format!("Purge {rows} of the cache {} that ended by {before}?", session.cache))
        },
        unattended: false,
        spares: false,
        summary: |counts| {
            let words = format!("{} purged", text::counted(counts.removed, "row"));
            (json!({ "purged": counts.removed }), words)
        },
    };
    carry_out(session, &plan_options, || {
        Plan::purge(session, before).map_ok(|plan| plan.because(why)).boxed()
    })
    .await
}

pub(super) async fn import(session: &Session, import: &Import) -> Result<()> {
    let checked = Checked::read(session, import).await?;
    let plan_options = PlanOptions {
        dry_run: import.dry_run,
        question: &|counts| {
            removal(counts, &session.cache, if import.is_from_server() { "server" } else { "file" })
        },
        unattended: true,
        spares: false,
        summary: loaded,
    };
    carry_out(session, &plan_options, || checked.plan(session).boxed()).await
}

fn removal(counts: Counts, cache: &str, source: &str) -> Option<String> {
    let keys = text::counted(counts.removed, "key");
    (counts.removed > 0)
        .then(|| format!("Remove {keys} that the {source} lacks from the cache {cache}?"))
}

fn written(counts: Counts) -> (Value, String) {
    let Counts { added, changed, removed, .. } = counts;
    (json!({ "added": added, "changed": changed, "removed": removed }), tally(counts))
}

fn loaded(counts: Counts) -> (Value, String) {
    let Counts { added, changed, unchanged, removed, skipped } = counts;
    let mut object =
        json!({ "added": added, "changed": changed, "unchanged": unchanged, "removed": removed });
    let mut words = format!("{}, {} unchanged", tally(counts), text::count(unchanged));
    if skipped > 0 {
        object["skipped"] = skipped.into();
        words += &format!(", {} skipped", text::count(skipped));
    }
    (object, words)
}

/// Loads a backup. Every cache is planned, and so the whole file checked, before any is written.
pub(super) async fn load(session: &Session, file: &Path, replace: bool, why: &Why) -> Result<()> {
    let loads = files::plan_load(session, file, replace).await?;
    for load in &loads {
        if let Some(question) = removal(load.plan.counts(), &load.cache, "backup") {
            session.ask(preview(session, &load.plan, ASKED_ROWS), &question, true).await?;
        }
    }
    let plan_options = PlanOptions {
        dry_run: false,
        question: &|_| None,
        unattended: true,
        spares: false,
        summary: loaded,
    };
    let names: Vec<_> = loads.iter().map(|load| load.cache.clone()).collect();
    let mut ended = Ok(());
    for (place, load) in loads.into_iter().enumerate() {
        let session = &Session { cache: load.cache, ..session.clone() };
        load.plan.note_lapsed(session);
        let write = async {
            let applied = load.plan.because(why).apply(session, &[]).await?;
            if let Some(settings) = load.settings {
                session.client.change_cache(&session.cache, settings).await?;
            }
            Ok(applied)
        };
        let applied = write.await.map_err(|failure| stopped_at(&names, place, failure))?;
        // A closed output does not stop the other caches from loading.
        let reported = report(session, &plan_options, &applied).await;
        if matches!(ended, Ok(()) | Err(Failure::OutputClosed)) {
            ended = reported;
        }
    }
    ended
}

/// Adds to a failure which caches were loaded, and which were not.
fn stopped_at(caches: &[String], place: usize, failure: Failure) -> Failure {
    if caches.len() == 1 {
        return failure;
    }
    let (done, rest) = caches.split_at(place);
    let done = if done.is_empty() { "none".into() } else { done.join(", ") };
    let advice = failure.advice().map(|advice| format!("in {}, {advice}; ", rest[0]));
    failure.advise(format!(
        "{}caches loaded: {done}; still to load, with --replace: {}",
        advice.unwrap_or_default(),
        rest.join(", ")
    ))
}

async fn carry_out<'a>(
    session: &Session,
    plan_options: &PlanOptions<'_>,
    plan: impl Fn() -> BoxFuture<'a, Result<Plan>>,
) -> Result<()> {
    let mut attempt = 1;
    loop {
        let mut plan = plan().await?;
        let counts = plan.counts();
        plan.note_lapsed(session);
        if plan_options.dry_run {
            plan.release().await;
            if !session.json {
                session.show(preview(session, &plan, usize::MAX)).await?;
            }
            let would = Applied { counts, spared: plan.spared().to_vec(), ..Applied::default() };
            return report(session, plan_options, &would).await;
        }
        if let Some(question) = (plan_options.question)(counts) {
            session
                .ask(preview(session, &plan, ASKED_ROWS), &question, plan_options.unattended)
                .await?;
        }
        match plan.apply(session, &[]).await {
            Ok(applied) => return report(session, plan_options, &applied).await,
            Err(Failure::Request(Error::Refused { key, .. })) if attempt < ATTEMPTS => {
                let key = text::excerpt(&key, 80);
                session.note(format!("{key} was written in the meantime; comparing again"));
                attempt += 1;
            }
            Err(failure @ Failure::Request(Error::Refused { .. })) => {
                let advice = "nothing was changed: others keep writing to these keys; pause them, and try again";
                return Err(failure.advise(advice));
            }
            Err(failure) => return Err(failure),
        }
    }
}

fn preview(session: &Session, plan: &Plan, rows: usize) -> Vec<Vec<Span>> {
    let shown = &plan.preview()[..plan.preview().len().min(rows)];
    let mut lines = change_lines(&mut change_table(session), shown);
    let more = plan.counts().writes() - shown.len() as u64;
    if more > 0 {
        lines.push(vec![Tone::Faint.on(format!("and {} more", text::count(more)))]);
    }
    lines
}

/// Reports a staged load that has been published.
pub(super) async fn report_published(session: &Session, applied: &Applied) -> Result<()> {
    let (dry_run, unattended, spares) = (false, true, false);
    let plan_options =
        PlanOptions { dry_run, question: &|_| None, unattended, spares, summary: written };
    report(session, &plan_options, applied).await
}

async fn report(
    session: &Session,
    plan_options: &PlanOptions<'_>,
    applied: &Applied,
) -> Result<()> {
    let (mut object, words) = (plan_options.summary)(applied.counts);
    let epoch: Option<Epoch> = match applied.epoch {
        Some(epoch) => Some(epoch),
        None if plan_options.dry_run => None,
        // Nothing was written, so report a newly closed epoch: reverting an older one would undo
        // other writes.
        None => close_epoch(session).await,
    };
    object["epoch"] = json!(epoch);
    object["changeset"] = json!(applied.changeset);
    object["cache"] = json!(session.cache);
    let place = match applied.epoch {
        None if plan_options.dry_run => "; a dry run, so nothing was changed".into(),
        None => "; nothing was written".into(),
        Some(epoch) => format!(", in epoch {}", stamped(epoch, time::now())),
    };
    if let Some(epoch) = applied.epoch {
        object["first_epoch"] = json!(epoch);
    }
    if plan_options.spares {
        object["spared"] = applied.spared.iter().map(|key| String::from_utf8_lossy(key)).collect();
    }
    session.answer(object, format!("{}: {words}{place}", session.cache)).await?;

    if !applied.spared.is_empty() {
        let names = text::first_keys(&applied.spared);
        let rest = if applied.spared.len() > text::NAMED_KEYS {
            ", and more, which --json lists"
        } else {
            ""
        };
        session.note(format!("left alone, because they were written since: {names}{rest}"));
    }
    if let Some(undo) = applied.undo(&session.cache).filter(|_| !session.json) {
        session.note(format!("to undo this: {undo}"));
    } else if applied.is_final {
        session.note(format!(
            "this cannot be undone: {} has not kept the history before it",
            session.cache
        ));
    }
    Ok(())
}
