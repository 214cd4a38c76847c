//! A stand-in for the network: each node advertises a port here, and traffic to it can be held up.
//!
//! A cut holds bytes back without closing anything, as a lost route does. The switch finds out from
//! `/proc` who is calling and where a node listens, so it needs Linux but no privileges.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, OnceLock, Weak};
use std::thread;

#[derive(Default)]
struct Wiring {
    /// Each node's process, and the port that it really listens on, once that is known.
    nodes: BTreeMap<usize, (u32, Option<u16>)>,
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
            listener.incoming().flatten().try_for_each(|s| connect(s, to, &shared))
        });
        address.to_string()
    }

    pub(crate) fn plug(&self, node: usize, pid: u32) {
        self.rewire(|wiring| _ = wiring.nodes.insert(node, (pid, None)));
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

fn connect(caller: TcpStream, to: usize, shared: &Weak<Shared>) -> Option<()> {
    let shared = shared.upgrade()?;
    let port = shared.wiring.lock().unwrap().nodes.get_mut(&to).and_then(|(pid, port)| {
        *port = port.or_else(|| Some(ports_of(*pid).find(|&(_, listens)| listens)?.0));
        *port
    });
    let callee = port.map(|port| TcpStream::connect(("127.0.0.1", port)));
    let (Some(Ok(callee)), Ok(origin)) = (callee, caller.peer_addr()) else { return Some(()) };
    let from = Arc::new(OnceLock::new());
    for (mut source, mut sink, answers) in
        [(caller.try_clone().unwrap(), callee.try_clone().unwrap(), false), (callee, caller, true)]
    {
        let (shared, from) = (shared.clone(), from.clone());
        sink.set_nodelay(true).unwrap();
        thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            loop {
                let read = source.read(&mut buffer).unwrap_or(0);
                let held = |wiring: &mut Wiring| {
                    let calls = |pid| ports_of(pid).any(|(port, _)| port == origin.port());
                    let caller =
                        || wiring.nodes.iter().find(|(_, (pid, _))| calls(*pid)).map(|(&n, _)| n);
                    let mut cuts = wiring.cuts.iter().filter(|&&(_, callee)| callee == to);
                    cuts.any(|&(node, _)| *from.get_or_init(caller) == Some(node))
                        || (answers && wiring.muted.contains(&to))
                };
                drop(shared.rewired.wait_while(shared.wiring.lock().unwrap(), held).unwrap());
                if read == 0 || sink.write_all(&buffer[..read]).is_err() {
                    _ = (source.shutdown(Shutdown::Both), sink.shutdown(Shutdown::Both));
                    return;
                }
            }
        });
    }
    Some(())
}

/// The local ports of a process's sockets, and whether each listens.
fn ports_of(pid: u32) -> impl Iterator<Item = (u16, bool)> {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let open: BTreeSet<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let own = rows.filter(|row| open.contains(Path::new(&format!("socket:[{}]", row[9]))));
    let port =
        |address: &str| u16::from_str_radix(address.rsplit(':').next().unwrap(), 16).unwrap();
    own.map(|row| (port(row[1]), row[3] == "0A")).collect::<Vec<_>>().into_iter()
}
