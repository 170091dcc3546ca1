//! Finds processes through `/proc`, and the ports on which they listen. Without it, it finds none.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use nix::unistd::Pid;

use super::watched::Process;

fn all_pids() -> impl Iterator<Item = Pid> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|it| it.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}

fn open(pid: Pid) -> Option<Process> {
    Process::open(pid).ok().flatten()
}

/// Gives its descendants in its own cgroup, which leaves out the sessions that a server has opened.
/// This process and its own descendants are left out too.
pub fn descendants(main: &Process) -> Vec<Process> {
    let mut children = BTreeMap::<Pid, Vec<Pid>>::new();
    for pid in all_pids().filter(|&pid| pid != Pid::this()) {
        if let Some(parent) = open(pid).and_then(|it| it.parent()) {
            children.entry(parent).or_default().push(pid);
        }
    }
    let cgroup = |pid| std::fs::read(format!("/proc/{pid}/cgroup")).ok();
    let (own, mut parents, mut found) = (cgroup(main.pid), vec![main.pid], Vec::new());
    while let Some(parent) = parents.pop() {
        let opened = children
            .remove(&parent)
            .into_iter()
            .flatten()
            .filter_map(open);
        // The parent is read again, since the pid may have gone to another process meanwhile.
        for child in opened.filter(|it| it.parent() == Some(parent) && cgroup(it.pid) == own) {
            parents.push(child.pid);
            found.push(child);
        }
    }
    found.retain(|it| !it.wait(Duration::ZERO));
    found
}

/// Gives this user's processes in this network namespace that were started under that name.
pub fn processes_named(name: &str) -> Vec<Process> {
    let has_name = |pid: Pid| {
        let words = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        words.split(|&byte| byte == 0).next() == Some(name.as_bytes())
    };
    let network = |pid| std::fs::read_link(format!("/proc/{pid}/ns/net")).ok();
    let (user, own) = (nix::unistd::getuid().as_raw(), network(Pid::this()));
    let opened = all_pids().filter(|&pid| has_name(pid)).filter_map(open);
    (opened.filter(|it| has_name(it.pid) && it.user() == Some(user) && network(it.pid) == own))
        .collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listener {
    /// This is `tcp` or `udp`.
    pub protocol: &'static str,
    pub address: SocketAddr,
}

/// Gives the ports of this network namespace on which any of these processes listens.
pub fn listeners(pids: impl Iterator<Item = Pid>) -> io::Result<BTreeSet<Listener>> {
    let mut sockets = BTreeSet::new();
    for pid in pids {
        let links = std::fs::read_dir(format!("/proc/{pid}/fd"))
            .map(|entries| entries.flatten().map(|it| it.path().read_link()));
        for link in links.map_or_else(|cause| vec![Err(cause)], Vec::from_iter) {
            match link {
                Ok(link) => drop(sockets.insert(link.to_string_lossy().into_owned())),
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                Err(cause) => return Err(cause),
            }
        }
    }
    Ok(listeners_where(|inode| {
        sockets.contains(&format!("socket:[{inode}]"))
    }))
}

/// Gives the ports of this network namespace that listen, and whose socket's inode is chosen.
pub fn listeners_where(is_chosen: impl Fn(&str) -> bool) -> BTreeSet<Listener> {
    let mut found = BTreeSet::new();
    for (protocol, listening) in [("tcp", "0A"), ("udp", "07")] {
        for version in ["", "6"] {
            let table = std::fs::read_to_string(format!("/proc/self/net/{protocol}{version}"));
            for line in table.unwrap_or_default().lines() {
                if let [_, local, _, state, _, _, _, _, _, inode, ..] =
                    line.split_whitespace().collect::<Vec<_>>()[..]
                    && state == listening
                    && is_chosen(inode)
                {
                    found.extend(read_address(local).map(|address| Listener { protocol, address }));
                }
            }
        }
    }
    found
}

/// The kernel prints an address as 32-bit words in the machine's own byte order.
fn read_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let word = |at| {
        Some(
            u32::from_str_radix(address.get(at..at + 8)?, 16)
                .ok()?
                .to_ne_bytes(),
        )
    };
    let words: Vec<_> = (0..address.len())
        .step_by(8)
        .map(word)
        .collect::<Option<_>>()?;
    let address = match words[..] {
        [only] => IpAddr::from(only),
        _ => IpAddr::from(<[u8; 16]>::try_from(words.concat()).ok()?),
    };
    let port = u16::from_str_radix(port, 16).ok()?;
    Some(SocketAddr::new(address.to_canonical(), port))
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream, UdpSocket};

    use super::*;

    #[test]
    fn finds_the_ports_that_listen_and_not_those_that_connect() {
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let udp = UdpSocket::bind("127.0.0.2:0").unwrap();
        let client = TcpStream::connect(tcp.local_addr().unwrap()).unwrap();
        let found = listeners([Pid::this()].into_iter()).unwrap();
        let has = |protocol, address: io::Result<_>| {
            let address = address.unwrap();
            found.contains(&Listener { protocol, address })
        };
        assert!(has("tcp", tcp.local_addr()) && has("udp", udp.local_addr()));
        assert!(!has("tcp", client.local_addr()));
    }
}
