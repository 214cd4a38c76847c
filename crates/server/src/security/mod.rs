//! Authentication: clients by token, and peers by the cluster secret. Requests from web pages are
//! refused.

mod credentials;
mod tls;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use asof_cluster::Dialer;
use asof_core::{Error, Result};
use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, Request};
use parking_lot::{Mutex, RwLock};
use rustls::ServerConfig;

use self::credentials::Credentials;
pub(crate) use self::credentials::Grant;
use crate::config::Config;

const SECRET_HEADER: &str = "asof-cluster-secret";

pub(crate) struct Security {
    credentials: RwLock<Credentials>,
    /// Why the last attempt to read them again failed, if it did.
    reload_failure: Mutex<Option<String>>,
    /// The host names that requests may use for this node, or `None` for any.
    hosts: Option<Vec<String>>,
}

impl Security {
    /// Refuses insecure settings. `exposed` is a non-loopback address that the node listens on, if
    /// any.
    pub(crate) fn new(config: &Config, exposed: Option<SocketAddr>) -> Result<Self, String> {
        let open = config.tokens.is_empty();
        if let Some(address) = exposed.filter(|_| open && !config.insecure) {
            return Err(format!(
                "{address} can be reached from other machines, and without tokens anyone there \
                 could read and change everything; give --tokens FILE, or --insecure if the \
                 network is trusted"
            ));
        }
        let has_secrets = !open || !config.cluster_secrets.is_empty();
        if let Some(address) = exposed.filter(|_| has_secrets && config.tls.is_none()) {
            let secrets = if open { "the cluster secret" } else { "tokens" };
            if !config.plaintext {
                return Err(format!(
                    "{address} can be reached from other machines, and without TLS {secrets} and \
                     data would cross the network unencrypted; give --tls-cert and --tls-key, or \
                     --plaintext if the network is trusted"
                ));
            }
            tracing::warn!("{secrets} and data cross the network unencrypted; see --tls-cert");
        }
        let own = [Some(&config.listen), config.advertise.as_ref()].into_iter().flatten();
        let own =
            own.filter_map(|address| Some(address.parse::<Authority>().ok()?.host().to_owned()));
        let checked = open && (exposed.is_none() || !config.allow_host.is_empty());
        Ok(Self {
            credentials: Credentials::new(config, &Credentials::default())?.into(),
            reload_failure: Mutex::default(),
            hosts: checked.then(|| own.chain(config.allow_host.clone()).collect()),
        })
    }

    /// Puts the tokens, cluster secrets and certificates of a configuration in force: all of them,
    /// or after an error none.
    pub(crate) fn reload(&self, config: Result<Config, String>) -> Result<(), String> {
        let mut failure = self.reload_failure.lock();
        let new = config.and_then(|config| Credentials::new(&config, &self.credentials.read()));
        let result = new.and_then(|new| self.credentials.write().replace_with(new));
        *failure = result.clone().err();
        result
    }

    pub(crate) fn reload_failure(&self) -> Option<String> {
        self.reload_failure.lock().clone()
    }

    /// Whether anybody may call, without a token.
    pub(crate) fn is_open(&self) -> bool {
        self.credentials.read().grants.is_empty()
    }

    pub(crate) fn has_token_named(&self, name: &str) -> bool {
        self.credentials.read().grants.iter().any(|grant| grant.token.name == name)
    }

    /// The TLS settings for a new connection to one of the node's ports.
    pub(crate) fn server_tls(&self) -> Option<ServerConfig> {
        self.credentials.read().server_tls.clone()
    }

    /// How the node calls its peers. It offers every secret that it has.
    pub(crate) fn dialer(self: &Arc<Self>) -> Dialer {
        let (signer, trust) = (self.clone(), self.clone());
        Dialer {
            sign: Some(Arc::new(move |metadata| {
                for signature in &signer.credentials.read().signatures {
                    metadata.append(SECRET_HEADER, signature.clone());
                }
            })),
            tls: Some(Arc::new(move || trust.credentials.read().peer_tls.clone())),
        }
    }

