//! Carries a message of any size within the server's payload limit.

use anyhow::{Context, Result, ensure};
use async_nats::{Client, HeaderMap, Message};
use bytes::Bytes;

/// `2/5` is the second of five. A message that fits has none.
const HEADER: &str = "Qualm-Part";
/// The limit counts headers too.
const HEADER_BYTES: usize = 64;

fn room(client: &Client) -> usize {
    let limit = client.server_info().max_payload;
    limit.saturating_sub(HEADER_BYTES).max(1)
}

pub async fn send(client: &Client, subject: &str, message: Bytes) -> Result<()> {
    let room = room(client);
    let count = message.len().div_ceil(room);
    if count <= 1 {
        return Ok(client.publish(subject.to_owned(), message).await?);
    }
    for (number, part) in (1..).zip(message.chunks(room)) {
        let mut headers = HeaderMap::new();
        headers.insert(HEADER, format!("{number}/{count}"));
        let part = message.slice_ref(part);
        (client.publish_with_headers(subject.to_owned(), headers, part)).await?;
    }
    Ok(())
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
    fn nonsense_and_endless_messages_are_refused() {
        assert!(joined(&["one"]).is_err());
        assert!(joined(&["1/9", "2/9", "3/9", "4/9"]).is_err());
    }
}
