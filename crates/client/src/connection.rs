//! One HTTP/2 connection to a node.
//!
//! It drives hyper itself rather than a tonic channel, because it must distinguish a request that
//! was never sent from one that may have arrived. The first becomes [`Error::Unavailable`], as if
//! the node had returned it, and the second a status without details.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use asof_api::v1::asof_client::AsofClient;
use asof_api::{CLIENT, FLOOR, FLOOR_REFUSED, status_of};
use asof_types::{Error, Result, limits};
use encoding_rs_io::DecodeReaderBytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tonic::Status;
use tonic::body::Body;

use crate::Options;
use crate::idle_calls::Exchanges;
use crate::options::Address;

/// The generated gRPC client, used for one attempt.
pub(crate) type Rpc = AsofClient<Transport>;

/// Opens connections. Holds the headers that say who calls, and the TLS root certificates.
pub(crate) struct Dialer {
    identity: HeaderMap,
    roots: OnceLock<Arc<RootCertStore>>,
}

impl Dialer {
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let mut identity = HeaderMap::new();
        if let Some(token) = &options.token {
            identity.insert(http::header::AUTHORIZATION, bearer(token)?);
        }
        if let Some(name) = &options.name {
            identity.insert(CLIENT, client_name(name)?);
        }
        let roots = options.ca_file.as_deref().map(read_roots).transpose()?;
        Ok(Self {
            identity,
            roots: roots.map_or_else(OnceLock::new, |roots| Arc::new(roots).into()),
        })
    }

    /// The TLS settings. The system's root certificates are slow to load, so they load lazily.
    fn tls(&self) -> ClientConfig {
        let roots = self.roots.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(roots)
        });
        // An application may link a second provider, and then rustls has no default.
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("aws-lc supports the default versions of TLS")
            .with_root_certificates(roots.clone())
            .with_no_client_auth()
    }

    pub(crate) fn dial<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<Arc<Connection>>> {
        Box::pin(self.connect(address))
    }

    async fn connect(&self, address: &Address) -> io::Result<Arc<Connection>> {
        let tcp = TcpStream::connect(address.authority.as_str()).await?;
        tcp.set_nodelay(true)?;
        let sender = if address.tls {
            let host = address.authority.host().trim_matches(['[', ']']).to_owned();
            let name = ServerName::try_from(host).map_err(io::Error::other)?;
            let mut config = self.tls();
            config.alpn_protocols = vec![b"h2".into()];
            start(TlsConnector::from(Arc::new(config)).connect(name, tcp).await?).await?
        } else {
            start(tcp).await?
        };
        let (address, identity) = (address.clone(), self.identity.clone());
        Ok(Arc::new(Connection { sender, address, identity, exchanges: Exchanges::default() }))
    }
}

