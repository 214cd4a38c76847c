//! What a node reads from its secret files, and can read again while it runs.

use std::sync::Arc;

use asof_core::Role;
use rustls::ServerConfig;
use tokio_util::sync::CancellationToken;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::ClientTlsConfig;

use super::tls::{peer_tls, server_tls};
use crate::config::{Config, Secret, Token};

/// A token that is in force, or was.
pub(crate) struct Grant {
    pub(crate) token: Token,
    /// Cancelled when the token's line is changed or removed.
    pub(crate) revoked: CancellationToken,
}

impl Grant {
    pub(crate) fn role(&self) -> Role {
        self.token.role
    }

    fn is_for(&self, Token { name, role, secret, caches }: &Token) -> bool {
        let own = &self.token;
        (&own.name, own.role, &own.caches) == (name, *role, caches)
            && own.secret.matches(secret.expose().as_bytes())
    }
}

#[derive(Default)]
pub(super) struct Credentials {
    pub(super) grants: Vec<Arc<Grant>>,
    pub(super) cluster_secrets: Vec<Secret>,
    /// The same secrets, as they are sent.
    pub(super) signatures: Vec<AsciiMetadataValue>,
    pub(super) server_tls: Option<ServerConfig>,
    pub(super) peer_tls: Option<ClientTlsConfig>,
}

impl Credentials {
    /// Checks the credentials of a configuration, and reads its certificates. Tokens that are the
    /// same as in `old` keep their grants.
    pub(super) fn new(config: &Config, old: &Self) -> Result<Self, String> {
        let is_a_token = |secret: &Secret| {
            config.tokens.iter().any(|token| token.secret.matches(secret.expose().as_bytes()))
        };
        if config.cluster_secrets.iter().any(is_a_token) {
            return Err("the cluster secret is also a client's token; make a new one".into());
        }
        let grant = |token: &Token| {
            let known = old.grants.iter().find(|grant| grant.is_for(token)).cloned();
            let (token, revoked) = (token.clone(), CancellationToken::new());
            known.unwrap_or_else(|| Arc::new(Grant { token, revoked }))
        };
        let signature = |secret: &Secret| -> Result<_, String> {
            let header = AsciiMetadataValue::try_from(secret.expose());
            let mut header = header.map_err(|_| "the cluster secret must be printable ASCII")?;
            header.set_sensitive(true);
            Ok(header)
        };
        Ok(Self {
            grants: config.tokens.iter().map(grant).collect(),
            cluster_secrets: config.cluster_secrets.clone(),
            signatures: config.cluster_secrets.iter().map(signature).collect::<Result<_, _>>()?,
            server_tls: config.tls.as_ref().map(server_tls).transpose()?,
            peer_tls: config.tls.as_ref().map(peer_tls).transpose()?,
        })
    }

    /// Takes the place of `self`, unless that would turn a kind of protection on or off. The checks
    /// at start-up, and the connections that are open, depend on those.
    pub(super) fn replace_with(&mut self, new: Self) -> Result<(), String> {
        let kinds = |it: &Self| {
            [
                ("tokens", !it.grants.is_empty()),
                ("the cluster secret", !it.cluster_secrets.is_empty()),
                ("TLS", it.server_tls.is_some()),
            ]
        };
        if let Some(((kind, _), _)) = kinds(self).into_iter().zip(kinds(&new)).find(|(a, b)| a != b)
        {
            return Err(format!("turning {kind} on or off takes a restart"));
        }
        let old = std::mem::replace(self, new);
        let is_gone = |old: &&Arc<Grant>| !self.grants.iter().any(|new| Arc::ptr_eq(old, new));
        old.grants.iter().filter(is_gone).for_each(|grant| grant.revoked.cancel());
        Ok(())
    }
}
