//! Proves the operator's right without showing the token, since others on the bus can listen.
//!
//! The monitor hands out a challenge that is good for one command. The sender answers with a hash
//! of that challenge, the monitor's name and the command, keyed by its token.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use blake3::Hash;
use qualm_common::model::id::Name;
use qualm_common::time::{Moment, Span};
use serde::{Deserialize, Serialize};

const LIFETIME: Span = Span::from_secs(10);
const MAX_OPEN: usize = 1_024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signed {
    challenge: u64,
    /// The query is JSON text, so that both ends hash the same bytes.
    query: String,
    tag: String,
}

impl Signed {
    pub fn new(token: &str, monitor: &str, challenge: u64, query: String) -> Self {
        let tag = tag(&blake3::hash(token.as_bytes()), monitor, challenge, &query);
        Self {
            challenge,
            query,
            tag: tag.to_string(),
        }
    }
}

fn tag(token_hash: &Hash, monitor: &str, challenge: u64, query: &str) -> Hash {
    let key = blake3::derive_key("qualm bus command 1", token_hash.as_bytes());
    blake3::keyed_hash(&key, format!("{monitor}\n{challenge}\n{query}").as_bytes())
}

/// The challenges that have been handed out and not yet used.
#[derive(Default)]
pub struct Challenges(VecDeque<(u64, Moment)>);

impl Challenges {
    /// `challenge` must be random.
    pub fn open(&mut self, now: Moment, challenge: u64) {
        if self.0.len() == MAX_OPEN {
            self.0.pop_front();
        }
        self.0.push_back((challenge, now + LIFETIME));
    }

    /// Gives the query, and the name of the token's holder.
    pub fn redeem(
        &mut self,
        now: Moment,
        monitor: &str,
        signed: Signed,
        operators: Vec<(Hash, Option<Name>)>,
    ) -> Result<(String, Option<Name>)> {
        let Signed {
            challenge, query, ..
        } = signed;
        let shown = Hash::from_hex(&signed.tag).ok();
        // Hashes compare in constant time.
        let signer = (operators.into_iter())
            .find(|(token, _)| Some(tag(token, monitor, challenge, &query)) == shown);
        let (_, holder) = signer.context("this needs an operator's token (see --token-file)")?;
        let index = self.0.iter().position(|&(open, _)| open == challenge);
        let open = index.and_then(|index| self.0.remove(index));
        ensure!(
            open.is_some_and(|(_, expiry)| now < expiry),
            "the command is a repeat, or came too late"
        );
        Ok((query, holder))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(challenges: &mut Challenges, seconds: u64, signed: &Signed) -> bool {
        let operators = vec![(blake3::hash(b"operator"), None)];
        let now = Moment::ZERO + Span::from_secs(seconds);
        (challenges.redeem(now, "m-1", signed.clone(), operators)).is_ok()
    }

    #[test]
    fn only_an_operator_passes_and_only_once() {
        let sign = |token, monitor, challenge| Signed::new(token, monitor, challenge, "q".into());
        let genuine = sign("operator", "m-1", 7);
        let altered = Signed {
            query: "r".into(),
            ..genuine.clone()
        };
        let mut challenges = Challenges::default();
        challenges.open(Moment::ZERO, 7);
        for refused in [
            sign("viewer", "m-1", 7),
            sign("operator", "m-2", 7),
            sign("operator", "m-1", 8),
            altered,
        ] {
            assert!(!passes(&mut challenges, 0, &refused), "{refused:?}");
        }
        assert!(passes(&mut challenges, 9, &genuine));
        assert!(!passes(&mut challenges, 9, &genuine));
        challenges.open(Moment::ZERO, 7);
        assert!(!passes(&mut challenges, 10, &genuine));
    }
}
