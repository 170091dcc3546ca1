//! The output of `ping`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    qualm_fuzz::trace::fuzz(&[b"PING host (127.0.0.1): 56 data bytes\n", bytes].concat());
});
