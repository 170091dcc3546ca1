//! Where blocks go: one file, or a folder of segments kept within a budget.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::format::{FILE_HEADER, Frame};
use crate::base::draft::Draft;
use crate::base::file_lock::FileLock;
use crate::base::files;

/// The rolling recording's folder inside a state folder.
pub const RECORDING_FOLDER: &str = "recording";
/// A hub's is apart, since it may share a state folder with a monitor.
pub const HISTORY_FOLDER: &str = "history";
const EXTENSION: &str = "qlog";
/// A segment is this share of the budget, which is also how much history goes at a time.
const SEGMENTS_IN_BUDGET: u64 = 8;
/// A full disk may cost old history, but never these newest segments.
const SEGMENTS_SPARED: usize = 2;
const TEMPORARY_PREFIX: &str = "qualm-recording-";
/// The budget is small because the temporary folder may be in memory.
const TEMPORARY_BUDGET: u64 = 64 << 20;

pub trait Store: Send {
    fn path(&self) -> &Path;

    /// Stores all of the block or none of it. One with the number and size of the last replaces that.
    fn append(&mut self, frame: &Frame, block: &[u8]) -> io::Result<()>;

    /// Whether it is waiting to start a segment, which must open with a checkpoint.
    fn wants_checkpoint(&self) -> bool {
        false
    }

    fn sync(&self);
}

pub struct LogFile {
    path: PathBuf,
    file: File,
    length: u64,
    last_number: Option<u32>,
    /// The file has been removed, and another is yet to take its place.
    is_removed: bool,
    /// An earlier file keeps its place until this one holds a block.
    draft: Option<Draft>,
}

impl LogFile {
    pub fn new(path: PathBuf, file: File) -> Self {
        Self {
            path,
            file,
            length: 0,
            last_number: None,
            is_removed: false,
            draft: None,
        }
    }

    pub fn create(path: &Path, overwrite: bool) -> Result<Self> {
        let (draft, file) = Draft::begin(path, overwrite)?;
        let mut log = Self::new(path.to_owned(), file);
        if path.is_file() {
            log.draft = Some(draft);
        } else {
            draft.finish()?;
        }
        Ok(log)
    }

    /// A file that was only moved still keeps what is written to it.
    fn replace_if_removed(&mut self, frame: &Frame) -> io::Result<()> {
        if self.is_removed && frame.opens_with_checkpoint {
            *self = Self::new(self.path.clone(), File::create_new(&self.path)?);
        }
        self.is_removed |=
            self.file.metadata().is_ok_and(|file| file.nlink() == 0) && !self.path.exists();
        if self.is_removed {
            Err(removed())
        } else {
            Ok(())
        }
    }
}

impl Store for LogFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn append(&mut self, frame: &Frame, block: &[u8]) -> io::Result<()> {
        self.replace_if_removed(frame)?;
        if self.last_number == Some(frame.number) {
            return (self.file).write_all_at(block, self.length - block.len() as u64);
        }
        let header: &[u8] = if self.length == 0 { FILE_HEADER } else { &[] };
        let result = (self.file.write_all(header)).and_then(|()| self.file.write_all(block));
        if result.is_ok() {
            self.length += (header.len() + block.len()) as u64;
            self.last_number = Some(frame.number);
            if let Some(draft) = self.draft.take() {
                draft
                    .finish()
                    .map_err(|error| io::Error::other(format!("{error:#}")))?;
            }
        } else if self.file.set_len(self.length).is_ok() {
            self.file.seek(SeekFrom::Start(self.length))?;
        }
        result
    }

    fn wants_checkpoint(&self) -> bool {
        self.is_removed
    }

    fn sync(&self) {
        // Pipes and devices cannot be synced, and have no need to be.
        let _ = self.file.sync_data();
    }
}

pub struct Rolling {
    folder: PathBuf,
    budget: u64,
    /// The full segments and their lengths, oldest first.
    closed: VecDeque<(PathBuf, u64)>,
    open: Option<LogFile>,
    next_number: u64,
    /// This is None while a full disk has no room for the folder.
    lock: Option<FileLock>,
    temporary: Option<TempDir>,
}

impl Rolling {
    pub fn under(state_dir: &Path, folder: &str, budget: u64) -> Result<Self> {
        Self::open(state_dir.join(folder), budget, None)
    }

    /// The folder goes when this is dropped.
    pub fn temporary(budget: u64) -> Result<Self> {
        remove_orphans();
        let folder = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot create a temporary folder")?;
        let path = folder.path().to_owned();
        Self::open(path, budget.min(TEMPORARY_BUDGET), Some(folder))
    }

    fn open(folder: PathBuf, budget: u64, temporary: Option<TempDir>) -> Result<Self> {
        let mut rolling = Self {
            folder,
            budget,
            closed: VecDeque::new(),
            open: None,
            next_number: 1,
            lock: None,
            temporary: None,
        };
        match rolling.hold_folder() {
            // Each block tries again, and says so while it fails.
            Err(error) if is_disk_full(&error) => {}
            Err(error) => bail!("cannot record to {}: {error}", rolling.folder.display()),
            Ok(()) => {}
        }
        Ok(Self {
            temporary,
            ..rolling
        })
    }

