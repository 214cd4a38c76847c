//! How a request that runs elsewhere speaks to the loop.

use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::Duration;

use asof_commands::{Frontend, Output, Progress, Question, Result};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::Event;
use crate::model::Message;
use crate::remote::{Aside, Outcome, Reply, Ticket};
use crate::text::{Line, Tone};

/// How much of a bare value is shown. The viewer of the Keys screen shows all of one.
const LONGEST_DATA: usize = 256 << 10;

pub(super) struct Postbox {
    pub ticket: Ticket,
    /// The columns that a table has room for.
    pub width: usize,
    pub events: SyncSender<Event>,
}

impl Postbox {
    fn event(&self, outcome: Option<Outcome>, aside: Option<Aside>) -> Event {
        Event::Message(Message::Reply(Reply { ticket: self.ticket, outcome, aside }))
    }

    /// Waits for room in the queue, without holding up the thread.
    pub(super) async fn post(&self, outcome: Option<Outcome>, aside: Option<Aside>) {
        let mut event = self.event(outcome, aside);
        while let Err(TrySendError::Full(back)) = self.events.try_send(event) {
            event = back;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Frontend for Postbox {
    fn show(&self, mut output: Output) -> BoxFuture<'_, Result<()>> {
        let mut cut = None;
        if let Output::Data(data) = &mut output
            && data.len() > LONGEST_DATA
        {
            let rest = asof_commands::text::size((data.len() - LONGEST_DATA) as u64);
            cut = Some(Tone::Dim.on(format!("… and {rest} more")));
            data.truncate(LONGEST_DATA);
        }
        let lines = output.into_lines().into_iter().map(Line::from).chain(cut).collect();
        Box::pin(async move {
            self.post(None, Some(Aside::Lines(lines))).await;
            Ok(())
        })
    }

    fn note(&self, text: String) {
        let _ = self.events.try_send(self.event(None, Some(Aside::Note(text.into()))));
    }

    fn progress(&self, progress: Progress) {
        let _ = self.events.try_send(self.event(None, Some(Aside::Progress(progress))));
    }

    fn width(&self) -> Option<usize> {
        Some(self.width)
    }

    fn confirm(&self, question: Question) -> BoxFuture<'_, Option<bool>> {
        Box::pin(async move {
            let (verdict, answer) = oneshot::channel();
            self.post(None, Some(Aside::Confirm(question, verdict))).await;
            Some(answer.await.unwrap_or(false))
        })
    }
}
