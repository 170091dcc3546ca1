//! Conditions, lifelines, leases, and the probes and answers between agents.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    qualm_fuzz::wire::fuzz_mesh(bytes);
});
