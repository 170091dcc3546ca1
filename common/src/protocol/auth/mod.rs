//! Keys, and the authenticated channel that a handshake makes from them.

mod channel;
mod key;
mod name;
mod text;
mod window;

pub use channel::Channel;
pub use key::{ClusterKey, NodeKey};
pub(crate) use name::NameKey;
pub use text::{KeyError, MAX_KEY_FILE_BYTES};
pub(crate) use window::Arrival;
