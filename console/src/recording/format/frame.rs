//! The file's header, and the checksummed frame around each block.

use bytes::Buf;
use qualm_common::model::event::WallTime;
use qualm_common::time::Moment;

/// This bounds what a reader allocates for one block, packed or not.
pub const MAX_BLOCK_BYTES: usize = 128 << 20;

/// The high bit and the line end show at once if a transfer took the file for text.
pub const MAGIC: &[u8] = b"\x89QUALM\r\n";
pub const VERSION: u16 = 1;
pub const FILE_HEADER: &[u8; 10] = b"\x89QUALM\r\n\x01\x00";

const CHECKPOINT: u8 = 1;
const STORY: u8 = 2;
const CONTINUED: u8 = 4;
const AFTER_LOSS: u8 = 8;
const HISTORY: u8 = 16;
const UPTIME: u8 = 32;
/// This is about 140 years.
const LATEST: Moment = Moment::from_micros(1 << 52);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Frame {
    /// This is the same in all blocks of one run of the monitor.
    pub run: u32,
    /// Counts the run's blocks, those that could not be written too.
    pub number: u32,
    pub first: Moment,
    pub last: Moment,
    /// The wall clock, carried back to the run's moment zero.
    pub epoch: WallTime,
    pub opens_with_checkpoint: bool,
    pub has_conclusions: bool,
    /// More of the run was to come, so a run that ends here has lost its end.
    pub is_continued: bool,
    /// What came before is lost, and not merely rotated away.
    pub follows_loss: bool,
    /// A hub wrote it, so it holds no inputs.
    pub is_history: bool,
    /// Only a history's blocks tell this, so that `uptime` can skip the others.
    pub bears_on_uptime: bool,
    pub length: u32,
    pub checksum: u32,
}

impl Frame {
    /// A reader searches for this to find the next block after damage.
    pub const MARKER: &[u8] = b"\xb1QLB";
    pub const SIZE: usize = 49;

    pub fn around(mut self, payload: &[u8]) -> Vec<u8> {
        self.length = payload.len() as u32;
        self.checksum = crc32fast::hash(payload);
        let flags = u8::from(self.opens_with_checkpoint) * CHECKPOINT
            + u8::from(self.has_conclusions) * STORY
            + u8::from(self.is_continued) * CONTINUED
            + u8::from(self.follows_loss) * AFTER_LOSS
            + u8::from(self.is_history) * HISTORY
            + u8::from(self.bears_on_uptime) * UPTIME;
        let mut bytes = Vec::with_capacity(Self::SIZE + payload.len());
        bytes.extend(Self::MARKER);
        bytes.push(flags);
        bytes.extend(self.run.to_le_bytes());
        bytes.extend(self.number.to_le_bytes());
        bytes.extend(self.first.as_micros().to_le_bytes());
        bytes.extend(self.last.as_micros().to_le_bytes());
        bytes.extend(self.epoch.0.to_le_bytes());
        bytes.extend(self.length.to_le_bytes());
        bytes.extend(self.checksum.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.extend(payload);
        bytes
    }

    /// Gives None unless the bytes start with a sound frame.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut rest = bytes.get(..Self::SIZE)?.strip_prefix(Self::MARKER)?;
        let flags = rest.get_u8();
        let frame = Self {
            opens_with_checkpoint: flags & CHECKPOINT != 0,
            has_conclusions: flags & STORY != 0,
            is_continued: flags & CONTINUED != 0,
            follows_loss: flags & AFTER_LOSS != 0,
            is_history: flags & HISTORY != 0,
            bears_on_uptime: flags & UPTIME != 0,
            run: rest.get_u32_le(),
            number: rest.get_u32_le(),
            first: Moment::from_micros(rest.get_u64_le()),
            last: Moment::from_micros(rest.get_u64_le()),
            epoch: WallTime(rest.get_i64_le()),
            length: rest.get_u32_le(),
            checksum: rest.get_u32_le(),
        };
        let own_checksum = rest.get_u32_le();
        let sound = own_checksum == crc32fast::hash(&bytes[..Self::SIZE - 4])
            && frame.first <= frame.last
            && frame.last <= LATEST
            && frame.length as usize <= MAX_BLOCK_BYTES;
        sound.then_some(frame)
    }

    pub fn vouches_for(&self, payload: &[u8]) -> bool {
        crc32fast::hash(payload) == self.checksum
    }

    pub fn time_at(&self, at: Moment) -> WallTime {
        self.epoch.carried(Moment::ZERO, at)
    }
}
