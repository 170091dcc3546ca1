//! Datagrams between agents and monitors: a fixed header, a body and a tag.
//! See `docs/development/wire.md`.

mod body;
mod datagram;
#[cfg(test)]
mod golden;
mod limits;
mod update;

pub use body::{
    Ack, Body, Introduction, Join, Kind, Knock, Piece, Receipt, Refusal, SealedName, Ticket,
};
pub(crate) use datagram::tag;
pub use datagram::{
    DEFAULT_PORT, Datagram, Frame, Header, LIFELINE_ACCEPTED, LIFELINE_BYTE, Opened, PUBLIC_KEY,
    TagKey, VERSION,
};
pub use limits::*;
pub use update::Update;
