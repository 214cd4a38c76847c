//! A TCP proxy that loses what a test tells it to.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Pass,
    /// Requests arrive, and replies do not.
    Mute,
    /// Nothing moves, as with a process that was stopped.
    Frozen,
    /// Nothing moves on the first connection, as when a firewall has forgotten it.
    FirstForgotten,
    /// Each connection is cut once it has carried this many bytes of replies.
    CutAfter(usize),
}

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    mode: watch::Sender<Mode>,
    connections: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub(crate) async fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (mode, seen) = watch::channel(Mode::Pass);
        let connections = Arc::new(AtomicUsize::new(0));
        let count = connections.clone();
        let task = tokio::spawn(async move {
            let mut relays = tokio::task::JoinSet::new();
            while let Ok((near, _)) = listener.accept().await {
                let is_first = count.fetch_add(1, Ordering::SeqCst) == 0;
                relays.spawn(relay(near, target, seen.clone(), is_first));
            }
        });
        Self { address, mode, connections, _task: AbortOnDropHandle::new(task) }
    }

    pub(crate) fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}

async fn relay(
    mut near: TcpStream,
    target: SocketAddr,
    mode: watch::Receiver<Mode>,
    is_first: bool,
) -> Option<()> {
    let mut far = TcpStream::connect(target).await.ok()?;
    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::select! {
        end = pump(from_near, to_far, mode.clone(), is_first, false) => end,
        end = pump(from_far, to_near, mode, is_first, true) => end,
    }
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut mode: watch::Receiver<Mode>,
    is_first: bool,
    replies: bool,
) -> Option<()> {
    let (mut buffer, mut carried) = (vec![0; 64 << 10], 0);
    loop {
        let length = from.read(&mut buffer).await.ok().filter(|length| *length > 0)?;
        carried += length;
        let moving = |mode: &Mode| match mode {
            Mode::Pass | Mode::CutAfter(_) => true,
            Mode::Mute => !replies,
            Mode::Frozen => false,
            Mode::FirstForgotten => !is_first,
        };
        let mode = *mode.wait_for(moving).await.ok()?;
        if replies && matches!(mode, Mode::CutAfter(limit) if carried > limit) {
            return None;
        }
        to.write_all(&buffer[..length]).await.ok()?;
    }
}
