//! Checks as users write them.

use std::str::FromStr;

use qualm_common::model::id::Name;
use qualm_common::text::printable;

use super::finder::{Finder, parse_pid};
use crate::web::Address;

const MAX_CHECK_BYTES: usize = 4_096;
const FORMS: &str = "pid:1234, pidfile:PATH, unit:NAME, tcp://HOST:PORT, http://HOST:PORT/PATH or exec:PROGRAM ARGS";

#[derive(Clone, Debug)]
pub enum Check {
    Process(Finder),
    Network(Address),
    Command(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct ServiceCheck {
    pub service: Name,
    pub check: Check,
}

impl FromStr for ServiceCheck {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_CHECK_BYTES {
            return Err(format!("it is over the limit of {MAX_CHECK_BYTES} bytes"));
        }
        // An `=` after the first `:` belongs to a check that was given no name.
        let split = text.split_once('=').filter(|(name, _)| !name.contains(':'));
        let (name, check) = split.ok_or("write it as NAME=CHECK, such as etcd=unit:etcd")?;
        Ok(Self {
            service: name.trim().parse().map_err(|error| format!("{error}"))?,
            check: parse(check.trim()).map_err(|why| printable(&why).into_owned())?,
        })
    }
}

fn parse(text: &str) -> Result<Check, String> {
    let (kind, rest) = text.split_once(':').unwrap_or((text, ""));
    let (kind, rest) = (kind.trim().to_lowercase(), rest.trim());
    match (kind.as_str(), rest) {
        ("pid" | "pidfile" | "unit" | "exec", "") => Err(format!("nothing follows {kind}:")),
        ("pid", _) => match parse_pid(rest) {
            Ok(pid) => Ok(Check::Process(Finder::Pid(pid))),
            Err(_) => Err("what follows pid: is not a pid".into()),
        },
        ("pidfile", _) => Ok(Check::Process(Finder::PidFile(rest.into()))),
        ("unit", _) if rest.contains(|c: char| c.is_whitespace() || "*?[/".contains(c)) => {
            Err("it is not the name of one unit".into())
        }
        ("unit", _) => Ok(Check::Process(Finder::Unit(rest.into()))),
        ("exec", _) => match shlex::split(rest) {
            Some(words) if !words.is_empty() => Ok(Check::Command(words)),
            Some(_) => Err("it names no program".into()),
            None => Err("a quote in the command is not closed".into()),
        },
        ("tcp" | "http", _) => match text.parse()? {
            Address { login: Some(_), .. } => {
                Err("a user or a password is not supported: use exec: with curl".into())
            }
            address => Ok(Check::Network(address)),
        },
        ("https", _) => Err("the agent has no TLS: use http://, or exec:curl -fsS URL".into()),
        _ => Err(format!("a check is one of {FORMS}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        text.parse()
            .map(|it: ServiceCheck| format!("{:?}", it.check))
    }

    #[test]
    fn reads_each_kind_in_its_ordinary_spellings() {
        for (text, found) in [
            (" db = PID: 12 ", "Pid(Pid(12))"),
            ("db=pidfile:/run/a b.pid", "/run/a b.pid"),
            ("db=unit:getty@tty1.service", "getty@tty1.service"),
            ("db=tcp://[::1]:5432", r#""[::1]", port: 5432"#),
            ("db=HTTP://localhost?a=b,c", r#"port: 80, path: "/?a=b,c""#),
            (
                "db=exec:test 'a b' = $HOME",
                r#"["test", "a b", "=", "$HOME"]"#,
            ),
        ] {
            assert!(read(text).unwrap().contains(found), "{:?}", read(text));
        }
    }

    #[test]
    fn a_malformed_check_is_refused_with_its_cause() {
        for (text, cause) in [
            ("http://db/?a=b", "NAME=CHECK"),
            ("=pid:1", "cannot be empty"),
            ("db=pid:0", "not a pid"),
            ("db=pid:-1", "not a pid"),
            ("db=pid:99999999999", "not a pid"),
            ("db=pidfile:", "nothing follows"),
            ("db=unit:etc*", "one unit"),
            ("db=exec:echo 'a", "not closed"),
            ("db=tcp://db", "needs a port"),
            ("db=http://db:70000/", "needs a port"),
            ("db=tcp:db:1", "address"),
            ("db=tcp://db:1/x", "no path"),
            ("db=http://a:b@db/", "password"),
            ("db=https://db/", "no TLS"),
            ("db=udp://db:1", "one of"),
        ] {
            assert!(read(text).unwrap_err().contains(cause), "{:?}", read(text));
        }
    }
}