    /// Makes, locks and lists the folder, unless the one at its path is already held.
    fn hold_folder(&mut self) -> io::Result<()> {
        if self
            .lock
            .as_ref()
            .is_some_and(|lock| files::is_at(lock.file(), &self.folder))
        {
            return Ok(());
        }
        // Anyone may take the name of a temporary folder that has gone, so it must be made anew.
        let mut folder = DirBuilder::new();
        match (&self.temporary, self.folder.parent()) {
            (None, Some(state_dir)) => {
                folder.recursive(true).mode(0o700).create(state_dir)?;
                folder.mode(0o750).create(&self.folder)?;
            }
            _ => folder.mode(0o700).create(&self.folder)?,
        }
        let Some(lock) = FileLock::take(File::open(&self.folder)?) else {
            return Err(io::Error::other(
                "another monitor is recording there: give each its own --state-dir",
            ));
        };
        let mut closed = segments_in(&self.folder)?;
        // Anything else in the folder is somebody's own file, and is never removed.
        closed.retain(|(path, _)| number_of(path).is_some());
        let newest = closed.last().and_then(|(path, _)| number_of(path));
        self.next_number = self.next_number.max(newest.unwrap_or(0).saturating_add(1));
        (self.closed, self.lock) = (closed.into(), Some(lock));
        Ok(())
    }

    fn start_segment(&mut self) -> io::Result<()> {
        self.hold_folder()?;
        let path = self.folder.join(segment_name(self.next_number));
        self.next_number = self.next_number.saturating_add(1);
        let file = File::create_new(&path)?;
        if let Some(full) = self.open.replace(LogFile::new(path, file)) {
            full.sync();
            self.closed.push_back((full.path, full.length));
        }
        Ok(())
    }

    fn used(&self) -> u64 {
        let closed: u64 = self.closed.iter().map(|(_, length)| length).sum();
        closed + self.open.as_ref().map_or(0, |open| open.length)
    }

    fn remove_oldest(&mut self) {
        if let Some((path, _)) = self.closed.pop_front() {
            // Somebody may have removed it already.
            let _ = fs::remove_file(path);
        }
    }

    fn try_append(&mut self, frame: &Frame, block: &[u8]) -> io::Result<()> {
        if self
            .open
            .take_if(|open| !files::is_at(&open.file, &open.path))
            .is_some()
        {
            return Err(removed());
        }
        if frame.opens_with_checkpoint && self.wants_checkpoint() {
            self.start_segment()?;
        }
        let needed = (FILE_HEADER.len() + block.len()) as u64;
        while !self.closed.is_empty() && self.used() + needed > self.budget {
            self.remove_oldest();
        }
        match &mut self.open {
            Some(open) => open.append(frame, block),
            None => Err(io::Error::other("it waits to start a new segment")),
        }
    }
}

impl Store for Rolling {
    fn path(&self) -> &Path {
        &self.folder
    }

    fn append(&mut self, frame: &Frame, block: &[u8]) -> io::Result<()> {
        match self.try_append(frame, block) {
            Err(error) if is_disk_full(&error) && self.closed.len() > SEGMENTS_SPARED => {
                self.remove_oldest();
                self.try_append(frame, block)
            }
            result => result,
        }
    }

    fn wants_checkpoint(&self) -> bool {
        let is_over = |open: &LogFile| open.length >= self.budget / SEGMENTS_IN_BUDGET;
        self.open.as_ref().is_none_or(is_over)
    }

    fn sync(&self) {
        self.open.iter().for_each(LogFile::sync);
    }
}

fn removed() -> io::Error {
    io::Error::other("what was recorded there has been removed")
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

pub fn segment_name(number: u64) -> String {
    format!("{number:010}.{EXTENSION}")
}

pub fn number_of(segment: &Path) -> Option<u64> {
    let stem = segment.file_stem()?.to_str()?;
    stem.parse().ok().filter(|_| stem.len() == 10)
}

/// Lists a folder's segments and their lengths, oldest first.
pub fn segments_in(folder: &Path) -> io::Result<Vec<(PathBuf, u64)>> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|found| found == EXTENSION)
            && let Ok(metadata) = path.metadata()
            && metadata.is_file()
        {
            segments.push((path, metadata.len()));
        }
    }
    segments.sort();
    Ok(segments)
}

/// Removes the temporary recordings of this user's monitors that were killed.
fn remove_orphans() {
    let entries = fs::read_dir(std::env::temp_dir()).into_iter().flatten();
    for entry in entries.flatten() {
        let is_ours = entry
            .file_name()
            .to_string_lossy()
            .starts_with(TEMPORARY_PREFIX)
            && (entry.metadata())
                .is_ok_and(|m| m.is_dir() && m.uid() == nix::unistd::geteuid().as_raw());
        // A monitor locks its folder before it writes a segment, so an empty one may be in use.
        if is_ours
            && let Ok(segments) = segments_in(&entry.path())
            && !segments.is_empty()
            && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok())
        {
            for (segment, _) in segments {
                let _ = fs::remove_file(segment);
            }
            let _ = fs::remove_dir(entry.path());
        }
    }
}
