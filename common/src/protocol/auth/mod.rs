//! Keys, and the authenticated channel that a handshake makes from them.

mod channel;
mod key;
mod text;
mod window;

pub use channel::Channel;
pub use key::{ClusterKey, NodeKey};
pub use text::{KeyError, MAX_KEY_FILE_BYTES};
pub(crate) use window::Arrival;
