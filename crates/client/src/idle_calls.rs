//! The open `Exchange` calls that a connection keeps for its next requests.

use asof_api::{EXCHANGE_BYTES, v1};
use futures_util::FutureExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

/// The most idle calls kept per connection. A node allows 1,024 calls on a connection.
const IDLE: usize = 256;

/// The open calls of a connection that are not in use.
#[derive(Default)]
pub(crate) struct Exchanges(Mutex<Vec<Exchange>>);

pub(crate) struct Exchange {
    pub(crate) requests: mpsc::UnboundedSender<v1::ExchangeRequest>,
    pub(crate) replies: Box<Streaming<v1::ExchangeResponse>>,
}

impl Exchange {
    pub(crate) async fn reply(&mut self) -> Result<v1::ExchangeResponse, Status> {
        self.replies.message().await?.ok_or_else(|| Status::unknown("the call ended"))
    }
}

impl Exchanges {
    /// Takes an idle call, discarding any that are known to have ended.
    pub(crate) fn take(&self) -> Option<Exchange> {
        loop {
            let mut exchange = self.0.lock().pop()?;
            if exchange.replies.message().now_or_never().is_none() {
                return Some(exchange);
            }
        }
    }

    /// A call keeps a buffer as large as its largest reply, so it is not kept after a large one.
    pub(crate) fn keep(&self, exchange: Exchange, reply: &v1::ExchangeResponse) {
        let mut idle = self.0.lock();
        if idle.len() < IDLE && reply.encoded_len() <= EXCHANGE_BYTES {
            idle.push(exchange);
        }
    }
}
