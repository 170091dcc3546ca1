//! From what users write for a monitor to its addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use qualm_common::protocol::wire::DEFAULT_PORT;

use crate::error::Error;
use crate::log::Log;
use crate::usage::may_hold_secret;

const MAX_TARGETS: usize = 256;
const MAX_HOST_BYTES: usize = 253;

pub type Lookup = fn(&str, u16) -> io::Result<Vec<SocketAddr>>;

pub fn system_lookup(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    (host, port).to_socket_addrs().map(Iterator::collect)
}

#[derive(Debug, PartialEq)]
enum Target {
    Address(SocketAddr),
    Name(String, u16),
}

fn parse(text: &str) -> Result<Target, &'static str> {
    let bare = text.trim_start_matches('[').trim_end_matches(']');
    let with_default_port = || bare.parse().map(|ip: IpAddr| (ip, DEFAULT_PORT).into());
    match text.parse().or_else(|_| with_default_port()) {
        Ok(address) if SocketAddr::port(&address) != 0 => return Ok(Target::Address(address)),
        _ if text.contains("://") => {
            return Err(
                "give HOST or HOST:PORT, not a URL: beats go by UDP, to port 7465 by default",
            );
        }
        _ => {}
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
        None => (text, Some(DEFAULT_PORT)),
    };
    let port = port.ok_or("the port must be a number from 1 to 65535")?;
    let fits = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '_');
    let is_numeric = host.chars().all(|c| c.is_ascii_digit() || c == '.');
    if is_numeric || host.len() > MAX_HOST_BYTES || !host.chars().all(fits) {
        return Err("give HOST or HOST:PORT, such as mon-1, 10.0.0.5:7465 or [::1]:7465");
    }
    Ok(Target::Name(host.to_owned(), port))
}

/// The unspecified address, which a monitor prints when it listens everywhere, means this host too.
pub fn is_local(address: SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    ip.is_loopback() || ip.is_unspecified()
}

fn needs_key(monitor: impl std::fmt::Display) -> Error {
    Error::new(format!(
        "the monitor {monitor} is not on loopback, and this agent has no key: pass --key-file, or --insecure to beat without one"
    ))
}

struct NamedMonitor {
    host: String,
    port: u16,
    /// These are kept while lookups fail, since a monitor outlives an outage of DNS.
    addresses: Vec<SocketAddr>,
    failing: bool,
}

pub struct Monitors {
    fixed: Vec<SocketAddr>,
    named: Vec<NamedMonitor>,
    local_only: bool,
}

impl Monitors {
    pub fn parse(texts: &[String], local_only: bool) -> Result<Self, Error> {
        if !(1..=MAX_TARGETS).contains(&texts.len()) {
            return Err(Error::new(format!(
                "{} monitors are outside the limits of 1 to {MAX_TARGETS}",
                texts.len()
            )));
        }
        let (mut fixed, mut named) = (Vec::new(), Vec::new());
        for (place, text) in (1..).zip(texts) {
            match parse(text.trim()) {
                Ok(Target::Address(address)) if local_only && !is_local(address) => {
                    return Err(needs_key(address));
                }
                Ok(Target::Address(address)) => fixed.push(address),
                Ok(Target::Name(host, port)) => named.push(NamedMonitor {
                    host,
                    port,
                    addresses: Vec::new(),
                    failing: false,
                }),
                Err(cause) if may_hold_secret(text) => {
                    return Err(Error::new(format!("the monitor number {place}: {cause}")));
                }
                Err(cause) => {
                    let text: String = text.chars().take(80).collect();
                    return Err(Error::new(format!("the monitor {text:?}: {cause}")));
                }
            }
        }
        Ok(Self {
            fixed,
            named,
            local_only,
        })
    }

    pub fn has_names(&self) -> bool {
        !self.named.is_empty()
    }

    pub fn is_failing(&self) -> bool {
        self.named.iter().any(|name| name.failing)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        let named = self.named.iter().flat_map(|name| &name.addresses);
        let mut all: Vec<_> = self.fixed.iter().chain(named).copied().collect();
        all.sort_unstable();
        all
    }

