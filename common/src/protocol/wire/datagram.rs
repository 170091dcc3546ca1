//! The header and the tag around a body, and the encryption of bodies that hold more than timing.

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, Nonce};

use super::body::{Body, Introduction, Kind, Refusal};
use super::limits::{HEADER_BYTES, MAX_BODY, MAX_DATAGRAM, TAG_BYTES};
use crate::model::input::Rejection;

pub const DEFAULT_PORT: u16 = 7465;
/// A monitor answers a lifeline's hello with this.
pub const LIFELINE_ACCEPTED: u8 = b'+';
/// A monitor sends this on the lifeline of a silent agent, and an agent that runs sends it back.
pub const LIFELINE_BYTE: u8 = b'?';

const MAGIC: [u8; 2] = *b"qm";
/// Any change to a body raises this. The header, the knock and the refusal never change, so that
/// two versions can tell each other what to upgrade.
pub const VERSION: u8 = 2;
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
    pub wants_ack: bool,
}

/// A datagram ready to send.
#[derive(Clone, Debug)]
pub struct Datagram {
    bytes: [u8; MAX_DATAGRAM],
    length: usize,
}

impl Datagram {
    /// The counter is part of the nonce, so only a session's channel may seal an encrypted kind.
    pub fn seal(header: Header, body: &Body<'_>, key: &TagKey) -> Self {
        Self::seal_as(VERSION, header, body, key)
    }

    /// A refusal has the header and the version of the datagram that it answers.
    pub fn refusal(refused: &Frame<'_>, refusal: Refusal) -> Self {
        let body = Body::Refusal(refusal);
        Self::seal_as(refused.version(), refused.header, &body, &PUBLIC_KEY)
    }

    pub(crate) fn seal_as(version: u8, header: Header, body: &Body<'_>, key: &TagKey) -> Self {
        let kind = body.kind();
        let mut bytes = [0; MAX_DATAGRAM];
        bytes[..2].copy_from_slice(&MAGIC);
        bytes[2] = version;
        bytes[3] = kind as u8 | if header.wants_ack { WANTS_ACK } else { 0 };
        bytes[4..8].copy_from_slice(&header.sender.to_be_bytes());
        bytes[8..12].copy_from_slice(&header.session.to_be_bytes());
        bytes[12..HEADER_BYTES].copy_from_slice(&header.counter.to_be_bytes());
        let written = body.write(&mut bytes[HEADER_BYTES..][..MAX_BODY]);
        let end = HEADER_BYTES + written.expect("the limits keep every body within a datagram");
        let tag = if kind.is_encrypted() {
            encrypt(key, kind, header.counter, &mut bytes[..end])
        } else {
            tag(key, &bytes[..end]).to_be_bytes()
        };
        bytes[end..][..TAG_BYTES].copy_from_slice(&tag);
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

/// The cipher's key is no datagram's tag, since all that is tagged begins with [`MAGIC`].
fn cipher(key: &TagKey) -> ChaCha20Poly1305 {
    let key: [u8; 32] = blake3::keyed_hash(key, b"cipher").into();
    ChaCha20Poly1305::new(&key.into())
}

/// Each end of a session uses a counter once, and no kind is sent by both ends.
fn nonce(kind: Kind, counter: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[0] = kind as u8;
    nonce[4..].copy_from_slice(&counter.to_be_bytes());
    nonce.into()
}

/// How much of an encrypted datagram is only authenticated, since it says which key opens the rest.
fn clear_length(kind: Kind, untagged: &[u8]) -> Option<usize> {
    if kind == Kind::Join {
        let (_, rest) = Introduction::split(&untagged[HEADER_BYTES..])?;
        Some(untagged.len() - rest.len())
    } else {
        Some(HEADER_BYTES)
    }
}

fn encrypt(key: &TagKey, kind: Kind, counter: u64, untagged: &mut [u8]) -> [u8; TAG_BYTES] {
    let length = clear_length(kind, untagged).expect("a join begins with its introduction");
    let (clear, secret) = untagged.split_at_mut(length);
    let tag = cipher(key).encrypt_inout_detached(&nonce(kind, counter), clear, secret.into());
    tag.expect("a datagram is within the cipher's limit").into()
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
            Some([VERSION, ..]) => Self::read_header(datagram).ok_or(Rejection::Malformed),
            Some([..VERSION, ..]) => Err(Rejection::OlderVersion),
            Some([_, ..]) => Err(Rejection::NewerVersion),
            _ => Err(Rejection::Malformed),
        }
    }

