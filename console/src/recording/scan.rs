//! Finds the sound blocks of a file or a folder, stepping over whatever else is there.

use std::fs::File;
use std::io;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::format::{FILE_HEADER, Frame};

pub struct Segment {
    pub path: PathBuf,
    /// The length when the log was opened, so that every pass over a growing log sees the same.
    pub length: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub segment: usize,
    pub offset: u64,
}

pub struct FoundBlock {
    pub frame: Frame,
    pub position: Position,
}

/// Bytes that belong to no sound block.
#[derive(Clone, Copy)]
pub struct Damage {
    pub start: Position,
    pub bytes: u64,
}

pub struct Scanner {
    segments: Arc<[Segment]>,
    next: Position,
    /// The open segment, and where its reader stands.
    file: Option<(BufReader<File>, Position)>,
    payload: Vec<u8>,
    damage: Option<Damage>,
}

impl Scanner {
    pub fn new(segments: Arc<[Segment]>, from: Position) -> Self {
        Self {
            segments,
            next: from,
            file: None,
            payload: Vec::new(),
            damage: None,
        }
    }

    pub fn position(&self) -> Position {
        self.next
    }

    /// The payload of the block that was found last.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// What has been stepped over since this was last asked.
    pub fn take_damage(&mut self) -> Option<Damage> {
        self.damage.take()
    }

    pub fn next_block(&mut self) -> Result<Option<FoundBlock>> {
        while let Some(segment) = self.segments.get(self.next.segment) {
            self.next.offset = self.next.offset.max(FILE_HEADER.len() as u64);
            match self.search(segment.length) {
                Ok(Some(found)) => return Ok(Some(found)),
                Ok(None) => {}
                // A running monitor has rotated it away, or cut off a write that failed.
                Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {}
                Err(error) => {
                    let path = self.segments[self.next.segment].path.display();
                    return Err(error).with_context(|| format!("cannot read {path}"));
                }
            }
            self.next = Position {
                segment: self.next.segment + 1,
                offset: 0,
            };
        }
        Ok(None)
    }

    fn search(&mut self, length: u64) -> io::Result<Option<FoundBlock>> {
        while self.next.offset < length {
            let position = self.next;
            if let Some(frame) = self.block_here(length - position.offset)? {
                self.next.offset += Frame::SIZE as u64 + u64::from(frame.length);
                return Ok(Some(FoundBlock { frame, position }));
            }
            let ahead = self.reader()?.fill_buf()?;
            let marker = ahead.iter().skip(1).position(|&b| b == Frame::MARKER[0]);
            let skipped = marker.map_or(ahead.len().max(1), |at| at + 1) as u64;
            let skipped = skipped.min(length - position.offset);
            self.next.offset += skipped;
            let (start, bytes) = (position, 0);
            self.damage.get_or_insert(Damage { start, bytes }).bytes += skipped;
        }
        Ok(None)
    }

    fn block_here(&mut self, left: u64) -> io::Result<Option<Frame>> {
        let Some(room) = left.checked_sub(Frame::SIZE as u64) else {
            return Ok(None);
        };
        let mut head = [0; Frame::SIZE];
        self.reader()?;
        self.read(&mut head)?;
        let Some(frame) = Frame::parse(&head).filter(|f| u64::from(f.length) <= room) else {
            return Ok(None);
        };
        let mut payload = std::mem::take(&mut self.payload);
        payload.resize(frame.length as usize, 0);
        self.read(&mut payload)?;
        self.payload = payload;
        Ok(frame.vouches_for(&self.payload).then_some(frame))
    }

    fn read(&mut self, into: &mut [u8]) -> io::Result<()> {
        let (file, at) = self.file.as_mut().ok_or(ErrorKind::NotFound)?;
        at.offset += into.len() as u64;
        file.read_exact(into)
    }

    /// Returns a reader that stands at `self.next`.
    fn reader(&mut self) -> io::Result<&mut BufReader<File>> {
        let next = self.next;
        let file = match self.file.take() {
            Some((mut file, at)) if at.segment == next.segment => {
                file.seek_relative(next.offset as i64 - at.offset as i64)?;
                file
            }
            _ => {
                let mut file = File::open(&self.segments[next.segment].path)?;
                file.seek(SeekFrom::Start(next.offset))?;
                BufReader::with_capacity(1 << 16, file)
            }
        };
        Ok(&mut self.file.insert((file, next)).0)
    }
}
