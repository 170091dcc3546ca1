//! What the log holds.

use qualm_common::model::cause::Incident;
use qualm_common::model::event::{Event, WallTime};
use qualm_common::model::input::{Input, Roster};
use qualm_common::model::settings::Settings;
use qualm_common::time::Moment;

pub type Stamped = (Moment, Record);

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Input(Input),
    Event(Box<Event>),
    Incident(Box<Incident>),
    Checkpoint(Box<Checkpoint>),
}

/// This is enough to start an engine. What detectors have learnt is left out, so that the format
/// does not freeze their insides.
#[derive(Clone, Debug, PartialEq)]
pub struct Checkpoint {
    pub settings: Settings,
    pub clock: WallTime,
    /// This is None at the start of a run.
    pub roster: Option<Roster>,
}

impl Record {
    /// Whether it tells what the monitor concluded, as opposed to what it saw.
    pub fn is_conclusion(&self) -> bool {
        matches!(self, Self::Event(_) | Self::Incident(_))
    }

    /// Whether later records cannot be understood without it.
    pub fn is_context(&self) -> bool {
        match self {
            Self::Input(input) => matches!(
                input,
                Input::Hello { .. }
                    | Input::Closed { .. }
                    | Input::Clock(_)
                    | Input::Reload(_)
                    | Input::Restore(_)
            ),
            Self::Checkpoint(_) => true,
            Self::Event(_) | Self::Incident(_) => false,
        }
    }
}
