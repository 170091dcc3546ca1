//! The limits that HTTP and NATS both keep.

use std::io::Read;
use std::time::Duration;

use anyhow::{Result, ensure};

/// A frame is small enough that a hub decodes it without keeping its other links waiting.
pub const FRAME_BYTES: usize = 64 << 10;
pub const MAX_REQUEST_BYTES: usize = 16 << 10;
/// An answer has room for the full status of the largest fleet.
pub const MAX_ANSWER_BYTES: usize = 256 << 20;
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);

pub fn read_answer(from: impl Read) -> Result<Vec<u8>> {
    let mut answer = Vec::new();
    (from.take(MAX_ANSWER_BYTES as u64 + 1)).read_to_end(&mut answer)?;
    let fits = answer.len() <= MAX_ANSWER_BYTES;
    ensure!(fits, "the answer is over the limit of 256 MiB");
    Ok(answer)
}
