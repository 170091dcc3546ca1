//! Carries a message of any size within the server's payload limit.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use async_nats::{Client, HeaderMap, Message};
use bytes::Bytes;

use crate::serve::link::MAX_FRAME_BYTES;

/// `2/5` is the second of five. A message that fits has none.
const HEADER: &str = "Qualm-Part";
/// The limit counts headers too.
const HEADER_BYTES: usize = 64;

/// A part is no larger than this, and an echo follows about as many bytes, so that even a slow
/// connection is seen to make progress.
const PART_BYTES: usize = 4 << 10;

/// A client with the subject on which it hears itself.
#[derive(Clone)]
pub struct Connection {
    pub client: Client,
    echo: Arc<str>,
    bytes_since_echo: Arc<AtomicUsize>,
}

impl Connection {
    pub fn new(client: Client, echo: &str) -> Self {
        Self {
            client,
            echo: echo.into(),
            bytes_since_echo: Arc::default(),
        }
    }

    pub async fn echo(&self) -> Result<()> {
        self.bytes_since_echo.store(0, Relaxed);
        Ok(self
            .client
            .publish(self.echo.to_string(), Bytes::new())
            .await?)
    }

    /// Echoes go between the parts, since one that queued behind them all would come too late.
    pub async fn send(&self, subject: &str, message: Bytes) -> Result<()> {
        let limit = self.client.server_info().max_payload;
        let room = limit.saturating_sub(HEADER_BYTES).clamp(1, PART_BYTES);
        let count = message.len().div_ceil(room);
        for (number, part) in (1..).zip(message.chunks(room)) {
            let (subject, payload) = (subject.to_owned(), message.slice_ref(part));
            if count == 1 {
                self.client.publish(subject, payload).await?;
            } else {
                let mut headers = HeaderMap::new();
                headers.insert(HEADER, format!("{number}/{count}"));
                self.client
                    .publish_with_headers(subject, headers, payload)
                    .await?;
            }
            if self.bytes_since_echo.fetch_add(part.len(), Relaxed) + part.len() >= PART_BYTES {
                self.echo().await?;
            }
        }
        Ok(())
    }
}

/// Compresses a frame that would take several parts, so that it holds up the keep-alives for less long.
pub fn pack_frame(frame: Bytes) -> Result<Bytes> {
    if frame.len() <= PART_BYTES {
        return Ok(frame);
    }
    Ok(zstd::bulk::compress(&frame, 1)?.into())
}

pub fn unpack_frame(message: Bytes) -> Result<Bytes> {
    if !message.starts_with(&zstd::zstd_safe::MAGICNUMBER.to_le_bytes()) {
        return Ok(message);
    }
    let frame = zstd::bulk::decompress(&message, MAX_FRAME_BYTES);
    Ok(frame
        .context("a frame is malformed, or over the limit of 8 MiB")?
        .into())
}

/// Puts together the parts that come on one subject.
pub struct Reassembler {
    max_bytes: usize,
    bytes: Vec<u8>,
    /// The latest part, while more are due.
    last: Option<(usize, usize)>,
}

impl Reassembler {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            max_bytes,
            bytes: Vec::new(),
            last: None,
        }
    }

    /// Gives None until a message is whole. One that has lost a part is dropped.
    pub fn add(&mut self, message: Message) -> Result<Option<Bytes>> {
        let header = message.headers.as_ref().and_then(|all| all.get(HEADER));
        match header {
            Some(header) => self.add_part(header.as_str(), &message.payload),
            None => Ok(Some(message.payload)),
        }
    }

    fn add_part(&mut self, header: &str, part: &[u8]) -> Result<Option<Bytes>> {
        let numbers = header.split_once('/');
        let numbers = numbers.and_then(|(a, b)| Some((a.parse().ok()?, b.parse().ok()?)));
        let (number, count): (usize, usize) = numbers.context("a part is misnumbered")?;
        let (last, mut bytes) = (self.last.take(), std::mem::take(&mut self.bytes));
        if number == 1 {
            bytes.clear();
        } else if last != Some((number.wrapping_sub(1), count)) {
            return Ok(None);
        }
        let fits = bytes.len() + part.len() <= self.max_bytes;
        let limit = self.max_bytes >> 20;
        ensure!(fits, "a message is over the limit of {limit} MiB");
        bytes.extend_from_slice(part);
        if number == count {
            return Ok(Some(bytes.into()));
        }
        (self.last, self.bytes) = (Some((number, count)), bytes);
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(headers: &[&str]) -> Result<Vec<Bytes>> {
        let mut reassembler = Reassembler::new(3);
        let add = |header: &&str| {
            reassembler
                .add_part(header, &header.as_bytes()[..1])
                .transpose()
        };
        headers.iter().filter_map(add).collect()
    }

    #[test]
    fn only_whole_messages_come_out() {
        assert_eq!(joined(&["1/3", "2/3", "3/3"]).unwrap(), ["123"]);
        let with_losses = ["2/2", "1/3", "3/3", "1/3", "2/2", "1/3", "1/2", "2/2"];
        assert_eq!(joined(&with_losses).unwrap(), ["12"]);
    }

    #[test]
    fn a_packed_frame_comes_out_whole_unless_it_is_over_the_limit() {
        for length in [10, 64 << 10, MAX_FRAME_BYTES + 1] {
            let frame = Bytes::from("{".repeat(length));
            let packed = pack_frame(frame.clone()).unwrap();
            assert!(packed.len() <= PART_BYTES);
            let expected = (length <= MAX_FRAME_BYTES).then_some(frame);
            assert_eq!(unpack_frame(packed).ok(), expected);
        }
    }

    #[test]
    fn nonsense_and_endless_messages_are_refused() {
        assert!(joined(&["one"]).is_err());
        assert!(joined(&["1/9", "2/9", "3/9", "4/9"]).is_err());
    }
}
