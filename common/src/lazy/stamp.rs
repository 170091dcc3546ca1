//! The paper's four bytes, and how their wrapped fields are read back in full.

use std::cmp::Ordering;

use crate::time::Moment;

const ID_BITS: u32 = 10;
const TIME_BITS: u32 = 22;

/// A 10-bit message id above 22 bits of monotonic milliseconds, big-endian. Both wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u32);

impl Stamp {
    /// Its size in bytes.
    pub const SIZE: usize = 4;

    pub(crate) fn new(counter: u64, sent: Moment) -> Self {
        let id = counter % (1 << ID_BITS);
        Self(((id << TIME_BITS) | (millis(sent) % (1 << TIME_BITS))) as u32)
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        self.0.to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; Self::SIZE]) -> Self {
        Self(u32::from_be_bytes(bytes))
    }

    /// The stamp at the start of a message, and the rest of it. None if it is too short.
    pub fn split(message: &[u8]) -> Option<(Self, &[u8])> {
        let (stamp, rest) = message.split_first_chunk()?;
        Some((Self::from_bytes(*stamp), rest))
    }

    fn id(self) -> u64 {
        u64::from(self.0 >> TIME_BITS)
    }

    fn millis(self) -> u64 {
        u64::from(self.0 % (1 << TIME_BITS))
    }
}

fn millis(moment: Moment) -> u64 {
    moment.as_micros() / 1_000
}

/// The shortest way from `from` to a number whose low `bits` are `wrapped`.
fn nearest_step(from: u64, wrapped: u64, bits: u32) -> i64 {
    let unused = u64::BITS - bits;
    (wrapped.wrapping_sub(from) << unused) as i64 >> unused
}

/// One sign of life, with nothing wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamPosition {
    pub counter: u64,
    /// This is on the sender's clock.
    pub sent: Moment,
    /// This is on the receiver's clock.
    pub received: Moment,
}

impl StreamPosition {
    /// Places a stamp with nothing before it. It starts one wrap in, to leave room for older ones.
    pub fn first(stamp: Stamp, received: Moment) -> Self {
        Self {
            counter: stamp.id() + (1 << ID_BITS),
            sent: Moment::from_micros((stamp.millis() + (1 << TIME_BITS)) * 1_000),
            received,
        }
    }

    /// Where a stamp lies, if this is the newest position so far.
    ///
    /// The receiver's clock says how often the time has wrapped, so a long silence stays long.
    /// The time then says which way the id went, so an overtaken message is not 1,023 losses.
    pub fn locate(self, stamp: Stamp, received: Moment) -> Self {
        let expected = millis(self.sent + received.since(self.received));
        let step = nearest_step(expected, stamp.millis(), TIME_BITS);
        let sent_ms = expected.saturating_add_signed(step);
        let step = nearest_step(self.counter, stamp.id(), ID_BITS);
        let step = match sent_ms.cmp(&millis(self.sent)) {
            Ordering::Greater if step <= 0 => step + (1 << ID_BITS),
            Ordering::Less if step >= 0 => step - (1 << ID_BITS),
            _ => step,
        };
        let sent = Moment::from_micros(sent_ms.saturating_mul(1_000));
        Self {
            counter: self.counter.saturating_add_signed(step),
            // This position may be exact, while the stamp was rounded down.
            sent: if step > 0 { sent.max(self.sent) } else { sent },
            received,
        }
    }
}
