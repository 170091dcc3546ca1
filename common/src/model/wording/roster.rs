//! Why a node, or a datagram, has no place with a monitor.

use std::net::SocketAddr;

use crate::model::id::Name;
use crate::model::input::Rejection;
use crate::time::Span;

/// Why the monitor forgot a node by itself.
pub enum Forgetting<'a> {
    Silent(Span),
    /// The node had left, and the roster is full as this other node comes.
    RosterIsFull(&'a Name),
    /// The service is no longer reported, and its host has this one more than it may have.
    HostIsFull(&'a Name),
    NameTaken,
    NoLongerATarget,
    Moved,
    HostForgotten,
}

pub fn forgotten(why: Forgetting<'_>) -> String {
    match why {
        Forgetting::Silent(length) => format!("silent for {length}"),
        Forgetting::RosterIsFull(name) => {
            format!("it had left, and {name} needs its place (max_nodes)")
        }
        Forgetting::HostIsFull(name) => format!("{name} needs its place"),
        Forgetting::NameTaken => "an agent of its own has taken its name".into(),
        Forgetting::NoLongerATarget => "it is no longer a target".into(),
        Forgetting::Moved => "it moved to other monitors".into(),
        Forgetting::HostForgotten => "its host is forgotten".into(),
    }
}

/// Why a service that an agent reports gets no place on the roster.
#[derive(Debug, thiserror::Error)]
pub enum Unplaced {
    #[error("its host is gone")]
    HostIsGone,
    /// The text says which limit the service's name or labels pass.
    #[error("{0}")]
    BadIdentity(String),
    #[error("its host has too many services")]
    HostIsFull,
    #[error("an agent of its own has the name {0}")]
    NameTaken(Name),
    #[error("the monitor is at its max_nodes")]
    RosterIsFull,
}

pub fn service_unplaced(service: &Name, why: &Unplaced) -> String {
    format!("its service {service} is not watched: {why}")
}

pub fn service_forgotten(service: &Name) -> String {
    format!("its service {service} was forgotten")
}

pub fn datagrams_refused(
    reason: Rejection,
    count: u64,
    source: SocketAddr,
    max_nodes: usize,
) -> String {
    let why = match reason {
        Rejection::Malformed => "not qualm datagrams, or damaged".into(),
        Rejection::OlderVersion => "an older version of the wire: upgrade that agent".into(),
        Rejection::NewerVersion => "a newer version of the wire: upgrade this monitor".into(),
        Rejection::OtherVersion => "another version of the wire: upgrade the older side".into(),
        Rejection::UnknownKind => "a kind that this release does not know".into(),
        Rejection::NoKey => "sent with no key: give the agent its --key-file".into(),
        Rejection::WrongKey => "a wrong key, or altered on the way".into(),
        Rejection::Replayed => "replayed, or from a session that is over".into(),
        Rejection::NodeLimit => format!("the limit of {max_nodes} nodes (max_nodes) is reached"),
    };
    format!("{count} refused, the last from {source}: {why}")
}
