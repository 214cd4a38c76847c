//! Authentication: clients by token, and peers by the cluster secret. Requests from web pages are
//! refused.

mod tls;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use asof_cluster::Dialer;
use asof_core::{Error, Result, Role};
use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, Request};
use tonic::metadata::AsciiMetadataValue;

pub(crate) use self::tls::server_tls;
use crate::config::{Config, Secret, Token};

const SECRET_HEADER: &str = "asof-cluster-secret";

pub(crate) struct Security {
    tokens: Vec<Token>,
    cluster_secret: Option<Secret>,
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
        let has_secrets = !open || config.cluster_secret.is_some();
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
        if let Some(secret) = &config.cluster_secret
            && config.tokens.iter().any(|token| token.secret.matches(secret.expose().as_bytes()))
        {
            return Err("the cluster secret is also a client's token; make a new one".into());
        }
        let own = [Some(&config.listen), config.advertise.as_ref()].into_iter().flatten();
        let own =
            own.filter_map(|address| Some(address.parse::<Authority>().ok()?.host().to_owned()));
        let checked = open && (exposed.is_none() || !config.allow_host.is_empty());
        Ok(Self {
            tokens: config.tokens.clone(),
            cluster_secret: config.cluster_secret.clone(),
            hosts: checked.then(|| own.chain(config.allow_host.clone()).collect()),
        })
    }

    /// Whether anybody may call, without a token.
    pub(crate) fn is_open(&self) -> bool {
        self.tokens.is_empty()
    }

    /// The name and role of whoever presents `token` from `address`.
    pub(crate) fn identify(
        &self,
        token: Option<&[u8]>,
        address: SocketAddr,
    ) -> Result<(Arc<str>, Role)> {
        if self.is_open() {
            return Ok((address.to_string().into(), Role::Admin));
        }
        let needed = "this node needs a token; give one with --token-file or ASOF_TOKEN, or as \
                      `Authorization: Bearer TOKEN`";
        let offered = token.ok_or_else(|| Error::Denied(needed.into()))?;
        // Every token is compared, so the time taken does not tell which one matched.
        let known = self.tokens.iter().fold(None, |found, token| {
            if token.secret.matches(offered) { Some(token) } else { found }
        });
        let known =
            known.ok_or_else(|| Error::Denied("this node does not know that token".into()))?;
        Ok((known.name.as_str().into(), known.role))
    }

    /// Refuses peers on a node with tokens and no cluster secret, which could not authenticate them.
    pub(crate) fn allow_peers(&self) -> Result<(), String> {
        if self.is_open() || self.cluster_secret.is_some() {
            return Ok(());
        }
        Err("a node with tokens can have peers only if they share a cluster secret; give \
             --cluster-secret-file to every node"
            .into())
    }

    pub(crate) fn check_peer(&self, headers: &HeaderMap) -> Result<()> {
        self.allow_peers().map_err(Error::Denied)?;
        let why = match (&self.cluster_secret, headers.get(SECRET_HEADER)) {
            (None, None) => return Ok(()),
            (Some(secret), Some(offered)) if secret.matches(offered.as_bytes()) => return Ok(()),
            (Some(_), _) => {
                "only nodes with this cluster's secret may call; see --cluster-secret-file"
            }
            (None, Some(_)) => {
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

/// How a node with this configuration calls its peers.
pub(crate) fn dialer(config: &Config) -> Result<Dialer, String> {
    let mut dialer = Dialer::default();
    if let Some(secret) = &config.cluster_secret {
        let header = AsciiMetadataValue::try_from(secret.expose());
        let mut header = header.map_err(|_| "the cluster secret must be printable ASCII")?;
        header.set_sensitive(true);
        dialer.sign = Some(Arc::new(move |metadata| {
            metadata.insert(SECRET_HEADER, header.clone());
        }));
    }
    dialer.tls = config.tls.as_ref().map(tls::peer_tls).transpose()?;
    Ok(dialer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn beyond_loopback_any_host_name_will_do_unless_some_are_listed() {
        let exposed = Some(SocketAddr::from(([192, 0, 2, 1], 7420)));
        let request = Request::get("/").header(HOST, "cache:7420").body(()).unwrap();
        let admits =
            |config| Security::new(&config, exposed).unwrap().check_sender(&request).is_ok();
        let insecure = || Config { insecure: true, ..Config::default() };
        assert!(admits(insecure()));
        assert!(!admits(Config { allow_host: vec!["other".into()], ..insecure() }));
        let token = Token { name: "ana".into(), role: Role::Read, secret: Secret::new("t") };
        assert!(admits(Config { tokens: vec![token], plaintext: true, ..Config::default() }));
    }
}
