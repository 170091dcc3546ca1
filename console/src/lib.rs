//! The `qualm` program. It offers no Rust API: embed `qualm-agent` or `qualm-common` instead.
//!
//! Each module here is a wing. `docs/architecture.md` says which wing may import which.

mod analysis;
mod base;
mod cli;
mod config;
#[doc(hidden)]
pub mod internals;
mod recording;
mod run;
mod serve;
mod ui;

#[doc(hidden)]
pub use cli::main;

// Unit tests also drive the bodies of the fuzz targets, which name this crate from outside.
#[cfg(test)]
extern crate self as qualm;
#[cfg(test)]
#[path = "../../tests/fuzz/harness/mod.rs"]
mod fuzz;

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