    /// Looks every name up, which may block. Fails for a name that leads where only a key may go.
    pub fn refresh(&mut self, lookup: Lookup, log: &Log) -> Result<(), Error> {
        let mut outcome = Ok(());
        for name in &mut self.named {
            let host = &name.host;
            let problem = match lookup(host, name.port) {
                Ok(found) if found.is_empty() => Some(format!("{host} has no address yet")),
                Ok(found) if self.local_only && !found.iter().all(|&a| is_local(a)) => {
                    outcome = Err(needs_key(host));
                    Some(format!("{host} is not on loopback"))
                }
                Ok(found) => {
                    name.addresses = found;
                    None
                }
                Err(cause) => Some(format!("cannot resolve {host}, still trying: {cause}")),
            };
            let was_failing = std::mem::replace(&mut name.failing, problem.is_some());
            match problem {
                Some(problem) if !was_failing => log.write(problem),
                None if was_failing => log.write(format_args!("{host} resolves now")),
                _ => {}
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::builder::Builder;

    #[test]
    fn the_port_is_optional() {
        let address = |text: &str| Ok(Target::Address(text.parse().unwrap()));
        assert_eq!(parse("10.0.0.5"), address("10.0.0.5:7465"));
        assert_eq!(parse("::1"), address("[::1]:7465"));
        assert_eq!(parse("[::1]"), address("[::1]:7465"));
        assert_eq!(parse("[::1]:9"), address("[::1]:9"));
        assert_eq!(parse("mon-1"), Ok(Target::Name("mon-1".into(), 7465)));
        assert_eq!(parse("a.b:9"), Ok(Target::Name("a.b".into(), 9)));
    }

    #[test]
    fn what_can_never_resolve_is_refused() {
        for (text, cause) in [
            ("http://mon:7466", "not a URL"),
            ("mon:70000", "port"),
            ("127.0.0.1:0", "port"),
            ("mon:", "port"),
            (":7465", "HOST"),
            ("7465", "HOST"),
            ("10.0.0.256", "HOST"),
            ("a b", "HOST"),
            ("", "HOST"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_name_that_fails_is_logged_once_and_keeps_its_addresses() {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let kept = Arc::clone(&lines);
        let log = Builder::new("a").log(move |line| kept.lock().unwrap().push(line.to_owned()));
        let fails: Lookup = |_, _| Err(io::Error::other("no such host"));
        let first: Lookup = |_, port| Ok(vec![([127, 0, 0, 1], port).into()]);
        let moved: Lookup = |_, port| Ok(vec![([127, 0, 0, 2], port).into()]);
        let mut monitors = Monitors::parse(&["mon:9".into()], true).unwrap();
        let seen = [fails, fails, fails, first, fails, moved].map(|lookup| {
            monitors.refresh(lookup, &log.log).unwrap();
            format!("{:?}", monitors.addresses())
        });
        let (one, two) = ("[127.0.0.1:9]", "[127.0.0.2:9]");
        assert_eq!(seen, ["[]", "[]", "[]", one, one, two]);
        let [down, up] = [
            "cannot resolve mon, still trying: no such host",
            "mon resolves now",
        ];
        assert_eq!(*lines.lock().unwrap(), [down, up, down, up]);
    }

    #[test]
    fn without_a_key_only_loopback_is_used() {
        let refusal = Monitors::parse(&["192.0.2.1".into()], true).err().unwrap();
        assert!(refusal.to_string().contains("--insecure"));
        let remote: Lookup = |_, port| Ok(vec![([192, 0, 2, 1], port).into()]);
        for local_only in [true, false] {
            let mut monitors = Monitors::parse(&["mon".into()], local_only).unwrap();
            let outcome = monitors.refresh(remote, &Log::none());
            assert_eq!(outcome.is_err(), local_only);
            assert_eq!(monitors.addresses().is_empty(), local_only);
        }
    }
}
