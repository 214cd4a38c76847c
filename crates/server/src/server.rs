//! A running node with its ports: starting it, and stopping it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use asof_cluster::{Node, Options};
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;

use crate::budget::Budget;
use crate::config::{Config, Storage};
use crate::error::StartError::{self, CannotListen, Refused};
use crate::port::{self, Ports};
use crate::security::Security;
use crate::service::Service;
use crate::{machine, resp, web};

/// How long a stopping node waits for its clients: a little longer than any request can take.
const DRAIN: Duration = Duration::from_secs(10);

/// A running node. Dropping it stops it as [`Server::abort`] does, without waiting.
pub struct Server {
    service: Arc<Service>,
    listen: SocketAddr,
    resp_listen: Option<SocketAddr>,
    running: bool,
}

/// A node that has opened its data folder and bound its ports, but does not serve requests yet.
pub struct Opened {
    server: Server,
    listener: TcpListener,
    resp: Option<Bound>,
}

impl Opened {
    /// Starts answering, and returns when the node can serve.
    pub fn serve(self) -> BoxFuture<'static, Result<Server, StartError>> {
        Box::pin(async move {
            let Self { server, listener, resp } = self;
            match server.serve(listener, resp).await {
                Ok(()) => Ok(server),
                Err(error) => {
                    server.abort().await;
                    Err(error)
                }
            }
        })
    }
}

impl Server {
    /// Starts a node, and returns when it can serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::open(config).await?.serve().await
    }

    /// The first half of [`Server::start`]: checks the settings, recovers the data, and joins.
    pub fn open(config: Config) -> BoxFuture<'static, Result<Opened, StartError>> {
        Box::pin(async move {
            let Setup { listener, listen, resp, security, ports, options } =
                Setup::new(config).await?;
            let node = Node::open(options).await?;
            let service = Service::new(node, security, ports);
            let resp_listen = resp.as_ref().map(|&(_, address)| address);
            let server = Self { service, listen, resp_listen, running: true };
            Ok(Opened { server, listener, resp })
        })
    }

    async fn serve(&self, listener: TcpListener, resp: Option<Bound>) -> Result<(), StartError> {
        let node = self.service.node();
        if node.reporter().topology().addresses.len() > 1 {
            self.service.security.allow_peers().map_err(Refused)?;
        }
        web::serve(&self.service, listener).map_err(Refused)?;
        if let Some((listener, address)) = resp {
            resp::serve(&self.service, listener, address);
        }
        Ok(node.ready().await?)
    }

    /// The node's name.
    pub fn name(&self) -> String {
        self.service.node().name()
    }

    /// The address of gRPC and HTTP.
    pub fn listen(&self) -> SocketAddr {
        self.listen
    }

    /// The address of the Redis protocol, if that is on.
    pub fn resp_listen(&self) -> Option<SocketAddr> {
        self.resp_listen
    }

    /// Takes the tokens, the cluster secrets and the certificates from settings that were loaded
    /// again. After an error the old ones stay in force, and the status reports it.
    pub fn reload(&self, config: Result<Config, StartError>) -> Result<(), String> {
        self.service.security.reload(config.map_err(|error| error.to_string()))
    }

    /// Resolves, with the reason, if the node must stop: it was removed, or its storage failed.
    pub async fn failed(&self) -> String {
        self.service.node().failed().await
    }

    /// Stops gracefully: transfers its leaderships, sends its clients to other nodes, and lets
    /// requests in flight finish.
    pub async fn shutdown(mut self) {
        self.service.node().hand_over().await;
        self.service.ports.drain(DRAIN).await;
        self.service.node().shutdown().await;
        self.service.ports.close().await;
        self.running = false;
    }

    /// Stops at once. To clients and peers it looks like a crash.
    pub async fn abort(mut self) {
        self.service.ports.close().await;
        self.service.node().shutdown().await;
        self.running = false;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.service.ports.stopped.cancel();
        if let (true, Ok(runtime)) = (self.running, tokio::runtime::Handle::try_current()) {
            let node = self.service.node().clone();
            runtime.spawn(async move { node.shutdown().await });
        }
    }
}

/// A listener, and the address that it got.
type Bound = (TcpListener, SocketAddr);

fn bind(wanted: SocketAddr, flag: &str) -> Result<Bound, StartError> {
    let listener = port::bind(wanted, flag)?;
    let address = listener.local_addr().map_err(|error| CannotListen(error.to_string()))?;
    Ok((listener, address))
}

