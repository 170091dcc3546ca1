//! Whether a simulated monitor or hub runs, and what its state folder holds.

use std::collections::BTreeMap;

use qualm_common::model::event::WallTime;
use qualm_common::model::id::Name;
use qualm_common::time::Moment;

use crate::base::state_file::Stored;
use crate::config::ProcessPlan;

/// 2026-01-01T00:00:00Z. It is fixed, so that the same seed gives the same bytes.
pub const EPOCH: WallTime = WallTime(1_767_225_600_000);

pub fn wall_time(now: Moment) -> WallTime {
    EPOCH.carried(Moment::ZERO, now)
}

pub struct Process {
    pub name: Name,
    /// When its present run began, which is zero on its own clock.
    pub started: Moment,
    /// When the present stall began, and when it ends.
    stall: Option<(Moment, Moment)>,
    /// When it starts again, while it is not running.
    restarts: Option<Moment>,
    /// The files of its state folder, if it has one.
    folder: Option<BTreeMap<&'static str, String>>,
}

impl Process {
    pub fn new(plan: &ProcessPlan) -> Self {
        Self {
            name: plan.name.clone(),
            started: Moment::ZERO,
            stall: None,
            restarts: None,
            folder: plan.has_state.then(BTreeMap::new),
        }
    }

    pub fn is_alive(&self) -> bool {
        self.restarts.is_none()
    }

    pub fn is_running(&self) -> bool {
        self.is_alive() && self.stall.is_none()
    }

    /// What its own clock reads.
    pub fn clock(&self, now: Moment) -> Moment {
        Moment::ZERO + now.since(self.started)
    }

    /// When its own clock reads this.
    pub fn when(&self, clock: Moment) -> Moment {
        self.started + clock.since(Moment::ZERO)
    }

    /// When it runs again, if it does not now.
    pub fn resumes(&self) -> Option<Moment> {
        self.restarts.or(self.stall.map(|(_, until)| until))
    }

    pub fn stall(&mut self, now: Moment, until: Moment) {
        if self.is_alive() {
            let (_, ends) = self.stall.get_or_insert((now, now));
            *ends = until.max(*ends);
        }
    }

    /// Gives when the stall began, if one ends now.
    pub fn wake(&mut self, now: Moment) -> Option<Moment> {
        self.stall
            .take_if(|&mut (_, until)| until <= now)
            .map(|(began, _)| began)
    }

    pub fn exit(&mut self, until: Moment, loses_state: bool) {
        (self.stall, self.restarts) = (None, self.restarts.max(Some(until)));
        if let Some(folder) = self.folder.as_mut().filter(|_| loses_state) {
            folder.clear();
        }
    }

    /// True if it starts again now.
    pub fn restart(&mut self, now: Moment) -> bool {
        let restarts = self.restarts.take_if(|at| *at <= now).is_some();
        if restarts {
            self.started = now;
        }
        restarts
    }

    /// The file goes through its real format, so that what that leaves out is lost here too.
    pub fn save<T: Stored>(&mut self, file: &T) {
        if let Some(folder) = &mut self.folder {
            folder.extend(serde_json::to_string(file).map(|text| (T::FILE, text)));
        }
    }

    pub fn load<T: Stored>(&self) -> Option<T> {
        serde_json::from_str(self.folder.as_ref()?.get(T::FILE)?).ok()
    }
}
