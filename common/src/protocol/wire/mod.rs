//! Datagrams between agents and monitors: a fixed header, a body and a tag. See `docs/wire.md`.

mod body;
#[cfg(test)]
mod golden;

pub use body::{Ack, Body, Join, Kind, Knock, Piece, Refusal, Ticket};

use crate::model::input::Rejection;

pub const DEFAULT_PORT: u16 = 7465;
/// Under IPv6's smallest MTU with room for a tunnel, so that nothing fragments.
pub const MAX_DATAGRAM: usize = 1_200;
/// The largest application datagram that the relay carries: UDP's own limit.
pub const MAX_PAYLOAD: usize = 65_527;
/// The monitors that one profile may name, and so the addresses that one agent considers.
pub const MAX_MONITORS: usize = 32;
/// The latency buckets in one report.
pub const MAX_BUCKETS: usize = 96;
/// The most that fits in one body.
pub const MAX_BODY: usize = MAX_DATAGRAM - HEADER_BYTES - TAG_BYTES;
/// The size of every piece of a split payload but the last.
pub const PIECE_BYTES: usize = MAX_BODY - 2;

const MAGIC: [u8; 2] = *b"qm";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 20;
const TAG_BYTES: usize = 16;
/// The top bit of the kind's byte.
const WANTS_ACK: u8 = 0x80;

/// What a tag is made with.
pub type TagKey = [u8; 32];
/// Tags refusals, which the monitor sends just when it shares no key with the agent.
pub const PUBLIC_KEY: TagKey = [0; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The agent's incarnation, or the monitor's id.
    pub sender: u32,
    /// Drawn by the agent for each handshake.
    pub session: u32,
    /// Datagrams sent in this session and direction.
    pub counter: u64,
    pub wants_ack: bool,
}

/// A datagram ready to send.
#[derive(Clone, Debug)]
pub struct Datagram {
    bytes: [u8; MAX_DATAGRAM],
    length: usize,
}

impl Datagram {
    pub fn seal(header: Header, body: &Body<'_>, key: &TagKey) -> Self {
        let mut bytes = [0; MAX_DATAGRAM];
        bytes[..2].copy_from_slice(&MAGIC);
        bytes[2] = VERSION;
        bytes[3] = body.kind() as u8 | if header.wants_ack { WANTS_ACK } else { 0 };
        bytes[4..8].copy_from_slice(&header.sender.to_be_bytes());
        bytes[8..12].copy_from_slice(&header.session.to_be_bytes());
        bytes[12..HEADER_BYTES].copy_from_slice(&header.counter.to_be_bytes());
        let written = body.write(&mut bytes[HEADER_BYTES..][..MAX_BODY]);
        let end = HEADER_BYTES + written.expect("the limits keep every body within a datagram");
        let tag = tag(key, &bytes[..end]);
        bytes[end..][..TAG_BYTES].copy_from_slice(&tag.to_be_bytes());
        Self {
            bytes,
            length: end + TAG_BYTES,
        }
    }
}

impl std::ops::Deref for Datagram {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// As one number, so that comparing two takes the same time wherever they differ.
pub(crate) fn tag(key: &TagKey, bytes: &[u8]) -> u128 {
    let hash = blake3::keyed_hash(key, bytes);
    u128::from_be_bytes(field(hash.as_bytes(), 0))
}

fn field<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[start + i])
}

/// A received datagram whose header makes sense. Nothing in it is trusted yet.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub header: Header,
    pub kind: Kind,
    tagged: &'a [u8],
    tag: u128,
}

impl<'a> Frame<'a> {
    pub fn read(datagram: &'a [u8]) -> Result<Self, Rejection> {
        match datagram.strip_prefix(&MAGIC) {
            Some([VERSION, ..]) => {}
            Some([_, ..]) => return Err(Rejection::OtherVersion),
            _ => return Err(Rejection::Malformed),
        }
        if !(HEADER_BYTES + TAG_BYTES..=MAX_DATAGRAM).contains(&datagram.len()) {
            return Err(Rejection::Malformed);
        }
        let (tagged, tag) = datagram.split_at(datagram.len() - TAG_BYTES);
        Ok(Self {
            header: Header {
                sender: u32::from_be_bytes(field(tagged, 4)),
                session: u32::from_be_bytes(field(tagged, 8)),
                counter: u64::from_be_bytes(field(tagged, 12)),
                wants_ack: tagged[3] & WANTS_ACK != 0,
            },
            kind: Kind::from_number(tagged[3] & !WANTS_ACK).ok_or(Rejection::UnknownKind)?,
            tagged,
            tag: u128::from_be_bytes(field(tag, 0)),
        })
    }

    pub fn is_tagged_by(&self, key: &TagKey) -> bool {
        tag(key, self.tagged) == self.tag
    }

    /// Refuses trailing bytes, and any value past its limit.
    pub fn body(&self) -> Result<Body<'a>, Rejection> {
        Body::read(self.kind, &self.tagged[HEADER_BYTES..]).ok_or(Rejection::Malformed)
    }

    pub fn size(&self) -> usize {
        self.tagged.len() + TAG_BYTES
    }
}
