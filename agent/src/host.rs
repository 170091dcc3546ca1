//! What the state machine needs from the host: sockets, a log and pressure figures.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc;

use qualm_common::model::condition::Contention;
use qualm_common::model::fault::{AimedOrder, OrderId};
use qualm_common::model::message::Pressure;
use qualm_common::protocol::sender::{Note, Sink};
use qualm_common::protocol::wire::MAX_MONITORS;
use qualm_common::time::Span;
use socket2::SockRef;

use crate::log::Log;
use crate::mesh_socket::MeshSocket;
use crate::sys::{self, Cgroup, PressureGauge};

/// This leaves room for the largest relayed datagram's pieces, and for beats behind them.
const WANTED_SEND_BUFFER: usize = 1 << 20;
/// This is as many as the sender has paths, dropped ones included.
const MAX_PATHS: usize = 2 * MAX_MONITORS;
/// The agent looks for a change of its cgroup this seldom, and after it has been kept waiting.
const READINGS_BETWEEN_MOVES: u64 = 5;
const LONG_WAIT: Span = Span::from_millis(50);

/// Each monitor gets a socket, so that datagrams queued for a dead one cannot hold up the others'.
/// It is not connected, since a monitor with several addresses may answer from another.
struct Path {
    to: SocketAddr,
    socket: Option<UdpSocket>,
    /// The count of all sends when it was last used.
    used: u64,
    failing: bool,
}

impl Path {
    fn send(&mut self, from: Option<IpAddr>, datagram: &[u8]) -> io::Result<usize> {
        let socket = match &self.socket {
            Some(socket) => socket,
            None => self.socket.insert(open_toward(self.to, from)?),
        };
        socket.send_to(datagram, self.to)
    }
}

/// Peers probe the address that a monitor hears, so beats leave from the mesh's if it has one.
fn open_toward(monitor: SocketAddr, mesh: Option<IpAddr>) -> io::Result<UdpSocket> {
    let network = |ip: IpAddr| (ip.is_ipv4(), ip.is_loopback());
    let mesh = mesh.filter(|&it| network(it) == network(monitor.ip()));
    let usual: IpAddr = match monitor.ip() {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((mesh.unwrap_or(usual), 0))?;
    socket.set_nonblocking(true)?;
    // The default size will do where the system refuses.
    let _ = SockRef::from(&socket).set_send_buffer_size(WANTED_SEND_BUFFER);
    Ok(socket)
}

/// A real order, for the thread that carries those out.
pub struct RealJob {
    pub id: OrderId,
    pub order: AimedOrder,
    /// No fault may touch these.
    pub monitor_ports: Vec<u16>,
}

pub struct Host {
    paths: Vec<Path>,
    sends: u64,
    /// Monitors that are silent, or refuse the agent.
    unanswered: BTreeSet<SocketAddr>,
    carrier: Option<SocketAddr>,
    gauge: PressureGauge,
    /// It is opened by the thread that beats, and has the count of its readings.
    cgroup: Option<(Cgroup, u64)>,
    pub log: Log,
    pub mesh: Option<MeshSocket>,
    pub real_jobs: Option<mpsc::Sender<RealJob>>,
}

impl Host {
    pub fn new(log: Log, mesh: Option<MeshSocket>) -> Self {
        Self {
            paths: Vec::new(),
            sends: 0,
            unanswered: BTreeSet::new(),
            carrier: None,
            gauge: PressureGauge::open(),
            cgroup: None,
            log,
            mesh,
            real_jobs: None,
        }
    }

    pub fn sockets(&self) -> impl Iterator<Item = (SocketAddr, &UdpSocket)> {
        (self.paths.iter()).filter_map(|path| Some((path.to, path.socket.as_ref()?)))
    }

    pub fn socket(&self, monitor: SocketAddr) -> Option<&UdpSocket> {
        let found = self.sockets().find(|&(to, _)| to == monitor);
        found.map(|(_, socket)| socket)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets().map(|(_, socket)| socket.as_fd())
    }

    /// Whether relayed data can be sent and still leave room for beats.
    pub fn has_room(&self) -> bool {
        let socket = self.carrier.and_then(|monitor| self.socket(monitor));
        socket.is_none_or(|socket| sys::is_writable(socket.as_fd()))
    }

    pub fn has_unanswered(&self) -> bool {
        !self.unanswered.is_empty()
    }

    pub fn forget_all_but(&mut self, monitors: &[SocketAddr]) {
        self.unanswered.retain(|monitor| monitors.contains(monitor));
    }

    fn path_to(&mut self, to: SocketAddr) -> usize {
        if let Some(index) = self.paths.iter().position(|path| path.to == to) {
            return index;
        }
        if self.paths.len() == MAX_PATHS {
            self.paths.sort_by_key(|path| path.used);
            self.paths.remove(0);
        }
        self.paths.push(Path {
            to,
            socket: None,
            used: 0,
            failing: false,
        });
        self.paths.len() - 1
    }
}

impl Sink for Host {
    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        let index = self.path_to(to);
        let path = &mut self.paths[index];
        self.sends += 1;
        path.used = self.sends;
        let from = self.mesh.as_ref().map(|mesh| mesh.address.ip());
        if let Err(cause) = path.send(from, datagram)
            && !std::mem::replace(&mut path.failing, true)
        {
            (self.log).write(format_args!("cannot send to {to}, still trying: {cause}"));
        }
    }

    fn send_to_peer(&mut self, to: SocketAddr, datagram: &[u8]) {
        if let Some(mesh) = &self.mesh {
            mesh.send(to, datagram);
        }
    }

    fn note(&mut self, note: Note) {
        match note {
            Note::Silent(monitor) | Note::Refused(monitor, _) => {
                self.unanswered.insert(monitor);
            }
            Note::Joined(monitor) | Note::Released(monitor) => {
                self.unanswered.remove(&monitor);
                let index = self.path_to(monitor);
                self.paths[index].failing = false;
            }
            Note::Relaying { through, .. } => self.carrier = Some(through),
            _ => {}
        }
        self.log.write(note);
    }

    fn carry_out(&mut self, id: OrderId, order: &AimedOrder) -> bool {
        let job = || RealJob {
            id,
            order: order.clone(),
            monitor_ports: self.paths.iter().map(|path| path.to.port()).collect(),
        };
        (self.real_jobs.as_ref()).is_some_and(|jobs| jobs.send(job()).is_ok())
    }

    fn pressure(&mut self, period: Span) -> Pressure {
        self.gauge.read(period)
    }

    fn contention(&mut self) -> Contention {
        let (cgroup, readings) =
            (self.cgroup).get_or_insert_with(|| (Cgroup::of("thread-self"), 0));
        *readings += 1;
        let contention = cgroup.new_contention();
        if readings.is_multiple_of(READINGS_BETWEEN_MOVES) || contention.queued > LONG_WAIT {
            cgroup.follow_move();
        }
        contention
    }
}
