//! The errors of a request that never reaches an adapter, as gRPC or HTTP responses.

use asof_api::{FLOOR_REFUSED, status_of, status_with};
use asof_core::{Epoch, Error};
use axum::response::Response;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, StatusCode};

use crate::http as rest;
use crate::service::Caller;

/// All but `Failed` have a status or a header of their own.
pub(super) enum Rejection {
    Failed(Error),
    Unauthenticated(Error),
    TooManyConnections(Error),
    FloorRefused(Error),
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Rejection {
    pub(super) fn error(&self) -> &Error {
        let (Self::Failed(error)
        | Self::Unauthenticated(error)
        | Self::TooManyConnections(error)
        | Self::FloorRefused(error)) = self;
        error
    }

    pub(super) fn response(self, is_grpc: bool) -> Response {
        let error = self.error();
        let mut response = match (&self, is_grpc) {
            (Self::Unauthenticated(_), true) => {
                status_with(tonic::Code::Unauthenticated, error.clone()).into_http()
            }
            (_, true) => status_of(error.clone()).into_http(),
            (_, false) => rest::failure(error),
        };
        match self {
            Self::Unauthenticated(_) if !is_grpc => {
                *response.status_mut() = StatusCode::UNAUTHORIZED;
                response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Self::TooManyConnections(_) if !is_grpc => {
                *response.status_mut() = StatusCode::TOO_MANY_REQUESTS
            }
            Self::FloorRefused(_) => {
                response.headers_mut().insert(FLOOR_REFUSED, HeaderValue::from_static("true"));
            }
            _ => {}
        }
        response
    }
}

/// Waits until the node has reached the floor that the client sent.
pub(super) async fn raise_floor(caller: &Caller, floor: Epoch) -> Result<(), Rejection> {
    caller.raise_floor(floor).await.map_err(|error| match error {
        Error::Unavailable(why) | Error::Unknown(why) => Rejection::Failed(Error::Unavailable(why)),
        refusal => Rejection::FloorRefused(refusal),
    })
}
