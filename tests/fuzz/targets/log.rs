//! The session log, whole and as the contents of one block.

#![no_main]

use qualm_fuzz::recording::{read_block, read_log};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // A refusal is fine, and a panic is not.
    let _ = (read_log(bytes), read_block(bytes));
});
