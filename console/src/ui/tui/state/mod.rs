//! What the console knows and what the user has chosen. No I/O, clock or drawing.

mod charts;
mod clock;
mod dialog;
mod faults;
mod filter;
mod groups;
mod input;
mod keys;
mod nodes;
mod review;
mod surface;

use std::sync::Arc;

pub use charts::{Charts, Overlay};
pub use dialog::{Dialog, Question};
pub use faults::{FaultSizes, Plan};
pub use groups::{Groups, Place};
pub use input::{Input, Key};
use jiff::tz::TimeZone;
pub use nodes::{Nodes, SortBy};
use qualm_common::model::event::{Event, State};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::view::{FleetDetail, NodeDetail, NodeStatus, Review, Status};
use qualm_common::time::{Moment, Span};
pub use review::Pick;
pub use surface::{Hit, Surface, Zone};

use super::look::Look;
use crate::base::observed::{Mode, Steer, Timeline};

/// With no status for this long, what is on screen can no longer be vouched for.
const STALE_AFTER: Span = Span::from_secs(3);
/// While the first nodes come in and no key has been pressed, the selection keeps to the top row.
const SETTLING: Span = Span::from_secs(2);
const NOTICE_LASTS: Span = Span::from_secs(6);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum View {
    #[default]
    Nodes,
    Curves,
    Latency,
    Groups,
    Scores,
    Why,
}

impl View {
    pub const ALL: [Self; 6] = [
        Self::Nodes,
        Self::Curves,
        Self::Latency,
        Self::Groups,
        Self::Scores,
        Self::Why,
    ];

    pub fn title(self) -> &'static str {
        ["Nodes", "Curves", "Latency", "Groups", "Scores", "Why"][self as usize]
    }
}

/// The cheap look at everything, taken a few times a second.
pub struct Summary {
    pub status: Arc<Status>,
    pub events: Vec<Event>,
}

/// The costly parts that the screen needs now.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wants {
    /// The selected node, then those overlaid on it.
    pub nodes: Vec<Name>,
    pub window: Span,
    pub fleet: bool,
    pub review: bool,
    /// Fetch them once, instead of again and again.
    pub frozen: bool,
}

/// The answer to [`Wants`]. None keeps what is known.
#[derive(Default)]
pub struct Details {
    pub nodes: Vec<NodeDetail>,
    pub fleet: Option<FleetDetail>,
    pub review: Option<Review>,
}

/// What the console asks of the world.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Quit,
    Suspend,
    Repaint,
    Steer(Steer),
    Order(Vec<Command>),
    Export,
    SaveScenario,
    /// Open the live session's own recording at this moment.
    OpenPast(Moment),
    LeavePast,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub text: String,
    pub failed: bool,
    left: Span,
}

impl Notice {
    pub fn brief(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            failed: false,
            left: NOTICE_LASTS,
        }
    }

    /// Stays until the next key, so that a path can be copied.
    pub fn lasting(text: impl Into<String>) -> Self {
        Self {
            left: Span::MAX,
            ..Self::brief(text)
        }
    }

    pub fn failure(text: impl Into<String>) -> Self {
        Self {
            failed: true,
            ..Self::lasting(text)
        }
    }
}

pub struct App {
    pub mode: Mode,
    pub title: String,
    pub look: Look,
    pub local_zone: TimeZone,

    pub status: Arc<Status>,
    pub events: Vec<Event>,
    pub details: Vec<NodeDetail>,
    pub fleet: FleetDetail,
    pub review: Review,
    pub timeline: Option<Timeline>,
    /// Why there is no fresh status.
    pub lost: Option<String>,
    since_status: Span,
    /// What is left of [`SETTLING`].
    settling: Span,

    pub view: View,
    pub nodes: Nodes,
    pub charts: Charts,
    pub groups: Groups,
    pub sizes: FaultSizes,
    /// The line of the scoreboard or the why pane under the cursor. None follows the newest.
    pub pick: Option<Pick>,
    /// While the event feed fills the why view: how many of the newest events are scrolled past.
    pub feed: Option<usize>,
    pub frozen: bool,
    /// A live console is showing its own recording.
    pub in_past: bool,
    /// It has asked for that recording, and still wants it.
    pub awaits_past: bool,
    pub dialog: Option<Dialog>,
    pub notice: Option<Notice>,
    pub surface: Surface,
    effects: Vec<Effect>,
}

impl App {
    pub fn new(mode: Mode, title: String, look: Look, local_zone: TimeZone) -> Self {
        Self {
            mode,
            title,
            look,
            local_zone,
            status: Arc::default(),
            events: Vec::new(),
            details: Vec::new(),
            fleet: FleetDetail::default(),
            review: Review::default(),
            timeline: None,
            lost: None,
            since_status: Span::ZERO,
            settling: SETTLING,
            view: View::default(),
            nodes: Nodes::default(),
            charts: Charts::default(),
            groups: Groups::default(),
            sizes: FaultSizes::default(),
            pick: None,
            feed: None,
            frozen: false,
            in_past: false,
            awaits_past: false,
            dialog: None,
            notice: None,
            surface: Surface::default(),
            effects: Vec::new(),
        }
    }

