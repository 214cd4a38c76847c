//! What `import` reads from: a file, or a running Redis or Valkey.

use futures_util::future::BoxFuture;

use super::import::CheckedFile;
use super::server::Server;
use crate::grammar::Import;
use crate::plan::Plan;
use crate::{Failure, Result, Session};

/// A source that has been found usable.
pub(crate) enum Checked {
    File(CheckedFile),
    Server(Box<Server>),
}

impl Checked {
    pub(crate) async fn read(session: &Session, import: &Import) -> Result<Self> {
        asof_client::check_cache_name(&session.cache)?;
        if import.is_from_server() {
            return Server::new(import).map(|server| Self::Server(server.into()));
        }
        if import.pattern.is_some() || import.source_ca.is_some() {
            return Err(Failure::invalid(
                "--match and --source-ca go with a redis:// address, and not with a file",
            ));
        }
        CheckedFile::read(session, import).await.map(Self::File)
    }

    pub(crate) async fn plan(&self, session: &Session) -> Result<Plan> {
        match self {
            Self::File(file) => file.plan(session).await,
            Self::Server(server) => server.plan(session).await,
        }
    }
}

impl Plan {
    /// Checks a whole source, and plans the writes that bring its rows into the cache.
    pub fn import<'a>(session: &'a Session, import: &'a Import) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let plan = Checked::read(session, import).await?.plan(session).await?;
            plan.note_lapsed(session);
            Ok(plan)
        })
    }
}
