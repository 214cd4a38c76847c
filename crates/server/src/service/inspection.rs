//! The requests that look inside the cluster. Whoever is not an admin of all of it sees the keys of
//! its own caches, and only the connections and slow requests of its own token.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use asof_api::unpack::{Unpacked, unpack};
use asof_core::Role::{Admin, Read};
use asof_core::{
    ClientList, Error, HotKey, KeyTree, Result, SlowLog, Thing, Top, TopKeys, TreeLevel,
};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;

use super::access::Target::{Cache, Cluster, Nothing};
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    pub(crate) async fn key_tree(
        &self,
        cache: &str,
        tree: KeyTree,
    ) -> Result<BoxStream<'static, Result<TreeLevel>>> {
        let work = self.stream(self.node().reader().tree(cache, tree));
        self.run(("key_tree", Read, Cache(cache), Reads), Ok(()), work).await
    }

    pub(crate) async fn top(&self, cache: &str, top: Top) -> Result<TopKeys> {
        let work = self.node().inspector().top(cache, top);
        let mut found = self.run(("top", Read, Cache(cache), Reads), Ok(()), work).await?;
        // Writers are known to everybody who can read the cache, and readers are not.
        for key in found.keys.iter_mut().filter(|key| key.writes == 0) {
            if !key.author.as_ref().is_some_and(|author| self.may_see(author)) {
                (key.author, key.client) = (None, None);
            }
        }
        Ok(found)
    }

    /// The keys of a cache that were asked for in the last `seconds`.
    pub(crate) async fn hot_keys(
        &self,
        cache: &str,
        seconds: u64,
    ) -> Result<HashMap<Bytes, HotKey>> {
        let work = async { Ok(self.node().inspector().hot_keys(cache, seconds).await.0) };
        self.run(("top", Read, Cache(cache), Reads), Ok(()), work).await
    }

    fn may_see(&self, author: &str) -> bool {
        self.identity.is_cluster_admin() || author == self.requester().origin.author
    }

    pub(crate) async fn clients(&self) -> Result<ClientList> {
        let work = async { Ok(self.node().inspector().clients().await) };
        let mut list = self.run(("list_clients", Read, Nothing, Reads), Ok(()), work).await?;
        list.clients.retain(|client| self.may_see(&client.author));
        Ok(list)
    }

    /// Closes connections. Returns how many, and the nodes that did not answer.
    pub(crate) async fn kill_clients(&self, ids: &[u64]) -> Result<(u64, Vec<String>)> {
        let work = async { Ok(self.node().inspector().kill(ids).await) };
        let (killed, missing) =
            self.run(("kill_client", Admin, Cluster, Changes), Ok(()), work).await?;
        if killed > 0 {
            tracing::info!("{:?} has closed {killed} of the clients' connections", self.name());
        }
        Ok((killed, missing))
    }

    pub(crate) async fn kill_client(&self, id: u64) -> Result<()> {
        match self.kill_clients(&[id]).await? {
            (1.., _) => Ok(()),
            (0, missing) if missing.is_empty() => {
                Err(Error::NotFound(Thing::Connection, id.to_string()))
            }
            (0, missing) => Err(Error::Unknown(format!("{} did not answer", missing.join(", ")))),
        }
    }

    pub(crate) async fn slow_log(&self) -> Result<SlowLog> {
        let work = async { Ok(self.node().inspector().slow_log(false).await) };
        let mut log = self.run(("slow_log", Read, Nothing, Reads), Ok(()), work).await?;
        log.requests
            .retain(|slow| self.may_see(&slow.author) && self.identity.may_use(&slow.cache));
        Ok(log)
    }

    pub(crate) async fn reset_slow_log(&self) -> Result<()> {
        let work = async { Ok(self.node().inspector().slow_log(true).await) };
        self.run(("reset_slow_log", Admin, Cluster, Changes), Ok(()), work).await.map(drop)
    }

    /// Sets how long a request must take to be logged on this node, until it restarts.
    pub(crate) fn set_slow_threshold(&self, micros: i64) -> Result<()> {
        self.identity.require(Admin, Cluster, "config set")?;
        self.service.recorder.slow_requests.threshold.store(micros, Relaxed);
        Ok(())
    }

    /// The Redis commands of every node, from now on.
    pub(crate) async fn monitor(&self) -> Result<BoxStream<'static, Result<String>>> {
        let lines = async { Ok(self.node().inspector().monitor().await.map(Ok).boxed()) };
        self.run(("monitor", Admin, Cluster, Reads), Ok(()), self.stream(lines)).await
    }

    /// Unpacks a value on a blocking thread, and makes an answer of the result.
    pub(crate) async fn unpack<T: Send + 'static>(
        &self,
        value: Bytes,
        answer: impl FnOnce(&Unpacked) -> T + Send + 'static,
    ) -> Result<T> {
        let turn = self.service.unpacking.clone().acquire_owned().await;
        let work = tokio::task::spawn_blocking(move || (answer(&unpack(&value)), turn).0);
        work.await.map_err(|_| Error::Unavailable("the node is stopping".into()))
    }
}