/// The checked settings and bound ports of a node. Making it does not touch the data folder.
struct Setup {
    listener: TcpListener,
    listen: SocketAddr,
    resp: Option<Bound>,
    security: Arc<Security>,
    ports: Arc<Ports>,
    options: Options,
}

impl Setup {
    async fn new(config: Config) -> Result<Self, StartError> {
        let data_dir = match &config.storage {
            Some(Storage::Folder(folder)) => Some(folder.clone()),
            Some(Storage::Memory) => None,
            None => return Err(Refused("give --data-dir DIR or --in-memory".into())),
        };
        let wanted = resolve(&config.listen).await?;
        let wanted_resp = match &config.resp_listen {
            Some(address) => Some(resolve(address).await?),
            None => None,
        };
        let beyond_loopback = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        let exposed = [wanted].into_iter().chain(wanted_resp).find(beyond_loopback);
        let security = Arc::new(Security::new(&config, exposed).map_err(Refused)?);
        if !config.join.is_empty() {
            security.allow_peers().map_err(Refused)?;
        }
        check_advertised(&config, wanted).map_err(Refused)?;
        if wanted_resp.is_some_and(|resp| overlap(wanted, resp)) {
            return Err(Refused("--listen and --resp-listen need a port each".into()));
        }
        let max_memory = config.max_memory.or_else(|| Some(machine::memory()? / 2));
        let max_memory = max_memory.ok_or_else(|| {
            Refused("cannot tell how much memory there is; give --max-memory".into())
        })?;

        let (listener, listen) = bind(wanted, "--listen")?;
        let resp = wanted_resp.map(|wanted| bind(wanted, "--resp-listen")).transpose()?;
        let budget = Budget::new(max_memory, config.stall_timeout);
        let ports =
            Ports::new(security.clone(), machine::make_room_for(config.max_connections), budget);
        let options = Options {
            address: advertised(&config, listen),
            address_is_fixed: wanted.port() != 0 || config.advertise.is_some(),
            name: config.name,
            data_dir,
            join: config.join,
            shards: config.shards,
            replicas: config.replicas,
            tick: config.tick,
            history: config.history,
            max_memory,
            max_disk: config.max_disk,
            min_free_disk: config.min_free_disk,
            lease: config.lease,
            clock_offset_ms: config.clock_offset_ms,
            dialer: security.dialer(),
        };
        Ok(Self { listener, listen, resp, security, ports, options })
    }
}

/// Resolves an address to listen on. Even "no such host" is treated as temporary, since a
/// container's name often appears only after it has started.
async fn resolve(address: &str) -> Result<SocketAddr, StartError> {
    let found = tokio::net::lookup_host(address).await;
    let found =
        found.map_err(|error| CannotListen(format!("cannot listen on {address}: {error}")))?;
    let first = found.min_by_key(SocketAddr::is_ipv6);
    first.ok_or_else(|| CannotListen(format!("{address} has no IP address")))
}

/// Whether two listen addresses conflict, so that they can never both be bound.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let any = a.is_ipv4() == b.is_ipv4() && (a.ip().is_unspecified() || b.ip().is_unspecified());
    a.port() != 0 && a.port() == b.port() && (any || a.ip() == b.ip())
}

fn check_advertised(config: &Config, listen: SocketAddr) -> Result<(), String> {
    let nowhere = |address: &str| {
        address.ends_with(":0")
            || address.parse().is_ok_and(|a: SocketAddr| a.ip().is_unspecified())
    };
    match &config.advertise {
        Some(address) if nowhere(address) => {
            Err(format!("nobody can connect to {address}; give --advertise a real host and port"))
        }
        None if listen.ip().is_unspecified() && !config.join.is_empty() => Err(format!(
            "{listen} does not tell the other nodes where this one is; give --advertise HOST:PORT"
        )),
        _ => Ok(()),
    }
}

fn advertised(config: &Config, bound: SocketAddr) -> String {
    if let Some(address) = &config.advertise {
        return address.clone();
    }
    if bound.ip().is_unspecified() {
        tracing::warn!("nodes on other machines cannot join this one unless it has --advertise");
        return SocketAddr::from((Ipv4Addr::LOCALHOST, bound.port())).to_string();
    }
    // Keep the host name: a certificate may be issued for it, and its IP address may change.
    let host = config.listen.rsplit_once(':').map_or("", |(host, _)| host);
    format!("{host}:{}", bound.port())
}
