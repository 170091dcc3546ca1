//! What the log holds.

use qualm_common::model::cause::Incident;
use qualm_common::model::event::{Event, EventKind, State, WallTime};
use qualm_common::model::history::{Page, Standings};
use qualm_common::model::id::{Labels, Name};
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
    Page(Box<Page>),
    /// Only a history has this: an incident so far. A later record of it takes its place.
    Draft(Box<Incident>),
    /// Only a history has this.
    Labels(Name, Labels),
}

/// This is enough to start an engine. What detectors have learnt is left out, so that the format
/// does not freeze their insides.
#[derive(Clone, Debug, PartialEq)]
pub struct Checkpoint {
    pub settings: Settings,
    pub clock: WallTime,
    /// This is None at the start of a run.
    pub roster: Option<Roster>,
    /// A history has this in place of a roster.
    pub standings: Option<Standings>,
}

impl Record {
    /// Whether it tells what the monitor concluded, as opposed to what it saw.
    pub fn is_conclusion(&self) -> bool {
        !matches!(self, Self::Input(_) | Self::Checkpoint(_))
    }

    /// Whether it may change who counts as up. A suspect node counts, and most events tell of those.
    pub fn bears_on_uptime(&self) -> bool {
        let Self::Event(event) = self else {
            return false;
        };
        match event.kind().state() {
            Some(state) => !(state.counts() && event.from().is_some_and(State::counts)),
            None => !matches!(event.kind(), EventKind::Warning | EventKind::Stall),
        }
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
            _ => false,
        }
    }
}
