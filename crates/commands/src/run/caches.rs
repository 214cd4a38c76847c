//! `cache ...`

use asof_client::{Cache, CacheChange, check_cache_name, json};

use crate::grammar::{CacheCommand, Settings};
use crate::table::Table;
use crate::{Failure, Result, Session, Tone, text, time};

pub(super) async fn run(session: &Session, command: CacheCommand) -> Result<()> {
    let client = &session.client;
    match command {
        CacheCommand::Create { name, layout, bitemporal, settings } => {
            check_cache_name(&name)?;
            let change = CacheChange { layout, bitemporal: Some(bitemporal), ..change(&settings) };
            show(session, &[client.create_cache(&name, change).await?]).await
        }
        CacheCommand::List => show(session, &client.caches(None).await?).await,
        CacheCommand::Set { settings, .. } if settings == Settings::default() => {
            Err(Failure::invalid("no setting was given")
                .advise("give --history, --eviction or --race-window"))
        }
        CacheCommand::Set { name, settings } => {
            show(session, &[client.change_cache(&name, change(&settings)).await?]).await
        }
        CacheCommand::Purge { name, before, dry_run, why } => {
            super::bulk::purge(&Session { cache: name, ..session.clone() }, before, dry_run, &why)
                .await
        }
        CacheCommand::Drop { name } => {
            if !session.yes {
                let cache = session.cache(&name, None).await?;
                let keys = text::counted(cache.keys, "key");
                let versions = text::counted(cache.versions, "version");
                let question = format!("Drop the cache {name}, with its {keys} and {versions}?");
                session.ask(Vec::new(), &question, false).await?;
            }
            let dropped = client.drop_cache(&name).await?;
            session.answer(json::cache(&dropped), format!("dropped the cache {name}")).await
        }
    }
}

fn change(settings: &Settings) -> CacheChange {
    let &Settings { history, eviction, race_window } = settings;
    CacheChange { history, eviction, race_window, ..CacheChange::default() }
}

async fn show(session: &Session, caches: &[Cache]) -> Result<()> {
    if session.json {
        return session.show_json(caches.iter().map(json::cache)).await;
    }
    let stamps = session.stamps(caches.iter().map(|cache| cache.horizon).collect()).await;
    let rows = caches.iter().map(|cache| {
        let settings = cache.settings;
        let cells = [
            text::count(cache.keys),
            text::count(cache.versions),
            text::size(cache.bytes),
            text::size(cache.archive_bytes),
            settings.layout.name().into(),
            settings.history.to_string(),
            time::held(cache, time::now()),
            settings.eviction.name().into(),
            time::span(settings.race_window),
            if settings.bitemporal { "yes" } else { "no" }.into(),
            stamps.show(cache.horizon),
        ];
        [Tone::Strong.on(&cache.name)]
            .into_iter()
            .chain(cells.map(|cell| Tone::Plain.on(cell)))
            .collect()
    });
    let headings = "name,#keys,#versions,#memory,#archive,layout,history,held,eviction,race window,bitemporal,horizon";
    let headings: Vec<_> = headings.split(',').collect();
    session.show(Table::of(None, &headings).lines(rows.collect())).await
}
