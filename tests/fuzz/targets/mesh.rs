//! Conditions, lifelines, leases, and the probes and answers between agents.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| qualm::harness::wire::fuzz_mesh(bytes));
