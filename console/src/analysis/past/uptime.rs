//! Availability over a period. Serialised, an [`Uptime`] is the output of `uptime --json`.

use std::collections::BTreeMap;
use std::ops::Bound;

use anyhow::Result;
use qualm_common::model::event::{Event, EventKind, State, WallTime};
use qualm_common::model::history::Standings;
use qualm_common::model::id::Name;
use qualm_common::time::Moment;
use serde::Serialize;

use super::unwatched::LONG_STALL_MS;
use crate::recording::{Log, Telling, Turn};

#[derive(Debug, Serialize)]
pub struct Uptime {
    pub since: WallTime,
    pub until: WallTime,
    pub nodes: Vec<Availability>,
    pub groups: Vec<Availability>,
}

/// The five times add up to the period.
#[derive(Clone, Debug, Serialize)]
pub struct Availability {
    pub name: Name,
    /// Up ÷ (up + down). It is None if neither was seen.
    pub availability: Option<f64>,
    pub up_ms: f64,
    pub down_ms: f64,
    /// Nobody was watching it.
    pub unknown_ms: f64,
    pub maintenance_ms: f64,
    /// Its agent had been stopped in good order.
    pub left_ms: f64,
    pub outages: u64,
    pub longest_outage_ms: f64,
    pub mean_outage_ms: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Condition {
    Up,
    Down,
    Left,
    #[default]
    Unknown,
}

impl From<State> for Condition {
    fn from(state: State) -> Self {
        match state {
            State::Up | State::Suspect | State::Conflict => Self::Up,
            State::Down => Self::Down,
            State::Left => Self::Left,
            State::Unseen | State::Unknown => Self::Unknown,
        }
    }
}

impl From<Option<bool>> for Condition {
    fn from(trusted: Option<bool>) -> Self {
        trusted.map_or(Self::Unknown, |it| if it { Self::Up } else { Self::Down })
    }
}

/// What every account goes by. Times are milliseconds on the timeline.
#[derive(Clone, Copy)]
struct Rules {
    since: f64,
    until: f64,
    is_blind: bool,
}

#[derive(Default)]
struct Account {
    condition: Condition,
    /// The time up to here has been entered.
    entered: f64,
    /// Until when it is under maintenance itself, and its host is.
    maintained: [f64; 2],
    /// The time in each condition.
    times: [f64; 4],
    maintenance: f64,
    /// The length so far of the outage that is under way.
    outage: Option<f64>,
    outages: u64,
    longest: f64,
}

impl Account {
    fn enter(&mut self, to: f64, rules: Rules) {
        let (from, to) = (self.entered, to.max(self.entered));
        self.entered = to;
        let inside = |from: f64, to: f64| (to.min(rules.until) - from.max(rules.since)).max(0.0);
        let resumed = self.maintained[0].max(self.maintained[1]).clamp(from, to);
        self.maintenance += inside(from, resumed);
        let time = inside(resumed, to);
        if rules.is_blind || time == 0.0 {
            return;
        }
        self.times[self.condition as usize] += time;
        if self.condition == Condition::Down {
            self.outages += u64::from(self.outage.is_none());
            let outage = self.outage.get_or_insert(0.0);
            *outage += time;
            self.longest = self.longest.max(*outage);
        }
    }

    fn change(&mut self, at: f64, condition: Condition, rules: Rules) {
        if condition != self.condition {
            self.enter(at, rules);
            self.condition = condition;
            // An outage goes on through a time in which nobody watched.
            self.outage
                .take_if(|_| matches!(condition, Condition::Up | Condition::Left));
        }
    }

    fn total(&self, name: &Name, period_ms: f64) -> Availability {
        let [up, down, left, _] = self.times;
        let rounded = |ms: f64| ms.round().max(0.0);
        Availability {
            name: name.clone(),
            availability: (up + down > 0.0).then(|| up / (up + down)),
            up_ms: rounded(up),
            down_ms: rounded(down),
            unknown_ms: rounded(period_ms - up - down - left - self.maintenance),
            maintenance_ms: rounded(self.maintenance),
            left_ms: rounded(left),
            outages: self.outages,
            longest_outage_ms: rounded(self.longest),
            mean_outage_ms: rounded(down / self.outages.max(1) as f64),
        }
    }
}

/// Follows a story, in memory that grows only with the number of nodes.
pub struct Ledger {
    rules: Rules,
    counts_stalls: bool,
    nodes: BTreeMap<Name, Account>,
    groups: BTreeMap<Name, Account>,
    /// When the latest `down` fell, and when that node was last heard.
    last_down: (f64, f64),
}

impl Ledger {
    pub fn new(log: &Log) -> Self {
        let (since, until) = log.extent();
        Self {
            rules: Rules {
                since: since.as_millis_f64(),
                until: until.as_millis_f64(),
                is_blind: false,
            },
            // A hub that wakes is told all that it missed.
            counts_stalls: !log.is_history(),
            nodes: BTreeMap::new(),
            groups: BTreeMap::new(),
            last_down: (f64::NAN, 0.0),
        }
    }

