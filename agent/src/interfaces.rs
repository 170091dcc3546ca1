//! The host's network interfaces, and the telling of its addresses to the monitors.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use nix::net::if_::InterfaceFlags;
use qualm_common::model::condition::Condition;
use qualm_common::model::real::MAX_HOST_ADDRESSES;

use crate::error::{Context, Error};
use crate::mailbox::{MailboxHandle, Message};

const LOOK_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub is_loopback: bool,
    pub addresses: Vec<IpAddr>,
}

/// Gives those that are up and have an address which means something beyond their own link.
pub fn interfaces() -> io::Result<Vec<Interface>> {
    let mut found = BTreeMap::<String, Interface>::new();
    for entry in nix::ifaddrs::getifaddrs()?.filter(|it| it.flags.contains(InterfaceFlags::IFF_UP))
    {
        let ipv4 = entry.address.and_then(|it| Some(it.as_sockaddr_in()?.ip()));
        let ipv6 = entry
            .address
            .and_then(|it| Some(it.as_sockaddr_in6()?.ip()));
        let ipv6 = ipv6.filter(|it| !it.is_unicast_link_local());
        if let Some(address) = ipv4.map(IpAddr::from).or(ipv6.map(IpAddr::from)) {
            // An address's label, as in eth0:1, follows the name of its interface.
            let name = entry.interface_name.split(':').next().unwrap_or_default();
            let interface = found.entry(name.to_owned()).or_default();
            interface.name = name.to_owned();
            interface.is_loopback = entry.flags.contains(InterfaceFlags::IFF_LOOPBACK);
            interface.addresses.push(address);
        }
    }
    Ok(found.into_values().collect())
}

/// It has a thread, since the list is slow to read on a host with many containers.
pub fn report_addresses(handle: MailboxHandle) -> Result<(), Error> {
    let report = move || {
        let mut told = Vec::new();
        while let Ok(all) = interfaces() {
            let addresses = all.into_iter().flat_map(|it| it.addresses);
            let addresses = addresses.filter(|it| !it.is_loopback());
            let addresses: Vec<_> = addresses.take(MAX_HOST_ADDRESSES).collect();
            if addresses != told {
                told.clone_from(&addresses);
                handle.send(Message::Condition(Box::new(Condition::Addresses(
                    addresses,
                ))));
            }
            std::thread::sleep(LOOK_EVERY);
        }
    };
    let thread = std::thread::Builder::new().name("qualm-addresses".into());
    thread
        .spawn(report)
        .map(drop)
        .context("cannot start a thread")
}
