//! `export`: rows in a form that people can use and `import` reads back.
//!
//! The rows are scanned twice under one pin. The first pass finds the columns, and whether the key
//! and the business time can be built from them. An imported file is therefore exported with the
//! same columns, and reserved columns are added only if something would otherwise be lost.

use std::path::Path;

use asof_client::{Moment, Scan, Selection, Validity};
use futures_util::TryStreamExt;
use serde_json::json;

use super::output::NewFile;
use super::survey::Survey;
use crate::grammar::{Export, Format};
use crate::lookup::stamped;
use crate::{Output, Result, Session, Unit, text};

impl Export {
    /// The format that was asked for, or that the file's name or `json` suggests.
    pub fn format(&self, json: bool) -> Format {
        let extension = self.output.as_deref().and_then(Path::extension);
        let json = json || extension.is_some_and(|e| e == "jsonl" || e == "json" || e == "ndjson");
        self.format.unwrap_or(if json { Format::Jsonl } else { Format::Csv })
    }
}

/// Exports rows, to the file that `export` names or else as output.
pub(crate) async fn export(session: &Session, export: &Export) -> Result<()> {
    let output = export.output.as_deref().filter(|path| *path != Path::new("-"));
    let format = export.format(session.json && output.is_none());
    let mut file = match output {
        Some(path) => Some(NewFile::create(path).await?),
        None => None,
    };
    let pin = session.pin(export.rows.at.clone().unwrap_or_default()).await?;
    let (at, mut selection): (_, Selection) = (pin.at(), export.rows.selection());
    if selection.validity == Validity::Current {
        selection.validity = Validity::Timeline;
    }
    let scan = Scan {
        omit_origins: true,
        at: Some(Moment::Epoch(at.epoch)),
        selection,
        limit: export.rows.limit,
        ..Scan::default()
    };

    let mut survey = Survey::new(format);
    let mut pages = session.client.scan(&session.cache, scan.clone()).await?;
    while let Some(page) = pages.try_next().await? {
        page.rows.iter().try_for_each(|row| row.check_whole())?;
        page.rows.iter().filter(|row| !row.retracted).for_each(|row| survey.see(row));
        session.progress("finding the columns", Unit::Rows, survey.rows, None);
    }
    let (mut pages, mut done) = (session.client.scan(&session.cache, scan).await?, 0);
    let mut header = true;
    while let Some(page) = pages.try_next().await? {
        let rows = page.rows.iter().filter(|row| !row.retracted);
        done += rows.clone().count() as u64;
        let bytes = match format {
            Format::Csv => survey.csv(std::mem::take(&mut header), rows)?,
            Format::Jsonl => rows.map(|row| survey.json_line(row)).collect::<String>().into(),
        };
        match file.take() {
            Some(open) => file = Some(open.append(bytes).await?),
            None if bytes.is_empty() => {}
            None => session.frontend.show(Output::Data(bytes.into())).await?,
        }
        session.progress("exporting", Unit::Rows, done, Some(survey.rows));
    }
    pin.release().await;

    let words = format!(
        "exported {} at epoch {}",
        text::counted(done, "row"),
        stamped(at.epoch, at.closed_at)
    );
    if let Some((file, path)) = file.zip(output) {
        file.publish().await?;
        let object = json!({ "rows": done, "epoch": at.epoch, "file": path.to_string_lossy() });
        session.answer(object, format!("{words} to {}", path.display())).await?;
    }
    if !session.json && done > 0 {
        let flags = format!("`import FILE{}` reads them back", survey.flags());
        session.note(if output.is_some() { flags } else { format!("{words}; {flags}") });
    }
    Ok(())
}
