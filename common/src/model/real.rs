//! Real faults, which act on a host's processes and packets and not only on its heartbeats.
//!
//! The wire holds these types by position and the log by name, so even their order is frozen.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::model::fault::{FaultKind, Notice, Order};
use crate::model::id::{MAX_NAME_BYTES, Name};
use crate::text::named_enum;

/// An order must fit in one datagram. An IPv4 address takes 5 of these, and an IPv6 address 17.
const MAX_ADDRESS_BYTES: usize = 780;
/// A host tells its monitors of this many of its addresses.
pub const MAX_HOST_ADDRESSES: usize = 16;
pub const NOT_ALLOWED: &str = "it runs without --allow-real-faults";
pub const NEEDS_KEYS: &str = "real faults need keys beyond loopback, even with --insecure";

named_enum! {
    /// What a fault touches.
    #[derive(Default)]
    pub enum Reach {
        #[default]
        Heartbeats = "heartbeats only",
        Real = "real",
    }
}

impl Reach {
    pub fn is_real(self) -> bool {
        self == Self::Real
    }
}

/// What a real fault is aimed at. It never holds a pid, a path or a command.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Aim {
    /// A watched service, by its name without the host's. None is the host as a whole.
    pub service: Option<Name>,
    /// The selectors that the operator gave for the peers, so that the fault can be played again.
    pub to: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RealOrder {
    pub order: Order,
    pub aim: Aim,
    /// The peers whose packets suffer. For a service, none stands for all.
    pub addresses: Vec<IpAddr>,
}

impl RealOrder {
    pub fn recover(service: Option<Name>) -> Self {
        Self {
            order: Order::Recover,
            aim: Aim {
                service,
                to: Vec::new(),
            },
            addresses: Vec::new(),
        }
    }
}

/// Checks that an order with these peers fits in a datagram.
pub fn check_peers(to: &[Name], addresses: &[IpAddr]) -> Result<(), String> {
    let bytes = |address: &IpAddr| if address.is_ipv4() { 5 } else { 17 };
    if to.iter().map(|it| it.len() + 1).sum::<usize>() > MAX_NAME_BYTES + 1 {
        Err(format!("--to is over the limit of {MAX_NAME_BYTES} bytes"))
    } else if addresses.iter().map(bytes).sum::<usize>() > MAX_ADDRESS_BYTES {
        Err(format!(
            "its peers have {} addresses, and an order holds {} of IPv4 or {} of IPv6: choose fewer with --to",
            addresses.len(),
            MAX_ADDRESS_BYTES / 5,
            MAX_ADDRESS_BYTES / 17
        ))
    } else {
        Ok(())
    }
}

/// What an agent did about a real order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RealNotice {
    pub notice: Notice,
    pub aim: Aim,
    /// The processes or ports that it hit, or else why it refused.
    pub detail: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ability {
    Allowed,
    Refused(String),
}

/// The real faults that an agent found it could make when it started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Abilities {
    pub crash: Ability,
    pub pause: Ability,
    pub network: Ability,
}

impl Abilities {
    /// None stands for an agent that has told of none.
    pub fn allow(abilities: Option<&Self>, kind: FaultKind) -> Result<(), &str> {
        let abilities = abilities.ok_or(NOT_ALLOWED)?;
        let ability = match kind {
            FaultKind::Crash => &abilities.crash,
            FaultKind::Pause => &abilities.pause,
            _ => &abilities.network,
        };
        match ability {
            Ability::Allowed => Ok(()),
            Ability::Refused(why) => Err(why),
        }
    }
}