    /// What whoever presents `token` may do, or `None` if the node has no tokens.
    pub(crate) fn identify(&self, token: Option<&[u8]>) -> Result<Option<Arc<Grant>>> {
        let grants = &self.credentials.read().grants;
        if grants.is_empty() {
            return Ok(None);
        }
        let needed = "this node needs a token; give one with --token-file or ASOF_TOKEN, or as \
                      `Authorization: Bearer TOKEN`";
        let offered = token.ok_or_else(|| Error::Denied(needed.into()))?;
        // Every token is compared, so the time taken does not tell which one matched.
        let known = grants.iter().fold(None, |found, grant| {
            if grant.token.secret.matches(offered) { Some(grant) } else { found }
        });
        let unknown = || Error::Denied("this node does not know that token".into());
        known.cloned().map(Some).ok_or_else(unknown)
    }

    /// Refuses peers on a node with tokens and no cluster secret, which could not authenticate them.
    pub(crate) fn allow_peers(&self) -> Result<(), String> {
        if self.is_open() || !self.credentials.read().cluster_secrets.is_empty() {
            return Ok(());
        }
        Err("a node with tokens can have peers only if they share a cluster secret; give \
             --cluster-secret-file to every node"
            .into())
    }

    pub(crate) fn check_peer(&self, headers: &HeaderMap) -> Result<()> {
        self.allow_peers().map_err(Error::Denied)?;
        let own = &self.credentials.read().cluster_secrets;
        let offered = Vec::from_iter(headers.get_all(SECRET_HEADER).iter().take(2));
        let is_shared = offered.iter().any(|it| own.iter().any(|own| own.matches(it.as_bytes())));
        let why = match (own.is_empty(), offered.is_empty()) {
            (true, true) => return Ok(()),
            _ if is_shared => return Ok(()),
            (false, _) => {
                "only nodes with this cluster's secret may call; see --cluster-secret-file"
            }
            (true, false) => {
                "the caller has a cluster secret, and the node that it called has none"
            }
        };
        Err(Error::Denied(why.into()))
    }

    /// Refuses requests from web pages. A browser marks a cross-site request with `Origin` or
    /// `Sec-Fetch-Site`. After DNS rebinding it does not, but then `Host` is the page's own site,
    /// which the host check refuses.
    pub(crate) fn check_sender<B>(&self, request: &Request<B>) -> Result<()> {
        let headers = request.headers();
        if headers.contains_key(ORIGIN)
            || headers.get("sec-fetch-site").is_some_and(|site| site != "none")
        {
            return Err(Error::Denied("web pages may not call this node".into()));
        }
        let Some(allowed) = &self.hosts else { return Ok(()) };
        let known = |authority: &Authority| {
            let host = authority.host().trim_end_matches('.');
            host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || host.eq_ignore_ascii_case("localhost")
                || allowed.iter().any(|name| host.eq_ignore_ascii_case(name))
        };
        let header = headers.get(HOST).map(|host| Authority::try_from(host.as_bytes()));
        if request.uri().authority().is_none_or(known)
            && header.is_none_or(|host| host.as_ref().is_ok_and(known))
        {
            return Ok(());
        }
        Err(Error::Denied(
            "a node without tokens answers only to its own host names; add one with --allow-host"
                .into(),
        ))
    }
}

#[cfg(test)]
mod tests {
    use asof_core::Role;

    use super::*;
    use crate::config::{Secret, Token};

    #[test]
    fn beyond_loopback_any_host_name_will_do_unless_some_are_listed() {
        let exposed = Some(SocketAddr::from(([192, 0, 2, 1], 7420)));
        let request = Request::get("/").header(HOST, "cache:7420").body(()).unwrap();
        let admits =
            |config| Security::new(&config, exposed).unwrap().check_sender(&request).is_ok();
        let insecure = || Config { insecure: true, ..Config::default() };
        assert!(admits(insecure()));
        assert!(!admits(Config { allow_host: vec!["other".into()], ..insecure() }));
        let token = Token {
            name: "ana".into(),
            role: Role::Read,
            secret: Secret::new("t"),
            caches: Vec::new(),
        };
        assert!(admits(Config { tokens: vec![token], plaintext: true, ..Config::default() }));
    }
}
