//! A stand-in for the network: each node advertises a port here, and traffic to it can be held up.
//!
//! A cut holds bytes back without closing anything, as a lost route does. The switch finds out from
//! `/proc` who is calling and where a node listens, so it needs Linux but no privileges.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

#[derive(Default)]
struct Wiring {
    /// Each node's process.
    nodes: BTreeMap<usize, u32>,
    /// Connections from the first node to the second carry nothing.
    cuts: BTreeSet<(usize, usize)>,
    /// Nodes whose answers are lost.
    muted: BTreeSet<usize>,
}

#[derive(Default)]
struct Shared {
    wiring: Mutex<Wiring>,
    rewired: Condvar,
}

#[derive(Default)]
pub(crate) struct Switch(Arc<Shared>);

impl Switch {
    /// The address for node `to` to advertise.
    pub(crate) fn port(&self, to: usize) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, shared) = (listener.local_addr().unwrap(), Arc::downgrade(&self.0));
        thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                let Some(shared) = shared.upgrade() else { return };
                thread::spawn(move || connect(caller, to, &shared));
            }
        });
        address.to_string()
    }

    pub(crate) fn plug(&self, node: usize, pid: u32) {
        self.rewire(|wiring| _ = wiring.nodes.insert(node, pid));
    }

    /// Holds up the connections that `from` makes to `to`.
    pub(crate) fn cut(&self, from: usize, to: usize) {
        self.rewire(|wiring| _ = wiring.cuts.insert((from, to)));
    }

    /// Lets requests reach a node, and holds up its answers.
    pub(crate) fn mute(&self, node: usize) {
        self.rewire(|wiring| _ = wiring.muted.insert(node));
    }

    pub(crate) fn heal(&self) {
        self.rewire(|wiring| (wiring.cuts, wiring.muted) = Default::default());
    }

    fn rewire(&self, change: impl FnOnce(&mut Wiring)) {
        change(&mut self.0.wiring.lock().unwrap());
        self.0.rewired.notify_all();
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.heal();
    }
}

fn connect(caller: TcpStream, to: usize, shared: &Shared) -> Option<()> {
    let nodes = shared.wiring.lock().unwrap().nodes.clone();
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let origin = caller.peer_addr().ok()?.port();
    let calls = |pid| ports_of(pid, &table).contains(&(origin, false));
    let from = nodes.iter().find(|(_, pid)| calls(**pid)).map(|(&node, _)| node);
    let (port, _) = ports_of(*nodes.get(&to)?, &table).into_iter().find(|&(_, listens)| listens)?;
    let callee = TcpStream::connect(("127.0.0.1", port)).ok()?;

    let cut = |wiring: &Wiring| from.is_some_and(|from| wiring.cuts.contains(&(from, to)));
    thread::scope(|scope| {
        scope.spawn(|| pump(&caller, &callee, shared, cut));
        pump(&callee, &caller, shared, |wiring| cut(wiring) || wiring.muted.contains(&to));
    });
    Some(())
}

fn pump(
    mut source: &TcpStream,
    mut sink: &TcpStream,
    shared: &Shared,
    held: impl Fn(&Wiring) -> bool,
) {
    _ = sink.set_nodelay(true);
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = source.read(&mut buffer).unwrap_or(0);
        drop(
            shared
                .rewired
                .wait_while(shared.wiring.lock().unwrap(), |wiring| held(wiring))
                .unwrap(),
        );
        if read == 0 || sink.write_all(&buffer[..read]).is_err() {
            _ = (source.shutdown(Shutdown::Both), sink.shutdown(Shutdown::Both));
            return;
        }
    }
}

/// The local ports of a process's sockets in `/proc/net/tcp`, and whether each listens.
fn ports_of(pid: u32, table: &str) -> Vec<(u16, bool)> {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let open: BTreeSet<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let own = rows.filter(|row| open.contains(Path::new(&format!("socket:[{}]", row[9]))));
    let port =
        |address: &str| u16::from_str_radix(address.rsplit(':').next().unwrap(), 16).unwrap();
    own.map(|row| (port(row[1]), row[3] == "0A")).collect()
}
