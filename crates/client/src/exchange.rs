//! Single-key writes and reads over *exchanges*: streaming gRPC calls that are kept open for reuse.
//!
//! A call has one request in flight at a time. So cancelling a request ends only its own call, and
//! a large reply delays no other request.

use std::sync::Arc;

use asof_api::v1::keys_client::KeysClient;
use asof_api::v1::{self, exchange_request, exchange_response};
use asof_api::{EXCHANGE_BYTES, Wire, error_of, status_of};
use asof_types::Error;
use futures_util::stream;
use prost::Message;
use tokio::sync::mpsc;
use tonic::Status;

use crate::connection::{Connection, Transport};
use crate::idle_calls::Exchange;

/// Whether a write or a read is small enough for an exchange.
pub(crate) fn fits(request: &impl Message) -> bool {
    // Leave 64 bytes for the floor and the timeout.
    request.encoded_len() <= EXCHANGE_BYTES - 64
}

async fn open(
    connection: &Arc<Connection>,
    first: v1::ExchangeRequest,
) -> Result<Exchange, Status> {
    let (requests, mut outgoing) = mpsc::unbounded_channel();
    _ = requests.send(first);
    let outgoing = stream::poll_fn(move |context| outgoing.poll_recv(context));
    let mut client =
        KeysClient::new(connection.transport(None)).max_decoding_message_size(usize::MAX);
    Ok(Exchange { requests, replies: Box::new(client.exchange(outgoing).await?.into_inner()) })
}

impl Transport {
    /// Makes one attempt. As with any call, an error that the node gave is in the status.
    pub(crate) async fn exchange(
        self,
        kind: &exchange_request::Kind,
    ) -> Result<exchange_response::Kind, Status> {
        let (floor, timeout) = self.terms.as_ref().map(|terms| terms.now()).unzip();
        let (floor, timeout) = (floor.unwrap_or_default(), timeout.into_wire());
        let request = || v1::ExchangeRequest { floor, timeout, kind: Some(kind.clone()) };
        let mut answered = None;
        if let Some(mut exchange) = self.connection.exchanges.take()
            && exchange.requests.send(request()).is_ok()
        {
            match exchange.reply().await {
                Ok(reply) => answered = Some((exchange, reply)),
                // The node ended the call before it saw the request.
                Err(status) if error_of(&status).is_some() => {}
                Err(status) => return Err(status),
            }
        }
        let (exchange, reply) = match answered {
            Some(answered) => answered,
            None => {
                let mut exchange = Box::pin(open(&self.connection, request())).await?;
                let reply = exchange.reply().await?;
                (exchange, reply)
            }
        };
        self.connection.exchanges.keep(exchange, &reply);
        self.take_floor(floor, (!reply.floor_refused).then_some(reply.floor))?;
        match reply.kind {
            Some(exchange_response::Kind::Error(error)) => Err(Error::from_wire(error)
                .map_or_else(|error| Status::unknown(error.to_string()), status_of)),
            kind => kind.ok_or_else(other_kind),
        }
    }
}

/// The error for a reply whose type does not match its request.
pub(crate) fn other_kind() -> Status {
    Status::unknown("its reply is of another kind")
}
