//! One fault on packets: its devices, and the `nft` process whose life is that of its rules.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::poll::{PollTimeout, poll};
use qualm_common::model::fault::{Fault, FaultKind};

use super::delay::Delay;
use super::rules::{Table, Traffic, mark};
use crate::check::Children;
use crate::interfaces::interfaces;
use crate::sys::{self, Resender, Tunnel};

const MAX_INTERFACES: usize = 32;
const TIME_TO_ANSWER: Duration = Duration::from_secs(2);
/// `nft` is silent when it succeeds, so it is then asked something that has a known answer.
const LAST_QUESTION: (&str, &str) = ("describe ip ttl", "payload expression");

/// The fault ends when this is dropped. The rules go first, so that no packet is left behind.
pub struct NetworkFault {
    _rules: Nft,
    _delay: Option<Delay>,
    _drains: Vec<Tunnel>,
}

impl NetworkFault {
    pub fn begin(
        fault: Fault,
        traffic: &Traffic,
        helper_name: &str,
        children: &Children,
    ) -> Result<Self, String> {
        let mut all = interfaces().map_err(|it| format!("cannot list the interfaces: {it}"))?;
        let is_local = traffic.peers.is_empty() || traffic.peers.iter().any(|it| it.is_loopback());
        all.retain(|it| is_local || !it.is_loopback);
        if !(1..=MAX_INTERFACES).contains(&all.len()) {
            let count = all.len();
            return Err(format!(
                "{count} interfaces have addresses, and a fault covers 1 to {MAX_INTERFACES}"
            ));
        }
        if let Some(odd) = all.iter().find(|it| it.name.contains(['"', '\\', '*'])) {
            return Err(format!("nft cannot name the interface {}", odd.name));
        }
        let holds = matches!(fault.kind, FaultKind::Delay(_) | FaultKind::Jitter(_));
        let tunnels = (0..if holds { all.len() } else { 1 }).map(|_| Tunnel::open());
        let tunnels = tunnels.collect::<io::Result<Vec<_>>>().map_err(|cause| {
            format!("cannot make a device with /dev/net/tun, which needs CAP_NET_ADMIN: {cause}")
        })?;
        let number = tunnels[0].index;
        let table = Table {
            fault,
            traffic,
            routes: all
                .iter()
                .zip(tunnels.iter().map(|it| &*it.name).cycle())
                .collect(),
            number,
        };
        let script = table.script();
        let (mut delay, mut drains) = (None, Vec::new());
        if holds {
            let routes = tunnels.into_iter().zip(&all).map(|(tunnel, interface)| {
                tunnel.bring_up()?;
                Ok((
                    tunnel,
                    Resender::open(&interface.name, interface.is_loopback, mark(number))?,
                ))
            });
            let routes = routes.collect::<io::Result<_>>();
            let started = routes.and_then(|routes| Delay::start(fault, routes));
            delay =
                Some(started.map_err(|it| {
                    format!("cannot send packets on, which needs CAP_NET_RAW: {it}")
                })?);
        } else {
            drains = tunnels;
        }
        Ok(Self {
            _rules: Nft::start(&script, helper_name, children)?,
            _delay: delay,
            _drains: drains,
        })
    }
}

struct Nft {
    child: Child,
    children: Children,
}

impl Nft {
    fn start(script: &str, helper_name: &str, children: &Children) -> Result<Self, String> {
        let spawn = || {
            let (output, writer) = io::pipe()?;
            let mut command = Command::new("nft");
            // It would otherwise keep a history of its input in the home folder.
            command
                .arg0(helper_name)
                .arg("--interactive")
                .env("HOME", "/dev/null");
            command
                .stdin(Stdio::piped())
                .stdout(writer.try_clone()?)
                .stderr(writer);
            sys::kill_with_this_thread(command.process_group(0));
            let (child, children) = (children.spawn(&mut command)?.0, children.clone());
            io::Result::Ok((Self { child, children }, output))
        };
        let (mut nft, output) =
            spawn().map_err(|it| format!("cannot run nft, from nftables: {it}"))?;
        // If it has ended, what it printed says why.
        let _ = (nft.child.stdin.as_mut()).map(|it| writeln!(it, "{script}\n{}", LAST_QUESTION.0));
        let said = read_answer(output);
        match said.lines().find(|line| line.contains("Error")) {
            None if said.contains(LAST_QUESTION.1) => Ok(nft),
            error => Err(format!(
                "nft did not take the rules, which need Linux 5.16 and CAP_NET_ADMIN: {}",
                error.or(said.lines().next()).unwrap_or("it gave no answer")
            )),
        }
    }
}

fn read_answer(mut output: PipeReader) -> String {
    let (deadline, mut said, mut buffer) =
        (Instant::now() + TIME_TO_ANSWER, String::new(), [0; 4_096]);
    // The answer is whole once its line has ended, and only then may the pipe be closed.
    while !(said.contains(LAST_QUESTION.1) && said.ends_with('\n')) {
        let left = deadline.saturating_duration_since(Instant::now());
        let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::ZERO);
        match poll(&mut [sys::readable(output.as_fd())], timeout)
            .map(|n| (n > 0).then(|| output.read(&mut buffer)))
        {
            Ok(Some(Ok(length @ 1..))) if !left.is_zero() => {
                said += &String::from_utf8_lossy(&buffer[..length])
            }
            Err(nix::errno::Errno::EINTR) => {}
            _ => break,
        }
    }
    said
}

impl Drop for Nft {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.children.reap(&mut self.child);
    }
}
