//! Puts split application datagrams together again, in bounded memory.

use std::collections::VecDeque;

use crate::model::id::PeerId;
use crate::protocol::wire::{Header, Piece};
use crate::time::{Moment, Span};

/// Each partial payload takes at most 64 KiB. Past this many, the oldest is given up.
const MAX_PARTIAL: usize = 128;
const GIVE_UP_AFTER: Span = Span::from_secs(2);

struct Partial {
    /// The peer, its session, the first piece's counter and the number of pieces.
    key: (PeerId, u32, u64, u8),
    began: Moment,
    /// The replay window lets no piece through twice, so counting them is enough.
    arrived: u8,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Reassembly(VecDeque<Partial>);

impl Reassembly {
    /// The whole payload, once this piece completes it.
    pub fn add(
        &mut self,
        at: Moment,
        peer: PeerId,
        header: Header,
        piece: Piece<'_>,
    ) -> Option<Vec<u8>> {
        let first = header.counter.wrapping_sub(piece.index.into());
        let key = (peer, header.session, first, piece.count);
        let known = self.0.iter().rposition(|partial| partial.key == key);
        let index = known.unwrap_or_else(|| self.begin(at, key));
        let partial = &mut self.0[index];
        let end = piece.offset() + piece.bytes.len();
        if partial.bytes.len() < end {
            partial.bytes.resize(end, 0);
        }
        partial.bytes[piece.offset()..end].copy_from_slice(piece.bytes);
        partial.arrived += 1;
        if partial.arrived < piece.count {
            return None;
        }
        self.0.remove(index).map(|whole| whole.bytes)
    }

    fn begin(&mut self, at: Moment, key: (PeerId, u32, u64, u8)) -> usize {
        if self.0.len() == MAX_PARTIAL {
            self.0.pop_front();
        }
        self.0.push_back(Partial {
            key,
            began: at,
            arrived: 0,
            bytes: Vec::new(),
        });
        self.0.len() - 1
    }

    pub fn expire(&mut self, now: Moment) {
        self.0.retain(|p| now.since(p.began) < GIVE_UP_AFTER);
    }
}
