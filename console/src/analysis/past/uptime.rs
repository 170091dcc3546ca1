//! Availability over a period. Serialised, an [`Uptime`] is the output of `uptime --json`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use anyhow::Result;
use qualm_common::model::change::NodeChange;
use qualm_common::model::event::{CheckCount, Event, EventKind, State, WallTime};
use qualm_common::model::history::Standings;
use qualm_common::model::id::{Name, NodeKind};
use qualm_common::model::settings::Settings;
use qualm_common::time::Moment;
use serde::Serialize;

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
    /// The share of a service's checks, or of a target's probes, that failed. All fail while it is down.
    pub failed_checks: Option<f64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Condition {
    Up,
    Down,
    Left,
    Unseen,
    #[default]
    Unknown,
}

impl From<State> for Condition {
    fn from(state: State) -> Self {
        match state {
            State::Up | State::Suspect | State::Conflict => Self::Up,
            State::Down => Self::Down,
            State::Left => Self::Left,
            State::Unseen => Self::Unseen,
            State::Unknown => Self::Unknown,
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
    /// An expected node that is away for longer than this is down.
    grace: f64,
}

#[derive(Default)]
struct Account {
    condition: Condition,
    /// The time up to here has been entered.
    entered: f64,
    /// Until when it is under maintenance itself, and its host is.
    maintained: [f64; 2],
    /// The time in each condition.
    times: [f64; 5],
    is_expected: bool,
    /// Since when it has been `left` or `unseen`, with no sign of life between.
    away_since: Option<f64>,
    /// Only a service or a target has these.
    checks: Option<Checks>,
    maintenance: f64,
    /// The length so far of the outage that is under way.
    outage: Option<f64>,
    outages: u64,
    longest: f64,
}

/// The time for which the checks of a node that was up have failed.
#[derive(Clone, Copy, Default)]
struct Checks {
    failed: f64,
    /// The end of the latest count, and that count.
    latest: Option<(f64, CheckCount)>,
}

impl Checks {
    /// Each of a node's monitors counts its checks, so time that another has covered is left out.
    fn add(&mut self, at: f64, count: CheckCount, rules: Rules) {
        let counted_until = self.latest.map_or(f64::MIN, |(end, _)| end);
        let time = rules.inside((at - count.over_ms).max(counted_until), at);
        self.failed += time * count.failed as f64 / count.made.max(1) as f64;
        self.latest = Some((at.max(counted_until), count));
    }

    /// A count that was still under way when the recording broke off is taken to be like the last.
    fn break_off(&mut self, at: f64, rules: Rules) {
        if let Some((_, count)) = self
            .latest
            .filter(|(end, count)| at - end < 2.0 * count.over_ms)
        {
            let over_ms = 2.0 * count.over_ms;
            self.add(at, CheckCount { over_ms, ..count }, rules);
        }
        self.latest = None;
    }
}

impl Rules {
    /// How much of this time is in the period.
    fn inside(self, from: f64, to: f64) -> f64 {
        (to.min(self.until) - from.max(self.since)).max(0.0)
    }
}

impl Account {
    fn enter(&mut self, to: f64, rules: Rules) {
        let is_away = matches!(self.condition, Condition::Left | Condition::Unseen);
        match self.away_since.filter(|_| is_away && self.is_expected) {
            Some(since) => {
                self.enter_as(self.condition, to.min(since + rules.grace), rules);
                self.enter_as(Condition::Down, to, rules);
            }
            None => self.enter_as(self.condition, to, rules),
        }
    }

    fn enter_as(&mut self, condition: Condition, to: f64, rules: Rules) {
        let (from, to) = (self.entered, to.max(self.entered));
        self.entered = to;
        let resumed = self.maintained[0].max(self.maintained[1]).clamp(from, to);
        self.maintenance += rules.inside(from, resumed);
        let time = rules.inside(resumed, to);
        if rules.is_blind || time == 0.0 {
            return;
        }
        self.times[condition as usize] += time;
        if condition == Condition::Down {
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
            let was_away = self.away_since.is_some();
            self.away_since = match condition {
                Condition::Up | Condition::Down => None,
                Condition::Left | Condition::Unseen => self.away_since.or(Some(at)),
                Condition::Unknown => self.away_since,
            };
            // An outage goes on through a time in which nobody watched.
            if condition == Condition::Up || (condition == Condition::Left && !was_away) {
                self.outage = None;
            }
        }
    }

    fn total(&self, name: &Name, period_ms: f64) -> Availability {
        let [up, down, left, ..] = self.times;
        let share = |time: f64| (up + down > 0.0).then(|| (time / (up + down)).min(1.0));
        let rounded = |ms: f64| ms.round().max(0.0);
        Availability {
            name: name.clone(),
            availability: share(up),
            failed_checks: self.checks.and_then(|checks| share(checks.failed + down)),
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
        // A hub that wakes is told all that it missed.
        Self::between(log.extent(), !log.is_history())
    }

    /// With `counts_stalls`, nobody watched during the server's long stalls.
    pub fn between((since, until): (Moment, Moment), counts_stalls: bool) -> Self {
        Self {
            rules: Rules {
                since: since.as_millis_f64(),
                until: until.as_millis_f64(),
                is_blind: false,
                grace: 0.0,
            },
            counts_stalls,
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
            Turn::Break => self.break_off(at),
            Turn::Settings(settings) => self.expect(at, settings),
            Turn::Labels(..) | Turn::Page(_) => {}
        }
    }

    fn enter_all(&mut self, to: f64, is_blind_next: bool) {
        let all = self.nodes.values_mut().chain(self.groups.values_mut());
        all.for_each(|account| account.enter(to, self.rules));
        self.rules.is_blind = is_blind_next;
    }

    fn expect(&mut self, at: f64, settings: &Settings) {
        self.enter_all(at, self.rules.is_blind);
        self.rules.grace = settings.grace.as_millis_f64();
        for account in self.nodes.values_mut() {
            account.is_expected = false;
        }
        for name in &settings.expected {
            self.node(name, None).is_expected = true;
        }
    }

    fn break_off(&mut self, at: f64) {
        self.lose_sight(at);
        for checks in self
            .nodes
            .values_mut()
            .filter_map(|account| account.checks.as_mut())
        {
            checks.break_off(at, self.rules);
        }
    }

    fn lose_sight(&mut self, at: f64) {
        self.enter_all(at, false);
        let all = self.nodes.values_mut().chain(self.groups.values_mut());
        all.for_each(|account| account.condition = Condition::Unknown);
    }

    fn stand(&mut self, at: f64, standings: &Standings) {
        self.lose_sight(at);
        let rules = self.rules;
        for node in &standings.nodes {
            let account = self.node(&node.name, node.host.as_ref());
            account.change(at, node.state.into(), rules);
            if let Some(since) = account.away_since.as_mut().filter(|_| node.state.is_away()) {
                *since = since.min(at - node.lasted.as_millis_f64());
            }
            if node.kind() != NodeKind::Host {
                account.checks.get_or_insert_default();
            }
            if !node.maintenance_left.is_zero() {
                self.maintain(at, &node.name, node.maintenance_left.as_millis_f64());
            }
        }
        // A server lists the nodes that it expects from its start, with no event.
        let listed: BTreeSet<_> = standings.nodes.iter().map(|node| &node.name).collect();
        for (name, account) in &mut self.nodes {
            if account.is_expected && !listed.contains(name) {
                account.change(at, Condition::Unseen, rules);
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
        let account = self.nodes.entry(name.clone()).or_insert_with(|| Account {
            maintained: [0.0, of_host.unwrap_or(0.0)],
            entered: rules.since,
            ..Account::default()
        });
        if host.is_some() {
            account.checks.get_or_insert_default();
        }
        account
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
        let (rules, silence) = (self.rules, event.silence_ms().unwrap_or(0.0));
        // What a `down` brings with it began when that node fell silent too.
        let began = if self.last_down.0 == at {
            self.last_down.1
        } else {
            at
        };
        match (event.kind(), event.node(), event.group()) {
            (EventKind::Blind | EventKind::Sighted, ..) => {
                self.enter_all(at, event.kind() == EventKind::Blind);
            }
            (EventKind::Stall, ..) if self.counts_stalls && event.blind_stall().is_some() => {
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
                let account = self.node(name, None);
                account.change(at, Condition::Unknown, rules);
                account.away_since = None;
                if account.is_expected {
                    account.change(at, Condition::Unseen, rules);
                }
            }
            (EventKind::Checks, Some(name), _) => {
                let checks = self.node(name, event.host()).checks.get_or_insert_default();
                if let Some(NodeChange::Checks(count)) = event.node_change() {
                    checks.add(at, count, rules);
                }
            }
            (EventKind::Down, Some(name), _) => {
                let began = match event.host() {
                    Some(_) => began.min(at - silence),
                    None => at - silence,
                };
                self.last_down = (at, began);
                let account = self.node(name, event.host());
                let began = if account.condition == Condition::Up {
                    began
                } else {
                    at
                };
                account.change(began, Condition::Down, rules);
            }
            (kind, Some(name), _) => {
                if let Some(state) = kind.state() {
                    (self.node(name, event.host())).change(at, state.into(), rules);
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
        let (nodes, groups) = self.totals(period_ms);
        Uptime {
            since,
            until,
            nodes,
            groups,
        }
    }

    /// Gives the figures of the nodes, and those of the groups.
    pub fn totals(&self, period_ms: f64) -> (Vec<Availability>, Vec<Availability>) {
        let totals = |accounts: &BTreeMap<Name, Account>| {
            let all = accounts.iter();
            all.map(|(name, account)| account.total(name, period_ms))
                .collect()
        };
        (totals(&self.nodes), totals(&self.groups))
    }
}

impl Uptime {
    pub fn of(log: &Log) -> Result<Self> {
        let mut ledger = Ledger::new(log);
        log.story(Telling::Uptime, |at, turn| ledger.follow(at, turn))?;
        Ok(ledger.finish(log))
    }
}
