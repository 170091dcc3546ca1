//! Every decision that qualm makes, with time and randomness as arguments.
//!
//! The supported API is [`detector`], [`lazy`] and [`time`]. The hidden modules are shared
//! between qualm's own crates, which pin this one exactly, and may change in any release.

pub mod detector;
pub mod lazy;
pub mod time;

#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod groups;
#[doc(hidden)]
pub mod merge;
#[doc(hidden)]
pub mod model;
#[doc(hidden)]
pub mod picture;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod secrets;
#[doc(hidden)]
pub mod text;

mod mesh;
mod prefetch;

/// Property tests draw the same cases on every run, so a failure always reproduces.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(7465),
        failure_persistence: None,
        ..Default::default()
    }
}
