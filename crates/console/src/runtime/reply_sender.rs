//! Sends the output, progress and result of a running request to the event loop.

use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::Duration;

use asof_commands::{Frontend, Output, Progress, Question, Result};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::input::Event;
use crate::model::Message;
use crate::request::{Outcome, Reply, RequestEvent, RequestId};
use crate::text::{StyledLine, Tone};

/// How much of a raw value is shown. The value viewer has no such limit.
const MAX_DATA_BYTES: usize = 256 << 10;

pub(super) struct ReplySender {
    pub request_id: RequestId,
    /// The width available for tables, in columns.
    pub width: usize,
    pub events: SyncSender<Event>,
}

impl ReplySender {
    fn event(&self, outcome: Option<Outcome>, event: Option<RequestEvent>) -> Event {
        Event::Message(Message::Reply(Reply { request_id: self.request_id, outcome, event }))
    }

    /// Waits for room in the queue without blocking the thread.
    pub(super) async fn post(&self, outcome: Option<Outcome>, event: Option<RequestEvent>) {
        let mut event = self.event(outcome, event);
        while let Err(TrySendError::Full(back)) = self.events.try_send(event) {
            event = back;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Frontend for ReplySender {
    fn show(&self, mut output: Output) -> BoxFuture<'_, Result<()>> {
        let mut cut = None;
        if let Output::Data(data) = &mut output
            && data.len() > MAX_DATA_BYTES
        {
            let rest = asof_commands::text::size((data.len() - MAX_DATA_BYTES) as u64);
            cut = Some(Tone::Dim.on(format!("… and {rest} more")));
            data.truncate(MAX_DATA_BYTES);
        }
        let lines = output.into_lines().into_iter().map(StyledLine::from).chain(cut).collect();
        Box::pin(async move {
            self.post(None, Some(RequestEvent::Lines(lines))).await;
            Ok(())
        })
    }

    fn note(&self, text: String) {
        let _ = self.events.try_send(self.event(None, Some(RequestEvent::Note(text.into()))));
    }

    fn progress(&self, progress: Progress) {
        let _ = self.events.try_send(self.event(None, Some(RequestEvent::Progress(progress))));
    }

    fn width(&self) -> Option<usize> {
        Some(self.width)
    }

    fn confirm(&self, question: Question) -> BoxFuture<'_, Option<bool>> {
        Box::pin(async move {
            let (sender, answer) = oneshot::channel();
            self.post(None, Some(RequestEvent::Confirm(question, sender))).await;
            Some(answer.await.unwrap_or(false))
        })
    }
}
