//! The cluster key, and what is derived from it.

use std::fmt;

use ed25519_compact::{KeyPair, PublicKey, Seed, Signature};

use crate::model::id::{Incarnation, Name};
use crate::model::mesh::HostId;
use crate::protocol::wire::{TagKey, Ticket};

/// Only monitors hold this key. Every node's key derives from it, and it signs fault orders.
#[derive(Clone)]
pub struct ClusterKey {
    pub(super) secret: [u8; 32],
    nodes: [u8; 32],
    orders: KeyPair,
}

impl ClusterKey {
    /// `secret` must come from the system's random source.
    pub fn from_bytes(secret: [u8; 32]) -> Self {
        let seed = blake3::derive_key("qualm 1 fault orders", &secret);
        Self {
            secret,
            nodes: blake3::derive_key("qualm 1 node keys", &secret),
            orders: KeyPair::from_seed(Seed::new(seed)),
        }
    }

    pub fn node_key(&self, name: &Name) -> NodeKey {
        NodeKey {
            secret: blake3::keyed_hash(&self.nodes, name.as_bytes()).into(),
            authority: Some(*self.orders.pk),
        }
    }

    /// Gives the public half of the key that signs orders.
    pub(crate) fn authority(&self) -> [u8; 32] {
        *self.orders.pk
    }

    pub(crate) fn sign(&self, digest: &[u8; 32]) -> [u8; 64] {
        *self.orders.sk.sign(digest, None)
    }
}

/// One agent's key. It authenticates that node alone, and can check a fault order but not sign one.
#[derive(Clone, PartialEq, Eq)]
pub struct NodeKey {
    pub(super) secret: [u8; 32],
    /// The public half of the key that signs orders.
    pub(super) authority: Option<[u8; 32]>,
}

impl NodeKey {
    /// Stands in where there are no keys, so that both modes run the same code. Everyone knows it.
    pub(crate) const NONE: Self = Self {
        secret: [0; 32],
        authority: None,
    };

    pub(crate) fn authority(&self) -> Option<[u8; 32]> {
        self.authority
    }

    pub(crate) fn knock_key(&self) -> TagKey {
        blake3::keyed_hash(&self.secret, b"knock").into()
    }

    /// Both sides' randomness goes in, so nothing recorded earlier is valid in the new session.
    pub(crate) fn session_key(&self, ticket: &Ticket) -> TagKey {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        hasher.update(b"session");
        hasher.update(&ticket.nonce).update(&ticket.cookie);
        hasher.finalize().into()
    }

    /// Gives the key with which one other host may probe this node. A monitor derives it for that
    /// host, and this node derives it from the probe, so it can answer even while it is cut off.
    #[doc(hidden)]
    pub fn pair_key(
        &self,
        own: Incarnation,
        period: u32,
        (prober, of_prober): (HostId, Incarnation),
    ) -> TagKey {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        hasher
            .update(b"pair")
            .update(&prober.number().to_be_bytes());
        for number in [of_prober.0, own.0, period] {
            hasher.update(&number.to_be_bytes());
        }
        hasher.finalize().into()
    }
}

pub(super) fn is_signed_by(authority: [u8; 32], digest: &[u8; 32], signature: &[u8]) -> bool {
    Signature::from_slice(signature)
        .and_then(|signature| PublicKey::new(authority).verify(digest, &signature))
        .is_ok()
}

impl PartialEq for ClusterKey {
    fn eq(&self, other: &Self) -> bool {
        self.authority() == other.authority()
    }
}

impl Eq for ClusterKey {}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClusterKey(..)")
    }
}

impl fmt::Debug for NodeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("NodeKey(..)")
    }
}
