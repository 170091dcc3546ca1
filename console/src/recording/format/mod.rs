//! The bytes of the log, as `docs/log-format.md` gives them. A golden file pins them.

mod block;
mod column;
mod frame;
mod note;
#[cfg(test)]
mod tests;

pub use block::{Encoder, decode};
pub use frame::{FILE_HEADER, Frame, MAGIC, VERSION};

/// Bounds what a reader allocates for one block, packed or not.
const MAX_BLOCK_BYTES: usize = 128 << 20;
const MAX_BLOCK_RECORDS: usize = 1 << 19;
/// The decoder indexes by peer number, so a wild one must not reach it.
const MAX_PEERS: u32 = 1 << 20;
