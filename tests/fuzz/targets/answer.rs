//! The head of an HTTP answer, which must mean the same however it is cut into reads.

#![no_main]

use qualm_agent::web::Head;

/// Whether the check passes, or None while the head is not whole.
fn passes(mut bytes: &[u8], read_size: usize) -> Option<bool> {
    let mut head = Head::default();
    while !bytes.is_empty() {
        let read = read_size.min(bytes.len()).min(head.room().len());
        head.room()[..read].copy_from_slice(&bytes[..read]);
        bytes = &bytes[read..];
        match head.take(read) {
            Ok(false) => {}
            ended => return Some(ended.is_ok()),
        }
    }
    None
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(passes(bytes, 61), passes(bytes, usize::MAX));
});
