//! Socket addresses, as flags and configs write them.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use qualm_common::protocol::wire::DEFAULT_PORT;

use super::value::Scalar;

/// What becomes of a host name.
#[derive(Clone, Copy)]
pub enum Lookup {
    /// Only `localhost` is known, so that a config reads the same on every machine.
    Never,
    /// The resolver's first answer is taken.
    First,
    /// IPv4 is preferred, since monitors listen there by default, and a name needs no port.
    Monitor,
}

/// An IP address with no port gets `default_port`, if there is one.
pub fn parse_address(
    text: &str,
    default_port: Option<u16>,
    lookup: Lookup,
) -> Result<SocketAddr, String> {
    let (text, port) = (text.trim(), default_port.unwrap_or(DEFAULT_PORT));
    if let (Ok(ip), Some(port)) = (text.parse::<IpAddr>(), default_port) {
        return Ok((ip, port).into());
    }
    let found = match lookup {
        Lookup::Never => {
            let address = text.replacen("localhost:", "127.0.0.1:", 1).parse();
            return address.map_err(|_| {
                format!("{text:.60} is not an IP address and a port, such as \"127.0.0.1:{port}\"")
            });
        }
        Lookup::First => text.to_socket_addrs().map(|mut all| all.next()),
        Lookup::Monitor => (text.to_socket_addrs())
            .or_else(|_| (text, port).to_socket_addrs())
            .map(|all| all.min_by_key(SocketAddr::is_ipv6)),
    };
    let found = found.map_err(|error| error.to_string());
    let found = found.and_then(|address| address.ok_or("it has no address".into()));
    found.map_err(|why| format!("expected HOST:PORT, such as 127.0.0.1:{port}: {why}"))
}

/// The value of `listen` or `forward`.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Address(pub SocketAddr);

impl TryFrom<Scalar> for Address {
    type Error = String;

    fn try_from(Scalar(text): Scalar) -> Result<Self, String> {
        parse_address(&text, None, Lookup::Never).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_with_a_default_port_may_leave_its_own_out() {
        for lookup in [Lookup::Never, Lookup::First, Lookup::Monitor] {
            let parsed = |text| parse_address(text, Some(9), lookup).unwrap().to_string();
            assert_eq!(parsed("::1"), "[::1]:9");
            assert_eq!(parsed(" 127.0.0.1:80 "), "127.0.0.1:80");
        }
        assert!(parse_address("127.0.0.1", None, Lookup::First).is_err());
        let local = parse_address("localhost:80", None, Lookup::Never);
        assert_eq!(local.unwrap().to_string(), "127.0.0.1:80");
    }
}
