//! The process behind a check, as real faults may use it, and the rules on which they may touch.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use qualm_common::model::id::Name;

use crate::sys::{self, Process};

/// This is the kernel's own limit on the symbolic links in one path.
const MAX_LINKS: usize = 40;

/// Who chose a process. The agent's flags and systemd are root's word, and so is root's pid file.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Chooser {
    #[default]
    Root,
    User(u32),
    /// The text says why nobody can be held to have chosen it.
    Unknown(&'static str),
}

impl Chooser {
    /// `opened` describes the file that was read. Whoever owns a link on the way to it chose too.
    pub fn of_file(path: &Path, opened: &Metadata) -> Self {
        let mut users = BTreeSet::from([opened.uid()]);
        let reached = follow_links(path, &mut users).and_then(|it| it.symlink_metadata().ok());
        users.remove(&0);
        if reached.is_none_or(|it| (it.dev(), it.ino()) != (opened.dev(), opened.ino())) {
            Self::Unknown("its pid file changed while it was read")
        } else if opened.mode() & 0o002 != 0
            || (opened.mode() & 0o020 != 0 && opened.gid() != opened.uid())
        {
            Self::Unknown("other users than its owner can write its pid file")
        } else if users.len() > 1 {
            Self::Unknown("its pid file is reached through another user's link")
        } else {
            users.pop_first().map_or(Self::Root, Self::User)
        }
    }

    fn may_name(&self, process: &Process) -> Result<(), String> {
        match *self {
            Self::Root => Ok(()),
            Self::User(user) if process.user() == Some(user) => Ok(()),
            Self::User(user) => Err(format!(
                "its pid file belongs to user {user}, who does not own process {}",
                process.pid
            )),
            Self::Unknown(why) => Err(why.into()),
        }
    }
}

/// Gives the path without links, and adds the owner of each link to `users`.
fn follow_links(path: &Path, users: &mut BTreeSet<u32>) -> Option<PathBuf> {
    let mut path = std::path::absolute(path).ok()?;
    for _ in 0..MAX_LINKS {
        let mut outermost_first = path.ancestors().collect::<Vec<_>>().into_iter().rev();
        let with_owner = |it: &Path| {
            Some(
                it.symlink_metadata()
                    .ok()
                    .filter(Metadata::is_symlink)?
                    .uid(),
            )
        };
        let Some((link, owner)) = outermost_first.find_map(|it| Some((it, with_owner(it)?))) else {
            return Some(path);
        };
        users.insert(owner);
        let mut followed = link.parent()?.join(link.read_link().ok()?);
        followed.extend(path.strip_prefix(link).ok()?);
        path = followed;
    }
    None
}

#[derive(Default)]
struct State {
    process: Option<(Arc<Process>, Chooser)>,
    /// How many crashes are in force.
    crashes: usize,
    has_been_crashed: bool,
}

/// A check keeps it up to date, and real faults read it.
#[derive(Clone, Default)]
pub struct Target(Arc<(Mutex<State>, Condvar)>);

/// What an agent's checks know of its services, each with the service's name.
#[derive(Default)]
pub struct Targets {
    pub processes: Vec<(Name, Target)>,
    /// These stand in for the ports of a service whose process is not followed.
    pub checked_addresses: Vec<(Name, SocketAddr)>,
}

impl Targets {
    /// Gives the target that the check is to keep up to date.
    pub fn add_process(&mut self, service: &Name) -> Target {
        (self
            .processes
            .push_mut((service.clone(), Target::default()))
            .1)
            .clone()
    }

    /// Other names than localhost are left out, since a lookup could hold up an order.
    pub fn add_address(&mut self, service: &Name, host: &str, port: u16) {
        let hosts = if host == "localhost" {
            &["127.0.0.1", "::1"][..]
        } else {
            &[host]
        };
        let addresses = hosts
            .iter()
            .flat_map(|it| it.trim_matches(['[', ']']).parse());
        (self.checked_addresses)
            .extend(addresses.map(|it| (service.clone(), SocketAddr::new(it, port))));
    }
}

impl Target {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, process: Arc<Process>, chooser: Chooser) {
        self.lock().process = Some((process, chooser));
    }

    /// Gives the running process and then its descendants, or nothing if it has ended.
    pub fn processes(&self) -> Result<Vec<Arc<Process>>, String> {
        let known = self.lock().process.clone();
        let Some((main, chooser)) = known.filter(|it| !it.0.wait(Duration::ZERO)) else {
            return Ok(Vec::new());
        };
        match main.pid.as_raw() as u32 {
            1 => return Err("its process is pid 1, which is never touched".into()),
            pid if pid == std::process::id() => return Err("its process is the agent".into()),
            _ => chooser.may_name(&main)?,
        }
        let descendants = sys::descendants(&main).into_iter();
        let descendants = descendants.filter(|it| chooser.may_name(it).is_ok());
        Ok(std::iter::once(main)
            .chain(descendants.map(Arc::new))
            .collect())
    }

    pub fn is_crashed(&self) -> bool {
        self.lock().crashes > 0
    }

    /// Call this before the kill. A command of `--run` is started again when the result is dropped.
    pub fn crash(&self) -> Crash {
        let mut state = self.lock();
        state.crashes += 1;
        state.has_been_crashed = true;
        Crash(self.clone())
    }

    pub fn has_been_crashed(&self) -> bool {
        self.lock().has_been_crashed
    }

    pub fn wait_for_crashes_to_end(&self) {
        let ended = self.0.1.wait_while(self.lock(), |state| state.crashes > 0);
        ended
            .unwrap_or_else(PoisonError::into_inner)
            .has_been_crashed = false;
    }
}

pub struct Crash(Target);

impl Drop for Crash {
    fn drop(&mut self) {
        self.0.lock().crashes -= 1;
        self.0.0.1.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use nix::unistd::Pid;

    use super::*;

    fn refusal(pid: u32, chooser: Chooser) -> String {
        let (target, pid) = (Target::default(), Pid::from_raw(pid as i32));
        target.set(Arc::new(Process::open(pid).unwrap().unwrap()), chooser);
        target.processes().err().unwrap_or_default()
    }

    #[test]
    fn the_first_process_the_agent_and_another_user_s_are_never_targets() {
        let (parent, user) = (
            std::os::unix::process::parent_id(),
            nix::unistd::getuid().as_raw(),
        );
        assert!(refusal(1, Chooser::Root).contains("pid 1"));
        assert!(refusal(std::process::id(), Chooser::Root).contains("the agent"));
        assert!(refusal(parent, Chooser::User(user + 1)).contains("does not own"));
        assert_eq!(refusal(parent, Chooser::User(user)), "");
    }

    #[test]
    fn a_pid_file_counts_only_if_its_owner_alone_can_write_it() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link, other] = ["pid", "link", "other"].map(|name| folder.path().join(name));
        std::fs::write(&file, "7").unwrap();
        std::fs::write(&other, "7").unwrap();
        symlink("pid", &link).unwrap();
        let chooser = |path: &Path, mode| {
            std::fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
            Chooser::of_file(path, &file.metadata().unwrap())
        };
        assert!(!matches!(chooser(&link, 0o644), Chooser::Unknown(_)));
        assert!(matches!(chooser(&link, 0o666), Chooser::Unknown(_)));
        assert!(matches!(chooser(&other, 0o644), Chooser::Unknown(_)));
    }
}
