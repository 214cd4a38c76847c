//! `snapshot save` and `snapshot load`: every cache at one moment, in one checksummed file.

mod format;

use std::io::BufReader;
use std::path::Path;
use std::sync::Arc;

use asof_client::{
    Cache, CacheChange, CacheSettings, ChangesetKind, Eviction, Keep, Moment, Pin, Record,
};
use bytes::Bytes;
use serde_json::json;

use self::format::{Decoder, Encoder, FULL_BYTES, FULL_ROWS, Frame, Row};
use super::output::NewFile;
use super::read::Input;
use crate::blocking::{Feed, blocking};
use crate::cursor::Cursor;
use crate::lookup::stamped;
use crate::plan::Plan;
use crate::{Failure, Result, Session, Unit, text};

/// Writes a backup of every cache that can be read at a moment.
pub(crate) async fn save(session: &Session, at: Moment, path: &Path) -> Result<()> {
    if path == Path::new("-") {
        return Err(Failure::invalid("a backup is saved to a file, and not to the output")
            .advise("give its name; `./-` is a file called `-`"));
    }
    let file = NewFile::create(path).await?;
    let pin = session.client.pin(at, Vec::new()).await?;
    let at = pin.at();
    let mut caches = session.client.caches(Some(at.epoch)).await?;
    caches.sort_by(|a, b| a.name.cmp(&b.name));
    for live in session.client.caches(None).await? {
        if !caches.iter().any(|cache| cache.name == live.name) {
            session.note(format!(
                "the cache {} cannot be read at epoch {}, and is left out",
                live.name, at.epoch
            ));
        }
    }

    let (mut encoder, mut rows, mut bytes) = (Encoder::default(), 0, 0);
    let mut encode = |frame: Frame| {
        let encoded = encoder.encode(&frame).inspect(|encoded| bytes += encoded.len() as u64);
        encoded.map_err(|error| Failure::invalid(format!("cannot encode the backup: {error}")))
    };
    let mut file = file
        .append(encode(Frame::Start { epoch: at.epoch.0, closed_at_ms: at.closed_at.0 })?)
        .await?;
    for cache in &caches {
        file = file
            .append(encode(Frame::Cache(format::Cache::new(cache.name.clone(), cache.settings)))?)
            .await?;
        let mut records = session.timeline(&cache.name, at.epoch, Bytes::new()).await?;
        while let Some(frame) = fill(&mut records).await? {
            rows += frame.len() as u64;
            file = file.append(encode(Frame::of(frame))?).await?;
            session.progress("saving", Unit::Rows, rows, None);
        }
    }
    file.append(encode(Frame::End { rows })?).await?.publish().await?;
    pin.release().await;

    let names: Vec<_> = caches.iter().map(|cache| &cache.name).collect();
    let object = json!({ "epoch": at.epoch, "rows": rows, "caches": names, "bytes": bytes, "file": path.to_string_lossy() });
    let words = format!(
        "saved {} of {} at epoch {} to {} ({})",
        text::counted(rows, "row"),
        text::counted(caches.len() as u64, "cache"),
        stamped(at.epoch, at.closed_at),
        path.display(),
        text::size(bytes),
    );
    session.answer(object, words).await
}

/// The rows of the next frame, if any are left.
async fn fill(records: &mut Cursor<Record>) -> Result<Option<Vec<Record>>> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while rows.len() < FULL_ROWS && bytes < FULL_BYTES {
        let Some(record) = records.next().await? else { break };
        if !record.retracted {
            bytes += record.size();
            record.check_whole().map_err(|error| {
                Failure::from(error).advise("`backup create` has no such limit")
            })?;
            rows.push(record);
        }
    }
    Ok((!rows.is_empty()).then_some(rows))
}

/// What loading a backup does to one cache.
pub(crate) struct Load {
    pub(crate) cache: String,
    /// The change to an existing cache's settings, if the backup calls for one.
    pub(crate) settings: Option<CacheChange>,
    pub(crate) plan: Plan,
}

