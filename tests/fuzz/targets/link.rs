//! The frames from a monitor to a hub.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    qualm_fuzz::link::merge_frames(bytes);
});