    pub fn follow(&mut self, at: Moment, turn: Turn) {
        let at = at.as_millis_f64();
        match turn {
            Turn::Event(event) => self.take(at, event),
            Turn::Standings(standings) => self.stand(at, standings),
            Turn::Break => self.stand(at, &Standings::default()),
            Turn::Settings(_) | Turn::Labels(..) | Turn::Page(_) => {}
        }
    }

    fn enter_all(&mut self, to: f64, is_blind_next: bool) {
        let all = self.nodes.values_mut().chain(self.groups.values_mut());
        all.for_each(|account| account.enter(to, self.rules));
        self.rules.is_blind = is_blind_next;
    }

    fn stand(&mut self, at: f64, standings: &Standings) {
        self.enter_all(at, false);
        let rules = self.rules;
        let all = self.nodes.values_mut().chain(self.groups.values_mut());
        all.for_each(|account| account.condition = Condition::Unknown);
        for node in &standings.nodes {
            self.node(&node.name, node.host.as_ref())
                .change(at, node.state.into(), rules);
            if !node.maintenance_left.is_zero() {
                self.maintain(at, &node.name, node.maintenance_left.as_millis_f64());
            }
        }
        for (name, trusted) in &standings.groups {
            (self.groups.entry(name.clone()).or_default()).change(at, (*trusted).into(), rules);
        }
    }

    fn node(&mut self, name: &Name, host: Option<&Name>) -> &mut Account {
        let of_host = host
            .and_then(|it| self.nodes.get(it))
            .map(|it| it.maintained[0]);
        let rules = self.rules;
        self.nodes.entry(name.clone()).or_insert_with(|| Account {
            maintained: [0.0, of_host.unwrap_or(0.0)],
            entered: rules.since,
            ..Account::default()
        })
    }

    /// A host's maintenance covers its services.
    fn maintain(&mut self, at: f64, name: &Name, length: f64) {
        let (rules, prefix) = (self.rules, format!("{name}/"));
        let own = self.node(name, None);
        own.enter(at, rules);
        own.maintained[0] = at + length;
        let later = (Bound::Included(prefix.as_str()), Bound::Unbounded);
        let services = self.nodes.range_mut::<str, _>(later);
        for (_, service) in services.take_while(|it| it.0.starts_with(&prefix)) {
            service.enter(at, rules);
            service.maintained[1] = at + length;
        }
    }

    fn take(&mut self, at: f64, event: &Event) {
        let (rules, silence) = (self.rules, event.silence_ms.unwrap_or(0.0));
        // What a `down` brings with it began when that node fell silent too.
        let began = if self.last_down.0 == at {
            self.last_down.1
        } else {
            at
        };
        match (event.event, &event.node, &event.group) {
            (EventKind::Blind | EventKind::Sighted, ..) => {
                self.enter_all(at, event.event == EventKind::Blind);
            }
            (EventKind::Stall, ..) if self.counts_stalls && silence >= LONG_STALL_MS => {
                self.enter_all(at, true);
                self.enter_all(at + silence, rules.is_blind);
            }
            (EventKind::Maintenance, Some(name), _) => {
                self.maintain(
                    at,
                    name,
                    event.maintenance().unwrap_or_default().as_millis_f64(),
                );
            }
            (EventKind::Forgotten, Some(name), _) => {
                self.node(name, None).change(at, Condition::Unknown, rules);
            }
            (EventKind::Down, Some(name), _) => {
                let began = match event.host {
                    Some(_) => began.min(at - silence),
                    None => at - silence,
                };
                self.last_down = (at, began);
                let account = self.node(name, event.host.as_ref());
                let began = if account.condition == Condition::Up {
                    began
                } else {
                    at
                };
                account.change(began, Condition::Down, rules);
            }
            (kind, Some(name), _) => {
                if let Some(state) = kind.state() {
                    (self.node(name, event.host.as_ref())).change(at, state.into(), rules);
                }
            }
            (kind, None, Some(name)) => {
                if let Some(trusted) = kind.trust() {
                    let account = self.groups.entry(name.clone()).or_default();
                    let falls = trusted == Some(false) && account.condition == Condition::Up;
                    account.change(if falls { began } else { at }, trusted.into(), rules);
                }
            }
            _ => {}
        }
    }

    /// Time that was asked for and that the recording does not reach is unknown.
    pub fn finish(self, log: &Log) -> Uptime {
        let (start, end) = log.extent();
        let (since, until) = log.period();
        let beyond = (log.time_at(start).0 - since.0) + (until.0 - log.time_at(end).0);
        let period_ms = end.since(start).as_millis_f64() + beyond as f64;
        let totals = |accounts: BTreeMap<Name, Account>| {
            Vec::from_iter(accounts.iter().map(|(name, it)| it.total(name, period_ms)))
        };
        Uptime {
            since,
            until,
            nodes: totals(self.nodes),
            groups: totals(self.groups),
        }
    }
}

impl Uptime {
    pub fn of(log: &Log) -> Result<Self> {
        let mut ledger = Ledger::new(log);
        log.story(Telling::Uptime, |at, turn| ledger.follow(at, turn))?;
        Ok(ledger.finish(log))
    }
}
