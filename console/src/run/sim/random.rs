//! Every source of chance has a generator of its own, drawn from the seed and the node's name. So
//! adding a node or a fault to a scenario leaves the other nodes' luck as it was.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// Its output is fixed for good, unlike that of `rand`'s standard generators.
pub type SeededRng = ChaCha8Rng;

pub fn seeded_rng(seed: u64, node: &str, purpose: &str) -> SeededRng {
    let key = blake3::hash(format!("{seed}\n{node}\n{purpose}").as_bytes());
    SeededRng::from_seed(key.into())
}

/// The first monitor's purposes have no number, so that adding monitors leaves its luck as it was.
pub fn numbered(purpose: &str, monitor: usize) -> String {
    match monitor {
        0 => purpose.to_owned(),
        _ => format!("{purpose} {monitor}"),
    }
}
