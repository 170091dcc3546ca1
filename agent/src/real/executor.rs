//! Carries out real orders one at a time, on a thread of its own so that none delays a beat.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use qualm_common::model::condition::Condition;
use qualm_common::model::fault::{AimedOrder, Fault, FaultKind, Order};
use qualm_common::model::id::Name;
use qualm_common::model::real::{Abilities, Ability, NEEDS_KEYS};
use qualm_common::protocol::sender::evidence;
use qualm_common::protocol::wire::DEFAULT_PORT;
use qualm_common::time::{Moment, Span};

use super::flags::{Class, RealFlags};
use super::network::NetworkFault;
use super::pause::{Pause, Thawers};
use super::rules::Traffic;
use crate::builder::Builder;
use crate::check::Children;
use crate::driver::Driver;
use crate::error::{Context, Error};
use crate::host::RealJob;
use crate::interfaces::interfaces;
use crate::log::Log;
use crate::mailbox::{MailboxHandle, Message};
use crate::resolve::Monitors;
use crate::sys::{self, Clock, Listener, Process};
use crate::target::{Target, Targets};

/// Orders reach a monitor on this port, unless it has been given another.
const HTTP_PORT: u16 = DEFAULT_PORT + 1;
const TIME_FOR_A_HELPER_TO_END: Duration = Duration::from_millis(500);

struct Active {
    service: Option<Name>,
    kind: FaultKind,
    ends: Moment,
    /// Dropping it undoes the fault.
    _effect: Box<dyn Send>,
}

struct Executor {
    flags: RealFlags,
    targets: Targets,
    thawers: Thawers,
    clock: Clock,
    log: Log,
    active: Vec<Active>,
}

/// The thread ends, with every fault undone, once the driver has been dropped.
pub fn start(
    flags: RealFlags,
    settings: &Builder,
    (targets, children): (Targets, Children),
    driver: &mut Driver,
) -> Result<JoinHandle<()>, Error> {
    let mut identity = DefaultHasher::new();
    (&settings.name, &settings.monitors).hash(&mut identity);
    let executor = Executor {
        thawers: Thawers {
            socket: flags.thaw_socket.clone(),
            helper_name: format!("qualm-fault-{:016x}", identity.finish()),
            children,
        },
        flags,
        targets,
        clock: Clock::start(),
        log: settings.log.clone(),
        active: Vec::new(),
    };
    // A monitor that is given by name is judged when its order comes.
    let lacks_keys =
        settings.key_file.is_none() && Monitors::parse(&settings.monitors, true).is_err();
    let ((jobs, queue), handle) = (channel(), driver.handle());
    driver.make_real_faults(jobs);
    let thread = std::thread::Builder::new().name("qualm-faults".into());
    (thread.spawn(move || executor.run(lacks_keys, &queue, &handle)))
        .context("cannot start a thread")
}

