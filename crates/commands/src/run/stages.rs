//! `import --stage`, and `stage ...`

use asof_client::{
    Diff, Error, Moment, Publish, Record, Scan, Selection, Stage, Thing, Validity,
    check_stage_name, json,
};

use super::bulk::report_published;
use super::changes::{list_differences, tally};
use crate::cursor::Cursor;
use crate::grammar::{Checks, Import, StageCommand};
use crate::plan::{Plan, await_fold};
use crate::table::Table;
use crate::{Failure, Result, Session, Tone, Unit, row, text, time};

pub(super) async fn create(session: &Session, import: &Import, name: &str) -> Result<()> {
    check_stage_name(name)?;
    if session.client.stages().await?.iter().any(|stage| stage.name == name) {
        return Err(Error::Exists(Thing::Stage, name.into()).into());
    }
    let plan = Plan::import(session, import).await?;
    let unchanged = plan.counts().unchanged;
    let stage = plan.stage_as(session, name).await?;
    let mut object = json::stage(&stage);
    object["unchanged"] = unchanged.into();
    let words = format!("{}: staged {name}, with {}", stage.cache, tally(stage.counts.into()));
    session.answer(object, words).await?;
    if !session.json {
        session
            .note(format!("nobody sees it yet: `stage diff {name}`, then `stage publish {name}`"));
    }
    Ok(())
}

pub(super) async fn run(session: &Session, command: StageCommand) -> Result<()> {
    match command {
        StageCommand::List => list(session).await,
        StageCommand::Diff { name, prefix } => {
            let (session, stage) = find(session, &name).await?;
            let diff = Diff { prefix: prefix.bytes, ..preview(&session, &stage).await? };
            list_differences(&session, diff).await
        }
        StageCommand::Publish { name, why, checks } => {
            let (session, stage) = find(session, &name).await?;
            publish(&session, &stage, why.message, &checks).await
        }
        StageCommand::Drop { name } => {
            let (_, stage) = find(session, &name).await?;
            let question = format!("Drop the staged load {name} ({})?", tally(stage.counts.into()));
            session.ask(Vec::new(), &question, true).await?;
            let dropped = session.client.drop_stage(&name).await?;
            session.answer(json::stage(&dropped), format!("dropped the staged load {name}")).await
        }
    }
}

/// Whether a load is in the session's cache. The default cache stands for any.
fn is_in_view(session: &Session, stage: &Stage) -> bool {
    [&stage.cache, asof_client::DEFAULT_CACHE].contains(&session.cache.as_str())
}

/// A staged load, and the session in its cache.
pub(super) async fn find(session: &Session, name: &str) -> Result<(Session, Stage)> {
    let stage = session.client.stages().await?.into_iter().find(|stage| stage.name == name);
    let missing = || Failure::from(Error::NotFound(Thing::Stage, name.into()));
    match stage.ok_or_else(missing)? {
        stage if is_in_view(session, &stage) => {
            Ok((Session { cache: stage.cache.clone(), ..session.clone() }, stage))
        }
        Stage { cache, .. } => {
            Err(missing().advise(format!("it is in another cache; give --cache {cache}")))
        }
    }
}

/// The diff of the cache as it is now against what it would be.
async fn preview(session: &Session, stage: &Stage) -> Result<Diff> {
    let now = Moment::Epoch(session.client.resolve(Moment::Now).await?.epoch);
    Ok(Diff { from: now.clone(), to: now, staged: Some(stage.name.clone()), ..Diff::default() })
}

async fn list(session: &Session) -> Result<()> {
    let mut stages = session.client.stages().await?;
    stages.retain(|stage| is_in_view(session, stage));
    if session.json {
        return session.show_json(stages.iter().map(json::stage)).await;
    }
    if stages.is_empty() {
        session.note("there are no staged loads; `import --stage NAME` makes one");
    }
    let rows = stages.iter().map(
        |Stage { name, cache, subject, author, message, created, counts, .. }| {
            let why =
                message.as_ref().map_or(subject.clone(), |message| format!("{subject}: {message}"));
            let counts = [counts.added, counts.changed, counts.removed].map(text::count);
            let when = time::local_brief(*created, time::now());
            let cells =
                [cache.clone(), when, author.clone()].into_iter().chain(counts).chain([why]);
            [Tone::Strong.on(name)]
                .into_iter()
                .chain(cells.map(|cell| Tone::Plain.on(cell)))
                .collect()
        },
    );
    let headings = ["name", "cache", "when", "author", "#added", "#changed", "#removed", "what"];
    session.show(Table::of(session.frontend.width(), &headings).lines(rows.collect())).await
}

async fn publish(
    session: &Session,
    stage: &Stage,
    message: Option<String>,
    checks: &Checks,
) -> Result<()> {
    let (name, cache) = (&stage.name, &session.cache);
    let published = async {
        check_required(session, stage, &checks.require).await?;
        let question =
            format!("Publish {name} to the cache {cache} ({})?", tally(stage.counts.into()));
        session.ask(Vec::new(), &question, true).await?;
        let checks = checks.bounds(session.cache(cache, None).await?.settings.bitemporal);
        Ok(session.client.publish(name, Publish { checks, message }).await?)
    };
    let published = published.await.map_err(|failure: Failure| match failure.request() {
        Some(Error::CheckFailed(_)) => {
            failure.advise(format!("nothing was changed; `stage diff {name}` lists the rows, and `stage drop {name}` drops it"))
        }
        Some(Error::Unknown(_)) => failure.advise("it is published whole or not at all; if `stage list` still has it, publish it again"),
        _ => failure,
    })?;
    await_fold(session).await;
    report_published(session, &published.into()).await
}

/// Checks every row of a load that replaces its cache, and of any other the rows that it writes.
async fn check_required(session: &Session, stage: &Stage, fields: &[String]) -> Result<()> {
    if fields.is_empty() {
        return Ok(());
    }
    let mut done = 0;
    let mut check = |row: &Record| {
        done += 1;
        session.progress("checking", Unit::Rows, done, None);
        let Some(value) = &row.value else { return Ok(()) };
        let Some(field) = fields.iter().find(|field| !row::is_filled(value, field)) else {
            return Ok(());
        };
        let (flag, key) = (text::flag("require", field), text::excerpt(&row.key, 80));
        Err(Error::CheckFailed(format!(
            "{flag} fails: the key \"{key}\" lacks it, or leaves it blank"
        )))
    };
    if stage.replaces {
        let selection = Selection { validity: Validity::Timeline, ..Selection::default() };
        let (at, staged) = (Some(Moment::Now), Some(stage.name.clone()));
        let scan = Scan { at, selection, staged, omit_origins: true, ..Scan::default() };
        let mut rows = Cursor::new(session.client.scan(&session.cache, scan).await?);
        while let Some(row) = rows.next().await? {
            check(&row)?;
        }
    } else {
        let diff = preview(session, stage).await?;
        let mut rows = Cursor::new(session.client.diff(&session.cache, diff).await?);
        while let Some(row) = rows.next().await? {
            row.after.iter().try_for_each(&mut check)?;
        }
    }
    Ok(())
}