fn bearer(token: &str) -> Result<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
        .map_err(|_| Error::Invalid("a token is one line of printable ASCII".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

fn client_name(name: &str) -> Result<HeaderValue> {
    limits::check_client_name(name)?;
    HeaderValue::from_bytes(name.trim().as_bytes())
        .map_err(|_| Error::Invalid("a client's name cannot have control characters".into()))
}

fn read_roots(path: &Path) -> Result<RootCertStore> {
    let fault = |why: String| Error::Invalid(format!("cannot use {}: {why}", path.display()));
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| DecodeReaderBytes::new(file).read_to_end(&mut bytes))
        .map_err(|error| fault(error.to_string()))?;
    // The PEM parser skips a block that is indented, or that follows a byte-order mark left by
    // concatenating files.
    let text = String::from_utf8_lossy(&bytes).replace('\u{feff}', "");
    let pem = text.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n");
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let certificates: Vec<_> = certificates.map_err(|error| fault(error.to_string()))?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    if roots.is_empty() {
        return Err(fault(
            "it has no PEM certificate in UTF-8, or in UTF-16 with a byte-order mark".into(),
        ));
    }
    Ok(roots)
}

async fn start(
    io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> io::Result<SendRequest<Body>> {
    let (sender, connection) = Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        // Unread streams must never exhaust the connection's shared flow-control window.
        .initial_connection_window_size(i32::MAX as u32)
        .keep_alive_interval(Duration::from_secs(15))
        .keep_alive_timeout(Duration::from_secs(30))
        .handshake(TokioIo::new(io))
        .await
        .map_err(io::Error::other)?;
    tokio::spawn(connection);
    Ok(sender)
}

/// An open connection. It closes when it is dropped and its last call is gone.
pub(crate) struct Connection {
    sender: SendRequest<Body>,
    address: Address,
    identity: HeaderMap,
    pub(crate) exchanges: Exchanges,
}

impl Connection {
    pub(crate) fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    pub(crate) fn transport(self: &Arc<Self>, terms: Option<CallMetadata>) -> Transport {
        Transport { connection: self.clone(), terms }
    }

    /// What the node answers at `/readyz`, if it answers.
    pub(crate) async fn is_ready(&self) -> Option<bool> {
        let request = Request::get(self.address.uri("/readyz").ok()?).body(Body::empty()).ok()?;
        Some(self.sender.clone().send_request(request).await.ok()?.status().is_success())
    }

    fn unsent(&self, why: &str) -> Status {
        status_of(Error::Unavailable(format!("{} {why}", self.address)))
    }
}

/// The floor and the deadline that are sent with a request. Probes have none.
#[derive(Clone)]
pub(crate) struct CallMetadata {
    pub(crate) floor: Arc<AtomicU64>,
    pub(crate) deadline: Instant,
}

impl CallMetadata {
    /// The floor, and the time that is left.
    pub(crate) fn now(&self) -> (u64, Duration) {
        (self.floor.load(Ordering::Acquire), self.deadline.duration_since(Instant::now()))
    }
}

/// A connection, for one attempt.
#[derive(Clone)]
pub(crate) struct Transport {
    pub(crate) connection: Arc<Connection>,
    pub(crate) terms: Option<CallMetadata>,
}

impl Transport {
    pub(crate) fn rpc(self) -> Rpc {
        AsofClient::new(self).max_decoding_message_size(usize::MAX)
    }

    /// Raises the floor to a reply's. `seen` is `None` if the node refused the `sent` floor.
    pub(crate) fn take_floor(&self, sent: u64, seen: Option<u64>) -> Result<(), Status> {
        let Some(CallMetadata { floor, .. }) = &self.terms else { return Ok(()) };
        let Some(seen) = seen else {
            // The cluster has lost these epochs, so the floor orders nothing any more. Reset it.
            floor.compare_exchange(sent, 0, Ordering::AcqRel, Ordering::Acquire).ok();
            return Err(self.connection.unsent("has lost the epochs that this client saw"));
        };
        floor.fetch_max(seen, Ordering::AcqRel);
        Ok(())
    }

    async fn send(self, mut request: Request<Body>) -> Result<Response<Incoming>, Status> {
        let Connection { sender, address, identity, .. } = &*self.connection;
        let unsent = |why: &str| self.connection.unsent(why);
        let uri = address.uri(request.uri().path());
        *request.uri_mut() = uri.map_err(|error| unsent(&error.to_string()))?;

        let headers = request.headers_mut();
        identity.iter().for_each(|(name, value)| _ = headers.insert(name, value.clone()));
        let mut sent_floor = 0;
        if let Some((floor, left)) = self.terms.as_ref().map(CallMetadata::now) {
            sent_floor = floor;
            headers.insert(FLOOR, sent_floor.into());
            // gRPC allows eight digits.
            let left = left.as_millis().min(99_999_999);
            if let Ok(timeout) = HeaderValue::try_from(format!("{left}m")) {
                headers.insert("grpc-timeout", timeout);
            }
        }

        let left = Arc::new(AtomicBool::new(false));
        let leaving = left.clone();
        let request = request.map(|body| {
            Body::new(body.map_frame(move |frame| {
                leaving.store(true, Ordering::Release);
                frame
            }))
        });
        let response = match sender.clone().try_send_request(request).await {
            Ok(response) => response,
            Err(mut failure) => {
                let returned = failure.take_message().is_some();
                let error = failure.into_error();
                let dropped = error.is_canceled() && !left.load(Ordering::Acquire);
                return Err(if returned || dropped || was_refused_unprocessed(&error) {
                    unsent("closed the connection")
                } else {
                    Status::unknown(root_cause(&error))
                });
            }
        };

        let headers = response.headers();
        let seen = headers.get(FLOOR).and_then(|v| v.to_str().ok()?.parse().ok()).unwrap_or(0);
        self.take_floor(sent_floor, (!headers.contains_key(FLOOR_REFUSED)).then_some(seen))?;
        Ok(response)
    }
}

impl tonic::codegen::Service<Request<Body>> for Transport {
    type Response = Response<Incoming>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Self::Response, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        Box::pin(self.clone().send(request))
    }
}

/// Whether HTTP/2 promises that the node did not look at the request (RFC 9113, section 8.7).
fn was_refused_unprocessed(error: &hyper::Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.filter(|cause| cause.is_remote()).is_some_and(|cause| match cause.reason() {
        Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
        Some(h2::Reason::REFUSED_STREAM) => cause.is_reset(),
        _ => false,
    })
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}
