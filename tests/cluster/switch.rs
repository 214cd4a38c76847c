//! A stand-in for the network: each node advertises a port here, and traffic to it can be held up.
//!
//! A cut holds bytes back without closing anything, as a lost route does. The switch finds out from
//! `/proc` who is calling and where a node listens, so it needs Linux but no privileges.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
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

    /// Ends each connection to a node's port when it is next used, and takes no new one.
    pub(crate) fn unplug(&self, node: usize) {
        self.rewire(|wiring| _ = wiring.nodes.remove(&node));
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
    let (origin, target) = (caller.peer_addr().ok()?.port(), caller.local_addr().ok()?.port());
    let ends = format!(":{origin:04X} 0100007F:{target:04X} ");
    // The table changes while it is read, so a row can be missed. A caller that stayed unknown
    // would get through every cut.
    let socket = (0..3).find_map(|_| sockets().find(|row| row.contains(&ends)))?;
    let from = nodes.iter().find(|(_, pid)| owns(**pid, &socket)).map(|(&node, _)| node);
    let pid = *nodes.get(&to)?;
    let mut listeners = sockets().take_while(|row| row.contains(" 0A "));
    let listener = listeners.find(|row| row.contains(" 0100007F:") && owns(pid, row))?;
    let (_, port) = listener.split_whitespace().nth(1)?.split_once(':')?;
    let port = u16::from_str_radix(port, 16).ok()?;
    let callee = TcpStream::connect(("127.0.0.1", port)).ok()?;

    let cut = |wiring: &Wiring| from.is_some_and(|from| wiring.cuts.contains(&(from, to)));
    thread::scope(|scope| {
        scope.spawn(|| pump(&caller, &callee, to, shared, cut));
        pump(&callee, &caller, to, shared, |wiring| cut(wiring) || wiring.muted.contains(&to));
    });
    Some(())
}

fn pump(
    mut source: &TcpStream,
    mut sink: &TcpStream,
    port_of: usize,
    shared: &Shared,
    held: impl Fn(&Wiring) -> bool,
) {
    _ = sink.set_nodelay(true);
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = source.read(&mut buffer).unwrap_or(0);
        let wiring =
            shared.rewired.wait_while(shared.wiring.lock().unwrap(), |wiring| held(wiring));
        let plugged = wiring.unwrap().nodes.contains_key(&port_of);
        if read == 0 || !plugged || sink.write_all(&buffer[..read]).is_err() {
            _ = (source.shutdown(Shutdown::Both), sink.shutdown(Shutdown::Both));
            return;
        }
    }
}

/// The rows of `/proc/net/tcp`, listeners first. It can be long, so it is read only as far as needed.
fn sockets() -> impl Iterator<Item = String> {
    BufReader::new(File::open("/proc/net/tcp").unwrap()).lines().skip(1).map_while(Result::ok)
}

fn owns(pid: u32, socket: &str) -> bool {
    let name = format!("socket:[{}]", socket.split_whitespace().nth(9).unwrap());
    let mut files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    files.any(|file| fs::read_link(file.path()).is_ok_and(|link| link == Path::new(&name)))
}
