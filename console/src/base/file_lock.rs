//! An advisory lock on an open file or folder.

use std::fs::{File, TryLockError};

pub struct FileLock(File);

impl FileLock {
    /// Gives None if another holds the lock. A file system that has no locks stops nobody.
    pub fn take(file: File) -> Option<Self> {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => None,
            _ => Some(Self(file)),
        }
    }

    pub fn file(&self) -> &File {
        &self.0
    }
}

impl Drop for FileLock {
    /// Closing is not enough, since a child that is being started shares the file until its `exec`.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_ends_although_a_copy_of_its_file_is_open() {
        let folder = tempfile::tempdir().unwrap();
        let take = || FileLock::take(File::open(folder.path()).unwrap());
        let first = take().unwrap();
        let _held_by_a_child = first.file().try_clone().unwrap();
        assert!(take().is_none());
        drop(first);
        assert!(take().is_some());
    }
}
