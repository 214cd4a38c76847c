//! Who a caller is, and what it may touch.

use std::sync::Arc;

use asof_cluster::{OpenConnection, Requester};
use asof_core::{Error, Origin, Result, Role, limits};

use crate::security::Grant;

/// What a request touches, besides taking a role.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// Nothing that belongs to a cache, or only what the caller is then shown of its own.
    Nothing,
    Cache(&'a str),
    Caches(&'a [String]),
    /// Every cache, or the cluster itself.
    Cluster,
}

pub(super) struct Identity {
    /// `None` on a node without tokens, where everybody is an administrator.
    pub(super) grant: Option<Arc<Grant>>,
    pub(super) connection: Arc<OpenConnection>,
    pub(super) requester: Requester,
}

fn bounded(name: &str) -> String {
    name[..name.floor_char_boundary(limits::NAME_BYTES)].into()
}

impl Identity {
    /// The connection is listed under this identity from now on.
    pub(super) fn new(
        grant: Option<Arc<Grant>>,
        connection: Arc<OpenConnection>,
        client: &str,
    ) -> Self {
        let address = connection.address;
        let client = if client.is_empty() {
            address.ip().to_canonical().to_string()
        } else {
            bounded(client)
        };
        let (actor, author) = match &grant {
            Some(grant) => (grant.token.name.as_str().into(), bounded(&grant.token.name)),
            None => (address.to_string().into(), client.clone()),
        };
        let origin = Arc::new(Origin { author, client, changeset: None });
        connection.set_origin(origin.clone());
        Self { grant, connection, requester: Requester { actor, origin } }
    }

    #[inline]
    pub(super) fn role(&self) -> Role {
        self.grant.as_ref().map_or(Role::Admin, |grant| grant.role())
    }

    /// Whether it may do anything at all.
    pub(super) fn is_cluster_admin(&self) -> bool {
        self.role() == Role::Admin && self.caches().is_none()
    }

    /// The caches that its token is limited to, if it is.
    #[inline]
    pub(super) fn caches(&self) -> Option<&[String]> {
        Some(&self.grant.as_ref()?.token.caches[..]).filter(|caches| !caches.is_empty())
    }

    #[inline]
    pub(super) fn may_use(&self, cache: &str) -> bool {
        self.caches().is_none_or(|own| own.iter().any(|own| own == cache))
    }

    /// Refuses a caller who lacks `role`, or may not touch `target`. `what` names the request.
    pub(super) fn require(&self, role: Role, target: Target, what: &str) -> Result<()> {
        let name = &self.requester.actor;
        if self.role() < role {
            let [has, needs] = [self.role(), role].map(|role| format!("{role:?}").to_lowercase());
            return Err(Error::Denied(format!(
                "`{what}` takes the {needs} role, and the token of {name:?} has {has}"
            )));
        }
        let Some(own) = self.caches() else { return Ok(()) };
        let beyond = match target {
            Target::Nothing => None,
            Target::Cache(cache) => {
                (!self.may_use(cache)).then(|| format!("the cache {cache:.128}"))
            }
            Target::Caches(caches) => {
                caches.iter().any(|cache| !self.may_use(cache)).then(|| "other caches".into())
            }
            Target::Cluster => Some("the whole cluster".into()),
        };
        beyond.map_or(Ok(()), |beyond| {
            let own = own.join(", ");
            Err(Error::Denied(format!(
                "`{what}` concerns {beyond}, and the token of {name:?} is good only for {own}"
            )))
        })
    }
}
