//! Datagrams, raw and inside an open session.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    qualm_fuzz::wire::fuzz(bytes);
});
