//! The header and the tag around a body.

use super::body::{Body, Kind};
use super::limits::{HEADER_BYTES, MAX_BODY, MAX_DATAGRAM, TAG_BYTES};
use crate::model::input::Rejection;

pub const DEFAULT_PORT: u16 = 7465;
/// A monitor answers a lifeline's hello with this.
pub const LIFELINE_ACCEPTED: u8 = b'+';
/// A monitor sends this on the lifeline of a silent agent, and an agent that runs sends it back.
pub const LIFELINE_BYTE: u8 = b'?';

const MAGIC: [u8; 2] = *b"qm";
const VERSION: u8 = 1;
/// The top bit of the kind's byte.
const WANTS_ACK: u8 = 0x80;

/// What a tag is made with.
pub type TagKey = [u8; 32];
/// Refusals are tagged with this, since the monitor may share no key with the agent.
pub const PUBLIC_KEY: TagKey = [0; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The agent's incarnation, or the monitor's id.
    pub sender: u32,
    /// The agent draws this for each handshake.
    pub session: u32,
    /// Datagrams sent in this session and direction.
    pub counter: u64,
    /// On a monitor's ack it asks for the agent's conditions, which a monitor of release 0.1.0 never does.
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

/// The tag is one number, so that comparing two takes the same time wherever they differ.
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
