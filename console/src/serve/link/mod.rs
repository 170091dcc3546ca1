//! What passes between a monitor and a hub, whatever carries it.
//!
//! A [`Publisher`] turns a journal into frames, and an [`Intake`] turns frames back into news for
//! the merge. Frames may be lost or repeated on the way: the intake notices, and asks again.

mod account;
mod frame;
mod framer;
mod intake;
mod position;
mod publisher;
mod query;
mod sink;
#[cfg(test)]
mod tests;
mod transfer;

pub use account::AccountRequest;
pub use frame::MAX_FRAME_BYTES;
pub use framer::{Framer, Pulse, may_alter_about};
pub use intake::{Intake, Resend};
pub use position::Position;
pub use publisher::Publisher;
pub use query::{
    Query, Remote, answer, ask, carry_out, decode, recent_events_of, scope_naming, status_for,
    status_of,
};
pub use sink::{Sink, SourceInput};
pub use transfer::open_recording;
