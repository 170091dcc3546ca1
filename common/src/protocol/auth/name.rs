//! Hides a node's name during the handshake.
//!
//! A monitor needs the name in order to derive the node's key, so the name cannot be encrypted
//! under that key. It is encrypted under one that derives from the public half of the order key,
//! which every key file of the cluster holds and which never travels.

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305, XNonce};

use crate::model::id::Name;
use crate::protocol::wire::SealedName;

pub(crate) struct NameKey(XChaCha20Poly1305);

impl NameKey {
    /// Without keys there is no `authority`, and anyone can derive the result.
    pub fn new(authority: Option<[u8; 32]>) -> Self {
        let key = blake3::derive_key("qualm 2 names", &authority.unwrap_or_default());
        Self(XChaCha20Poly1305::new(&key.into()))
    }

    /// `nonce` must be random, and used for nothing else under this key.
    pub fn seal(&self, nonce: [u8; 16], name: &Name) -> SealedName {
        let mut bytes = name.as_bytes().to_vec();
        let result = self.0.encrypt_in_place(&widen(nonce), &[], &mut bytes);
        result.expect("a name is within the cipher's limit");
        SealedName(bytes)
    }

    pub fn open(&self, nonce: [u8; 16], sealed: &SealedName) -> Option<Name> {
        let mut bytes = sealed.0.clone();
        let result = self.0.decrypt_in_place(&widen(nonce), &[], &mut bytes);
        result.ok()?;
        str::from_utf8(&bytes).ok()?.parse().ok()
    }
}

fn widen(nonce: [u8; 16]) -> XNonce {
    let mut wide = [0; 24];
    wide[..16].copy_from_slice(&nonce);
    wide.into()
}
