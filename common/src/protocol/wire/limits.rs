//! The sizes that both ends agree on.

pub(super) const HEADER_BYTES: usize = 20;
pub(super) const TAG_BYTES: usize = 16;
/// This is under IPv6's smallest MTU with room for a tunnel, so that nothing fragments.
pub const MAX_DATAGRAM: usize = 1_200;
/// The largest application datagram that the relay carries: UDP's own limit.
pub const MAX_PAYLOAD: usize = 65_527;
/// The monitors that one profile may name, and so the addresses that one agent considers.
pub const MAX_MONITORS: usize = 32;
/// The latency buckets in one report.
pub const MAX_BUCKETS: usize = 96;
/// The most that fits in one body.
pub const MAX_BODY: usize = MAX_DATAGRAM - HEADER_BYTES - TAG_BYTES;
/// What an agent sends first on a lifeline: a header and a tag.
pub const LIFELINE_HELLO_BYTES: usize = HEADER_BYTES + TAG_BYTES;
/// The size of every piece of a split payload but the last.
pub const PIECE_BYTES: usize = MAX_BODY - 2;
/// So many leases fit in one datagram.
pub const MAX_LEASES: usize = 16;