impl Executor {
    fn run(mut self, lacks_keys: bool, queue: &Receiver<RealJob>, handle: &MailboxHandle) {
        self.end_earlier_faults();
        let abilities = self.try_abilities(lacks_keys);
        handle.send(Message::Condition(Box::new(Condition::RealFaults(
            Box::new(abilities.clone()),
        ))));
        loop {
            let next_end = self.active.iter().map(|it| it.ends).min();
            let waited = match next_end {
                Some(ends) => queue.recv_timeout(ends.since(self.clock.now()).into()),
                None => queue.recv().map_err(Into::into),
            };
            let now = self.clock.now();
            self.active.retain(|it| it.ends > now);
            match waited {
                Ok(job) => {
                    let result = self.obey(&abilities, &job);
                    handle.send(Message::CarriedOut(Box::new((job, result))));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// An agent that died has left nothing, but one that is frozen still has its helpers.
    fn end_earlier_faults(&self) {
        for helper in sys::processes_named(&self.thawers.helper_name) {
            (self.log).write(format_args!(
                "ending an earlier agent's fault, held by process {}",
                helper.pid
            ));
            let _ = [Signal::SIGTERM, Signal::SIGCONT].map(|it| helper.signal(Some(it)));
            if !helper.wait(TIME_FOR_A_HELPER_TO_END) {
                let _ = helper.signal(Some(Signal::SIGKILL));
            }
        }
    }

    fn try_abilities(&self, lacks_keys: bool) -> Abilities {
        let ability = |what: &str, class, attempt: &dyn Fn() -> Result<&'static str, String>| {
            if !self.flags.allowed.contains(&class) {
                let class = format!("{class:?}").to_lowercase();
                return Ability::Refused(format!(
                    "its --allow-real-faults does not include {class}"
                ));
            }
            match if lacks_keys {
                Err(NEEDS_KEYS.into())
            } else {
                attempt()
            } {
                Ok(caveat) => {
                    self.log.write(format_args!("real {what} allowed{caveat}"));
                    Ability::Allowed
                }
                Err(why) => {
                    self.log.write(format_args!("real {what} refused: {why}"));
                    Ability::Refused(evidence(&why))
                }
            }
        };
        Abilities {
            crash: ability("crashes are", Class::Process, &try_signals),
            pause: ability("pauses are", Class::Process, &|| {
                let caveat = try_signals()?;
                Ok(
                    if self.thawers.connect()?.1 || nix::unistd::geteuid().is_root() {
                        caveat
                    } else {
                        ", but only of this user's processes: others need --thaw-socket"
                    },
                )
            }),
            network: ability("network faults are", Class::Network, &|| {
                // These addresses are no host's, so no packet is touched.
                let traffic = Traffic {
                    peers: vec![
                        Ipv4Addr::UNSPECIFIED.into(),
                        Ipv4Addr::new(127, 255, 255, 255).into(),
                    ],
                    ..Traffic::default()
                };
                let (kind, length) = (FaultKind::Delay(Span::ZERO), Span::from_millis(1));
                self.begin_on(Fault { kind, length }, &traffic).map(|_| "")
            }),
        }
    }

    fn obey(&mut self, abilities: &Abilities, job: &RealJob) -> Result<String, String> {
        let service = &job.order.aim.service().cloned();
        let Order::Begin(fault) = job.order.order else {
            (self.active).retain(|it| service.is_some() && it.service != *service);
            return Ok(String::new());
        };
        let allowed = Abilities::allow(Some(abilities), fault.kind).map_err(str::to_owned);
        let result = allowed.and_then(|()| self.begin(fault, job));
        let subject = service.as_ref().map_or("this host", Name::as_str);
        self.log.write(match &result {
            Ok(hit) => format!("real {fault} on {subject}: {hit}"),
            Err(why) => format!("refused a real {fault} on {subject}: {why}"),
        });
        result
    }

    fn begin(&mut self, fault: Fault, job: &RealJob) -> Result<String, String> {
        let service = job.order.aim.service().cloned();
        let is_replaced =
            |it: &Active| it.service == service && it.kind.name() == fault.kind.name();
        let (effect, hit): (Box<dyn Send>, _) = match fault.kind {
            FaultKind::Crash => {
                let processes = self.processes(&service, true)?;
                let crashes = self
                    .targets_of(&service)
                    .filter(|it| it.is_crashed() || it.processes().is_ok_and(|it| !it.is_empty()));
                let crashes: Vec<_> = crashes.map(Target::crash).collect();
                for process in &processes {
                    // It has been seen to take signals, so it can only have ended by itself.
                    let _ = process.signal(Some(Signal::SIGKILL));
                }
                (Box::new(crashes), describe("killed", &processes))
            }
            FaultKind::Pause => {
                let processes = self.processes(&service, false)?;
                let overlaps = |it: &Active| it.service.is_none() != service.is_none();
                if (self.active.iter()).any(|it| it.kind == FaultKind::Pause && overlaps(it)) {
                    return Err(
                        "a host and its service cannot both be paused: recover first".into(),
                    );
                }
                // The earlier thawer would end the new pause.
                self.active.retain(|it| !is_replaced(it));
                let hit = describe("stopped", &processes);
                (
                    Box::new(Pause::begin(&self.thawers, processes, fault.length)?),
                    hit,
                )
            }
            _ => {
                let traffic = self.traffic(job)?;
                (
                    Box::new(self.begin_on(fault, &traffic)?),
                    describe_traffic(&traffic),
                )
            }
        };
        let ends = self.clock.now() + fault.length;
        self.active.retain(|it| !is_replaced(it));
        self.active.push(Active {
            service,
            kind: fault.kind,
            ends,
            _effect: effect,
        });
        Ok(hit)
    }

    fn begin_on(&self, fault: Fault, traffic: &Traffic) -> Result<NetworkFault, String> {
        NetworkFault::begin(
            fault,
            traffic,
            &self.thawers.helper_name,
            &self.thawers.children,
        )
    }

    /// A host stands for all its services.
    fn targets_of(&self, service: &Option<Name>) -> impl Iterator<Item = &Target> {
        let chosen = self
            .targets
            .processes
            .iter()
            .filter(|it| service.as_ref().is_none_or(|name| it.0 == *name));
        chosen.map(|(_, target)| target)
    }

    fn running(&self, service: &Option<Name>) -> Result<Vec<Arc<Process>>, String> {
        if self.targets_of(service).next().is_none() {
            return Err(
                "the agent follows no process for it: use pid:, pidfile:, unit: or --run".into(),
            );
        }
        let (mut processes, mut seen) = (Vec::new(), BTreeSet::new());
        for target in self.targets_of(service) {
            processes.extend(
                target
                    .processes()?
                    .into_iter()
                    .filter(|it| seen.insert(it.pid)),
            );
        }
        Ok(processes)
    }

    /// Gives the processes to signal, or refuses before any is touched.
    fn processes(
        &self,
        service: &Option<Name>,
        may_be_crashed: bool,
    ) -> Result<Vec<Arc<Process>>, String> {
        let processes = self.running(service)?;
        if processes.is_empty()
            && !(may_be_crashed && self.targets_of(service).any(Target::is_crashed))
        {
            return Err("its process is not running".into());
        }
        for process in &processes {
            let denied = |cause| {
                format!(
                    "cannot signal process {}, which needs CAP_KILL: {cause}",
                    process.pid
                )
            };
            process.signal(None).map_err(denied)?;
        }
        Ok(processes)
    }

    fn listeners(&self, service: &Option<Name>) -> Result<BTreeSet<Listener>, String> {
        if self.targets_of(service).next().is_some() {
            return sys::listeners(self.running(service)?.iter().map(|it| it.pid)).map_err(|cause| {
                format!("cannot see its ports, which for another user's process needs CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH: {cause}")
            });
        }
        let own = interfaces()
            .unwrap_or_default()
            .into_iter()
            .flat_map(|it| it.addresses);
        let own: BTreeSet<_> = own.collect();
        let checked = self
            .targets
            .checked_addresses
            .iter()
            .filter(|it| Some(&it.0) == service.as_ref());
        let checked = checked
            .map(|it| it.1)
            .filter(|it| it.ip().is_loopback() || own.contains(&it.ip()));
        let mut found = sys::listeners_where(|_| true);
        found.retain(|&Listener { protocol, address }| {
            let takes = |it: SocketAddr| {
                it == address || (address.ip().is_unspecified() && it.port() == address.port())
            };
            protocol == "tcp" && checked.clone().any(takes)
        });
        Ok(found)
    }

    fn traffic(&self, job: &RealJob) -> Result<Traffic, String> {
        let AimedOrder { aim, addresses, .. } = &job.order;
        let own_ports = job.monitor_ports.iter().chain(&[DEFAULT_PORT, HTTP_PORT]);
        let mut traffic = Traffic {
            peers: addresses.clone(),
            spared_ports: own_ports.chain(&self.flags.spared_ports).copied().collect(),
            listeners: BTreeSet::new(),
        };
        if aim.service().is_some() {
            traffic.listeners = self.listeners(&aim.service().cloned())?;
            (traffic.listeners).retain(|it| !traffic.spared_ports.contains(&it.address.port()));
            if traffic.listeners.is_empty() {
                return Err("it listens on no port that a fault may touch, in the agent's network namespace".into());
            }
        } else if addresses.is_empty() {
            return Err("the order names no peer".into());
        }
        Ok(traffic)
    }
}

fn try_signals() -> Result<&'static str, String> {
    let signal = |pid| Process::open(pid).ok().flatten().map(|it| it.signal(None));
    if !matches!(signal(Pid::this()), Some(Ok(()))) {
        return Err("signals by pidfd need Linux 5.3".into());
    }
    // Signal 0 only asks whether a signal would be let through.
    Ok(match signal(Pid::from_raw(1)) {
        Some(Ok(())) => "",
        _ => ", but only of this user's processes: others need CAP_KILL",
    })
}

fn describe(verb: &str, processes: &[Arc<Process>]) -> String {
    match processes {
        [] => "it stays down".into(),
        [only] => format!("{verb} process {}", only.pid),
        [first, rest @ ..] => format!("{verb} process {} and {} more", first.pid, rest.len()),
    }
}

fn describe_traffic(traffic: &Traffic) -> String {
    let ports = traffic
        .listeners
        .iter()
        .map(|it| format!("{}/{}", it.protocol, it.address.port()));
    let ports = Vec::from_iter(ports.collect::<BTreeSet<_>>()).join(", ");
    let peers = traffic
        .peers
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(", ");
    match (&*ports, &*peers) {
        (_, "") => format!("packets of {ports}"),
        ("", _) => format!("packets toward {peers}"),
        _ => format!("packets of {ports} toward {peers}"),
    }
}
