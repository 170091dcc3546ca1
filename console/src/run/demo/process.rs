//! One real agent process, which is really killed, stopped and restarted.

use std::io;
use std::iter::Peekable;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal::{self, SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use qualm_common::model::id::Name;
use qualm_common::time::{Moment, Span};

use super::network::Cut;
use super::service::ServiceProcess;
use crate::config::NodePlan;
use crate::run::sim::host::Host;
use crate::run::sim::traffic::Application;

/// Sends a scenario's application messages to the agent's relay.
struct TrafficSender {
    sends: Peekable<Application>,
    count: u32,
    message: Vec<u8>,
    socket: UdpSocket,
    relay: SocketAddr,
}

impl TrafficSender {
    fn new(application: Application) -> io::Result<Self> {
        let any_port = (Ipv4Addr::LOCALHOST, 0);
        Ok(Self {
            count: application.plan.count,
            message: vec![b'.'; application.plan.size],
            sends: application.peekable(),
            socket: UdpSocket::bind(any_port)?,
            relay: UdpSocket::bind(any_port)?.local_addr()?,
        })
    }

    fn send_due(&mut self, now: Moment) {
        while self.sends.next_if(|&due| due <= now).is_some() {
            for _ in 0..self.count {
                // While the agent is dead there is nobody to take it.
                let _ = self.socket.send_to(&self.message, self.relay);
            }
        }
    }
}

pub struct AgentProcess {
    pub name: Name,
    /// It is started, or started again, at this moment.
    pub dead_until: Moment,
    pub paused_until: Moment,
    pub services: Vec<ServiceProcess>,
    /// Only a node with a lifeline has this, since for others the agent's own partition will do.
    pub cut: Option<Cut>,
    command: Command,
    child: Option<Child>,
    is_stopped: bool,
    host: Host,
    traffic: Option<TrafficSender>,
}

impl AgentProcess {
    pub fn new(
        plan: &NodePlan,
        interval: Span,
        monitor: SocketAddr,
        host: Host,
        seed: u64,
        (services, cut): (Vec<ServiceProcess>, Option<Cut>),
    ) -> io::Result<Self> {
        let traffic = Application::new(plan, seed)
            .map(TrafficSender::new)
            .transpose()?;
        // Cargo builds only the binary that it runs, so that one runs the agents too.
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["agent", "--allow-faults"]).args([
            format!("--name={}", plan.name),
            format!("--monitor={monitor}"),
            format!("--interval={interval}"),
            format!("--die-with-parent={}", std::process::id()),
        ]);
        let labels = plan.labels.iter();
        command.args(labels.map(|(key, value)| format!("--label={key}={value}")));
        command.args(traffic.iter().map(|app| format!("--relay={}", app.relay)));
        command.args(services.iter().flat_map(ServiceProcess::flags));
        command.args((!plan.has_lifeline).then_some("--no-lifeline"));
        command.args(plan.has_mesh.then_some("--mesh-listen=127.0.0.1:0"));
        // The user's QUALM_* variables are for the real cluster, and the terminal's signals for the console.
        command.env_clear().process_group(0);
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Ok(Self {
            name: plan.name.clone(),
            dead_until: plan.start,
            paused_until: Moment::ZERO,
            services,
            cut,
            command,
            child: None,
            is_stopped: false,
            host,
            traffic,
        })
    }

    fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            // It is ours until it is reaped, so at worst it has already ended.
            let _ = kill(Pid::from_raw(child.id() as i32), signal);
        }
    }

    pub fn kill(&mut self) {
        self.signal(SIGKILL);
        if let Some(mut child) = self.child.take() {
            let _ = child.wait();
        }
        self.is_stopped = false;
    }

    /// Ends the agent in a way that lets it say goodbye.
    pub fn terminate(&mut self) {
        self.paused_until = Moment::ZERO;
        self.signal(SIGTERM);
    }

    /// Starts, stops or continues the process as `now` requires.
    /// One that someone else killed stays dead until it is recovered.
    pub fn update(&mut self, now: Moment) -> io::Result<()> {
        (self.services.iter_mut()).try_for_each(|service| service.update(now))?;
        let has_ended = |child: &mut Child| !matches!(child.try_wait(), Ok(None));
        if self.child.as_mut().is_some_and(has_ended) {
            (self.child, self.is_stopped) = (None, false);
        }
        if self.dead_until <= now && self.child.is_none() {
            self.dead_until = Moment::NEVER;
            self.child = Some(self.command.spawn()?);
        }
        let should_stop = self.host.stalled_until(now).is_some() || now < self.paused_until;
        if self.child.is_some() && should_stop != self.is_stopped {
            self.is_stopped = should_stop;
            self.signal(if should_stop { SIGSTOP } else { SIGCONT });
        }
        if let Some(traffic) = &mut self.traffic {
            traffic.send_due(now);
        }
        Ok(())
    }

    /// Also undoes a `kill -9` or a `kill -STOP` from outside.
    pub fn recover(&mut self, now: Moment) {
        self.paused_until = Moment::ZERO;
        self.cut.iter().for_each(|cut| cut.set(now));
        self.is_stopped = self.child.is_some();
        if self.child.is_none() {
            self.dead_until = now;
        }
    }
}

impl Drop for AgentProcess {
    fn drop(&mut self) {
        self.kill();
    }
}
