//! The demo's nodes, on loopback.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use asof_client::Client;
use asof_commands::Result;
use asof_console::NodeSwitch;
use asof_server::{Config, Server, Storage};
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use crate::node;

/// How long the start waits for the shards to be copied to the nodes that joined.
const REPLICATION_TIMEOUT: Duration = Duration::from_secs(30);

enum State {
    Running(Server),
    Starting,
    Stopped,
}

pub(super) struct Nodes {
    count: u8,
    members: Mutex<Vec<(Config, State)>>,
    /// Holds the data folders, without which a stopped node could not come back as itself.
    folder: PathBuf,
}

impl Nodes {
    /// Prepares for `count` nodes.
    pub(super) fn new(count: u8, folder: &Path) -> Self {
        Self { count, members: Mutex::default(), folder: folder.into() }
    }

    /// Starts one more, which joins the first.
    pub(super) async fn add(&mut self, config: Config) -> Result<()> {
        let members = self.members.get_mut();
        let name = format!("node-{}", members.len() + 1);
        let folder = Storage::Folder(self.folder.join(&name));
        let storage = Some(if self.count == 1 { Storage::Memory } else { folder });
        let join = members.first().map(|(first, _)| first.listen.clone()).into_iter().collect();
        let config = Config { name: Some(name), storage, join, ..config };
        let server = node::open(config.clone()).await?.serve().await.map_err(node::failure)?;
        let again = Config { listen: server.listen().to_string(), join: Vec::new(), ..config };
        members.push((again, State::Running(server)));
        Ok(())
    }

    pub(super) async fn client_options(&self) -> asof_client::Options {
        asof_client::Options::new(
            self.members.lock().await.iter().map(|(config, _)| &config.listen),
        )
    }

    /// Waits until every shard has its copies, since only then may a node be stopped.
    pub(super) async fn wait_for_replicas(&self, client: &Client) -> Result<()> {
        let (copies, deadline) =
            (usize::from(self.count.min(3)), tokio::time::Instant::now() + REPLICATION_TIMEOUT);
        while tokio::time::Instant::now() < deadline
            && client.status().await?.shards.iter().any(|shard| shard.replicas.len() < copies)
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    pub(super) async fn stop(&self) {
        for (_, state) in self.members.lock().await.drain(..) {
            if let State::Running(server) = state {
                server.abort().await;
            }
        }
    }

    async fn replace(&self, name: &str, state: State) -> Option<(Config, State)> {
        let mut members = self.members.lock().await;
        let (config, old) =
            members.iter_mut().find(|(config, _)| config.name.as_deref() == Some(name))?;
        Some((config.clone(), std::mem::replace(old, state)))
    }
}

impl NodeSwitch for Nodes {
    fn toggle(self: Arc<Self>, name: String) -> BoxFuture<'static, Result<String, String>> {
        // A start waits for a quorum, which may need another start, so no lock is held over it.
        Box::pin(async move {
            let (state, outcome) = match self.replace(&name, State::Starting).await {
                None => return Err(format!("{name} is not one of the demo's nodes")),
                Some((_, State::Starting)) => return Err(format!("{name} is starting already")),
                Some((_, State::Running(server))) => {
                    server.abort().await;
                    (State::Stopped, Ok(format!("Stopped {name}, as a crash would.")))
                }
                Some((config, State::Stopped)) => match Server::start(config).await {
                    Ok(server) => (State::Running(server), Ok(format!("Started {name} again."))),
                    Err(error) => (State::Stopped, Err(error.to_string())),
                },
            };
            self.replace(&name, state).await;
            outcome
        })
    }
}
