//! `erase`

use asof_client::{Confirmations, Error, Receipt, json};

use crate::grammar::Erase;
use crate::{Failure, Result, Session, Unit, text};

/// What an erasure cannot reach.
const OUT_OF_REACH: [&str; 3] = [
    "files from `snapshot save` and `export`",
    "backup places, until the next `backup create` to each",
    "messages, file names and prefixes in `log` and the audit log",
];

pub(super) async fn erase(
    session: &Session,
    Erase { keys, prefix, dry_run, why }: Erase,
) -> Result<()> {
    let (client, cache) = (&session.client, &session.cache);
    let erase = asof_client::Erase {
        keys,
        prefix: prefix.unwrap_or_default(),
        message: why.message,
        dry_run,
    };
    if !dry_run && !session.yes {
        let counted =
            client.erase(cache, asof_client::Erase { dry_run: true, ..erase.clone() }).await?;
        let which = match &erase.keys[..] {
            [] => format!(" under \"{}\"", text::excerpt(&erase.prefix, 80)),
            [key] => format!(" (\"{}\")", text::excerpt(key, 80)),
            _ => String::new(),
        };
        let amount = amount(&counted);
        let question = format!(
            "Erase {amount}{which} from every epoch and snapshot of the cache {cache}? This cannot be undone."
        );
        session.ask(Vec::new(), &question, false).await?;
    }
    let mut receipt = client.erase(cache, erase).await.map_err(|error| match error {
        unknown @ Error::Unknown(_) => {
            Failure::from(unknown).advise("run it again, which does no harm")
        }
        error => error.into(),
    })?;
    if dry_run {
        let words = format!("{cache}: {}; a dry run, so nothing was erased", amount(&receipt));
        return session.answer(json::receipt(&receipt), words).await;
    }
    while receipt.confirmations.is_under_way {
        let Confirmations { replicas, pending, .. } = &receipt.confirmations;
        let total = u64::from(*replicas) + pending.len() as u64;
        session.progress("rewriting files", Unit::Steps, (*replicas).into(), Some(total));
        let Ok(confirmations) = client.confirm_erasure(receipt.erasure).await else { break };
        receipt.confirmations = confirmations;
    }
    report(session, &receipt).await
}

fn amount(receipt: &Receipt) -> String {
    format!(
        "{} with {}",
        text::counted(receipt.keys, "key"),
        text::counted(receipt.versions, "version")
    )
}

async fn report(session: &Session, receipt: &Receipt) -> Result<()> {
    let Confirmations { replicas, pending, .. } = &receipt.confirmations;
    let mut object = json::receipt(receipt);
    object["out_of_reach"] = OUT_OF_REACH.to_vec().into();
    let nodes = text::counted((*replicas).into(), "node");
    let words =
        format!("{}: erased {}; gone from the files of {nodes}", session.cache, amount(receipt));
    session.answer(object, words).await?;
    if !session.json {
        session.note(format!("out of reach: {}", OUT_OF_REACH.join("; ")));
    }
    if pending.is_empty() {
        return Ok(());
    }
    let why = format!(
        "the erasure is pending on {}, whose files still hold the keys",
        pending.join(", ")
    );
    Err(Failure::from(Error::Unavailable(why))
        .advise("a node erases them as it catches up, and `status` names it until then"))
}
