//! What the TUI is opened on.

use std::sync::Arc;

use qualm_common::time::Moment;

use crate::base::observer::Observer;

#[derive(Clone)]
pub struct Observed {
    pub observer: Arc<dyn Observer>,
    pub mode: Mode,
    /// An address, a file or a scenario's name, for the title bar.
    pub title: String,
    /// Where time can be steered.
    pub playback: Option<Arc<dyn Playback>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Fault keys act at once.
    Demo,
    /// A real cluster: fault keys ask first.
    Watch,
    /// A real cluster, over links.
    Attach,
    /// Virtual time: fault keys act at once.
    Simulation,
    /// Fault keys do nothing.
    Replay,
}

/// Neither call waits.
pub trait Playback: Send + Sync {
    fn timeline(&self) -> Timeline;
    fn steer(&self, steer: Steer);
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    pub start: Moment,
    pub end: Moment,
    pub now: Moment,
    pub speed: f64,
    pub paused: bool,
    /// False for a simulation, which only runs forward.
    pub seekable: bool,
    /// Where incidents begin, ascending.
    pub incidents: Arc<[Moment]>,
    /// The incidents are not known yet.
    pub is_searching: bool,
    /// Something that the viewer must know, such as that verdicts were worked out anew.
    pub note: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Steer {
    Pause(bool),
    Speed(f64),
    Seek(Moment),
}
