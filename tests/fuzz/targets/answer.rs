//! The head of an HTTP answer, which must mean the same however it is cut into reads.

#![no_main]

use qualm_agent::web::Head;

/// The mended head and all that follows it, or None while the head is not whole.
fn mended(bytes: &[u8], read_size: usize) -> Result<Option<Vec<u8>>, ()> {
    let mut head = Head::default();
    let mut reads = bytes.chunks(read_size);
    while let Some(read) = reads.next() {
        if let Some(mut start) = head.take(read).map_err(drop)? {
            start.extend(reads.flatten());
            return Ok(Some(start));
        }
    }
    Ok(None)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(mended(bytes, 61), mended(bytes, usize::MAX));
});