    /// Of another version's datagram, only the header and the body of a knock can be understood.
    pub fn read_any_version(datagram: &'a [u8]) -> Option<Self> {
        Self::read_header(datagram).filter(|_| datagram.starts_with(&MAGIC))
    }

    #[inline]
    fn read_header(datagram: &'a [u8]) -> Option<Self> {
        if !(HEADER_BYTES + TAG_BYTES..=MAX_DATAGRAM).contains(&datagram.len()) {
            return None;
        }
        let (tagged, tag) = datagram.split_at(datagram.len() - TAG_BYTES);
        Some(Self {
            header: Header {
                sender: u32::from_be_bytes(field(tagged, 4)),
                session: u32::from_be_bytes(field(tagged, 8)),
                counter: u64::from_be_bytes(field(tagged, 12)),
                wants_ack: tagged[3] & WANTS_ACK != 0,
            },
            kind: Kind::from_number(tagged[3] & !WANTS_ACK)?,
            tagged,
            tag: u128::from_be_bytes(field(tag, 0)),
        })
    }

    pub fn version(&self) -> u8 {
        self.tagged[2]
    }

    pub fn is_tagged_by(&self, key: &TagKey) -> bool {
        self.open(key, &mut Vec::new()).is_some()
    }

    /// Checks the tag, and decrypts the body into `room` if its kind is encrypted.
    #[inline]
    pub fn open<'b>(&self, key: &TagKey, room: &'b mut Vec<u8>) -> Option<Opened<'b>>
    where
        'a: 'b,
    {
        let untagged = if self.kind.is_encrypted() {
            self.decrypt(key, room)?
        } else if tag(key, self.tagged) == self.tag {
            self.tagged
        } else {
            return None;
        };
        Some(Opened {
            kind: self.kind,
            bytes: &untagged[HEADER_BYTES..],
        })
    }

    fn decrypt<'b>(&self, key: &TagKey, room: &'b mut Vec<u8>) -> Option<&'b [u8]> {
        self.tagged.clone_into(room);
        let (clear, secret) = room.split_at_mut(clear_length(self.kind, self.tagged)?);
        let nonce = nonce(self.kind, self.header.counter);
        let tag = self.tag.to_be_bytes().into();
        let result = cipher(key).decrypt_inout_detached(&nonce, clear, secret.into(), &tag);
        result.ok().map(|()| room.as_slice())
    }

    /// Reads a body that is not encrypted, before its tag is checked.
    pub fn body(&self) -> Result<Body<'a>, Rejection> {
        if self.kind.is_encrypted() {
            return Err(Rejection::Malformed);
        }
        Body::read(self.kind, &self.tagged[HEADER_BYTES..]).ok_or(Rejection::Malformed)
    }

    /// Reads the part of a join that is not encrypted.
    pub fn introduction(&self) -> Option<Introduction> {
        let (introduction, _) = Introduction::split(&self.tagged[HEADER_BYTES..])?;
        (self.kind == Kind::Join).then_some(introduction)
    }

    pub fn size(&self) -> usize {
        self.tagged.len() + TAG_BYTES
    }
}

/// The body of a datagram whose tag is right.
#[derive(Clone, Copy)]
pub struct Opened<'a> {
    kind: Kind,
    bytes: &'a [u8],
}

impl<'a> Opened<'a> {
    pub fn body(self) -> Result<Body<'a>, Rejection> {
        Body::read(self.kind, self.bytes).ok_or(Rejection::Malformed)
    }
}