/// Checks a whole backup, and plans the writes that make each of its caches equal to it.
pub(crate) async fn plan_load(session: &Session, path: &Path, replace: bool) -> Result<Vec<Load>> {
    let (input, _wanted) = Input::open(session, path, u64::MAX).await?;
    let input = Arc::new(input);
    let (checked, planned) = (input.clone(), input.clone());
    blocking(move || read(&checked, "checking", &|_| Ok(()))).await?;

    let mut frames = Feed::start(move |send| read(&planned, "comparing", send));
    let (mut loads, mut merge) = (Vec::new(), None::<Merge>);
    loop {
        let frame = frames.next().await?;
        if let Some(finished) =
            merge.take_if(|_| !matches!(frame, Some(Frame::Rows(_) | Frame::TypedRows(_))))
        {
            loads.push(finished.finish().await?);
        }
        match (frame, &mut merge) {
            (None, _) => return Ok(loads),
            (Some(Frame::Cache(cache)), _) => {
                merge = Some(Merge::start(session, &input.name, cache, replace).await?)
            }
            (Some(frame), Some(merge)) => {
                for (row, code) in frame.rows().unwrap_or_default() {
                    merge.take(row, code).await?;
                }
            }
            _ => {}
        }
    }
}

fn read(input: &Input, stage: &'static str, take: &dyn Fn(Frame) -> Result<()>) -> Result<()> {
    let unsound = |why| {
        Failure::invalid(format!("{} {why}", input.name))
            .advise("nothing was loaded; use another copy of the backup")
    };
    let mut decoder = Decoder::new(BufReader::new(input.reader(Some(stage))?)).map_err(unsound)?;
    while let Some(frame) = decoder.next().map_err(unsound)? {
        take(frame)?;
    }
    Ok(())
}

/// The settings that an existing cache takes from a backup. It keeps its layout. If it has data, it
/// also does not get a shorter history or turn eviction on, since either would lose data.
fn adopted(session: &Session, present: &Cache, mut saved: CacheSettings) -> Option<CacheChange> {
    let (own, has_data) = (present.settings, present.versions > 0);
    let keeps = |what: &str| session.note(format!("the cache {} keeps its {what}", present.name));
    if saved.layout != own.layout {
        saved.layout = own.layout;
        keeps(&format!("{} layout", own.layout.name()));
    }
    let is_shorter = match (saved.history, own.history) {
        (Keep::For(saved), Keep::For(own)) => saved < own,
        (saved, _) => saved != Keep::Forever,
    };
    if has_data && is_shorter {
        saved.history = own.history;
        keeps("longer history");
    }
    if has_data && own.eviction == Eviction::None && saved.eviction != own.eviction {
        saved.eviction = own.eviction;
        keeps("keys from eviction");
    }
    (saved != own).then(|| CacheChange { layout: None, bitemporal: None, ..saved.into() })
}

/// Merge-joins the rows of one cache in the backup with those in the cluster.
struct Merge {
    load: Load,
    stored: Cursor<Record>,
    pin: Option<Pin>,
    replace: bool,
}

impl Merge {
    async fn start(
        session: &Session,
        file: &str,
        saved: format::Cache,
        replace: bool,
    ) -> Result<Self> {
        let (settings, cache) = (saved.settings(), saved.name);
        let present = session.find_cache(&cache, None).await?;
        let (mut stored, mut pin) = (Cursor::empty(), None);
        if let Some(Cache { settings: present, .. }) = present {
            if present.bitemporal != settings.bitemporal {
                let (has, lacks) =
                    if present.bitemporal { ("cluster", "backup") } else { ("backup", "cluster") };
                let why =
                    format!("the cache {cache} is bitemporal in the {has}, and not in the {lacks}");
                return Err(Failure::invalid(why)
                    .advise(format!("nothing was loaded; `cache drop {cache}` makes way")));
            }
            if !session.is_empty(&cache).await? {
                if !replace {
                    return Err(Failure::invalid(format!("the cache {cache} already has keys"))
                        .advise("nothing was loaded; --replace makes it equal to the backup"));
                }
                let now = pin.insert(session.client.pin(Moment::Now, vec![cache.clone()]).await?);
                stored = session.timeline(&cache, now.at().epoch, Bytes::new()).await?;
            }
        }
        let label = format!("load {}", text::excerpt(file.as_bytes(), 200));
        let plan = Plan::new(
            &cache,
            (ChangesetKind::Load, label),
            present.is_none().then(|| settings.into()),
        );
        let settings = present.and_then(|present| adopted(session, &present, settings));
        Ok(Self { load: Load { cache, settings, plan }, stored, pin, replace })
    }

    async fn take(&mut self, row: &Row, code: u8) -> Result<()> {
        self.load.plan.overlay(&mut self.stored, row.position(), row.state(code)).await
    }

    async fn finish(mut self) -> Result<Load> {
        self.load.plan.remove_before(&mut self.stored, None).await?;
        if self.replace {
            self.load.plan.covers(Bytes::new(), self.pin);
        }
        Ok(Load { plan: self.load.plan.sealed().await?, ..self.load })
    }
}