    pub fn take_summary(&mut self, summary: Result<Summary, String>) {
        self.since_status = Span::ZERO;
        match summary {
            _ if self.frozen => {}
            Ok(summary) => {
                self.lost = None;
                self.events = summary.events;
                self.show(summary.status);
            }
            Err(reason) => self.lose_sight(reason),
        }
    }

    pub fn take_details(&mut self, details: Details) {
        self.details = details.nodes;
        if let Some(fleet) = details.fleet {
            self.fleet = fleet;
        }
        if let Some(review) = details.review {
            self.review = review;
        }
    }

    /// Lets real time go by. Says whether the screen changed.
    pub fn pass(&mut self, elapsed: Span) -> bool {
        self.since_status += elapsed;
        if !self.status.nodes.is_empty() {
            self.settling = self.settling - elapsed;
        }
        let went_stale = self.since_status > STALE_AFTER && self.lost.is_none() && !self.frozen;
        if went_stale {
            self.lose_sight(format!("no answer for over {STALE_AFTER}"));
        }
        let expired = self.notice.take_if(|notice| {
            notice.left = notice.left - elapsed;
            notice.left.is_zero()
        });
        went_stale || expired.is_some()
    }

    /// Keeps the names, and withdraws every verdict: old news must not pass for good news.
    fn lose_sight(&mut self, reason: String) {
        if self.lost.replace(reason).is_some() {
            return;
        }
        let mut status = Status::clone(&self.status);
        for node in &mut status.nodes {
            *node = NodeStatus {
                state: State::Unknown,
                labels: node.labels.clone(),
                ..NodeStatus::unseen(node.name.clone())
            };
        }
        for group in &mut status.groups {
            group.trusted = None;
            let members = group.subsets.iter_mut().flat_map(|s| &mut s.members);
            members.for_each(|member| member.counted = false);
            group.levels.fill(0.0);
        }
        self.show(Arc::new(status));
    }

    fn show(&mut self, status: Arc<Status>) {
        let heard = |status: &Status| {
            let states = status.nodes.iter().map(|node| node.state);
            states.filter(|&state| state != State::Unseen).count()
        };
        if !self.settling.is_zero() && heard(&status) > heard(&self.status) {
            self.nodes.selected = None;
        }
        self.status = status;
        self.nodes.arrange(&self.status);
        self.groups.imagine(&self.status);
        if let Some(Dialog::Confirm(plan)) = &mut self.dialog {
            plan.foresee(&self.status);
        }
    }

    pub fn selected(&self) -> Option<&NodeStatus> {
        self.status.node(self.nodes.selected.as_ref()?)
    }

    /// Whether no monitor is telling of the selected node, so that its last curves would mislead.
    pub fn is_cut_off(&self) -> bool {
        let paths = self.selected().map_or(&[][..], |node| &node.paths);
        self.lost.is_some() || (!paths.is_empty() && paths.iter().all(|path| path.state.is_none()))
    }

    /// None until the selected node's own has come, so that one node's curves never bear another's name.
    pub fn detail(&self) -> Option<&NodeDetail> {
        let selected = self.selected().filter(|_| !self.is_cut_off())?;
        let mut details = self.details.iter();
        details.find(|detail| detail.status.name == selected.name)
    }

    pub fn wants(&self) -> Wants {
        let charted = matches!(self.view, View::Nodes | View::Curves | View::Latency);
        let mut nodes = Vec::from_iter(self.nodes.selected.clone().filter(|_| charted));
        if self.view == View::Latency {
            nodes.extend(self.overlaid().cloned());
        }
        Wants {
            nodes,
            window: match self.view {
                View::Latency => Span::ZERO,
                _ => self.charts.window(),
            },
            fleet: self.view == View::Latency && self.charts.overlay == Overlay::Fleet,
            review: matches!(self.view, View::Scores | View::Why),
            frozen: self.frozen,
        }
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    fn say(&mut self, text: impl Into<String>) {
        self.notice = Some(Notice::brief(text));
    }

    fn refuse(&mut self, reason: impl Into<String>) {
        self.notice = Some(Notice::failure(reason));
    }
}

/// Where a cursor lands in a list of `len`, which must not be empty. One that was nowhere starts at the top.
fn stepped(from: Option<usize>, by: isize, len: usize) -> usize {
    let landed = from.map_or(0, |from| from.saturating_add_signed(by));
    landed.min(len.saturating_sub(1))
}
