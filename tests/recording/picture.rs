//! The picture that is read back from a log is the one that its server showed at the time.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use qualm::internals::analysis::Uptime;
use qualm::internals::config::{Config, Party};
use qualm::internals::recording::{Coverage, HistoryRecorder, Log, Target, Window};
use qualm::internals::sim::{EPOCH, Simulation};
use qualm_common::merge::{About, Merge, News, SourceMessage, Stamp};
use qualm_common::model::event::{Event, State};
use qualm_common::model::history::{NodeStanding, Standings};
use qualm_common::model::id::{Name, NodeKind};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, NodeStatus, Status};
use qualm_common::picture::{Availability, Entry, Ledger, Picture};
use qualm_common::time::{Moment, Span};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use crate::scenarios::random::check_seeds;

const USUAL_SEEDS: u64 = 40;
const BUDGET_BYTES: u64 = 1 << 30;
/// Most looks fall in the first minute, which is where the faults are.
const LOOKS_EARLY: usize = 9;
const LOOKS_ANYWHERE: usize = 3;

/// How much there was to compare, so that a test which compares nothing cannot pass.
#[derive(Debug, Default)]
struct Compared {
    pictures: usize,
    outages: usize,
    untrusted_groups: usize,
    periods: usize,
    periods_with_downtime: usize,
}

/// What a server showed at one moment.
struct Look {
    status: Status,
    settings: Settings,
    /// The moment on the log's timeline.
    at: Moment,
    /// When the server's run began, on the scenario's clock.
    started: Moment,
    /// How many events the server had told by then.
    events: usize,
}

/// Puts what must agree into lines, each under the name of its subject.
fn facts(status: &Status) -> BTreeMap<String, String> {
    let mut facts = BTreeMap::new();
    for node in &status.nodes {
        let is_maintained = node.maintenance_ms.is_some();
        let fact = (
            node.kind,
            &node.host,
            node.state,
            node.diagnosis,
            is_maintained,
        );
        let fact = format!("{fact:?} {:?}", node.labels);
        facts.insert(format!("node {}", node.name), fact);
    }
    for group in &status.groups {
        let members: Vec<_> = group.members().collect();
        let fact = format!("{:?} {:?} {members:?}", group.trusted, group.levels);
        facts.insert(format!("group {}", group.name), fact);
    }
    for outage in &status.outages {
        facts.insert(
            format!("outage of {:?}", outage.nodes),
            format!("{outage:?}"),
        );
    }
    for path in &status.mesh.broken {
        facts.insert(
            format!("path {} to {}", path.from, path.to),
            "broken".into(),
        );
    }
    facts
}

fn times(nodes: &[Availability], groups: &[Availability]) -> BTreeMap<String, String> {
    let mut facts = BTreeMap::new();
    for row in nodes.iter().chain(groups) {
        let times = [row.up_ms, row.down_ms, row.left_ms, row.maintenance_ms];
        if times.iter().any(|&ms| ms > 0.0) {
            let fact = format!("{times:?} in {} outages", row.outages);
            facts.insert(format!("uptime of {}", row.name), fact);
        }
    }
    facts
}

fn compare(live: &BTreeMap<String, String>, read: &BTreeMap<String, String>) -> Result<(), String> {
    let mut subjects = live.keys().chain(read.keys());
    match subjects.find(|&subject| live.get(subject) != read.get(subject)) {
        Some(subject) => Err(format!(
            "{subject} was {:?}, and is read back as {:?}",
            live.get(subject),
            read.get(subject)
        )),
        None => Ok(()),
    }
}

fn picture_of(log: &Log, at: Moment) -> Status {
    let mut picture = Picture::default();
    log.story(Coverage::Whole, |at, entry| picture.follow(at, entry))
        .unwrap();
    picture.status(at)
}

fn standing_of(node: &NodeStatus, went_away: Option<Span>) -> NodeStanding {
    NodeStanding {
        went_away,
        host: node.host.clone(),
        is_target: node.kind == NodeKind::Target,
        state: node.state,
        lasted: Span::from_millis_f64(node.state_ms),
        maintenance_left: Span::from_millis_f64(node.maintenance_ms.unwrap_or(0.0)),
        ..NodeStanding::unseen(node.name.clone())
    }
}

/// Works out the uptime between two looks at one run from the first's status and the events that
/// the server then told, with no help from the log.
fn live_uptime(from: &Look, to: &Look, events: &[Event], party: Party) -> Ledger {
    let groups = from.status.groups.iter();
    let looked = Moment::ZERO + Span::from_millis_f64(from.status.t_ms);
    let told = picture_of_events(from, &events[..from.events]);
    let nodes = from.status.nodes.iter().map(|node| {
        let past = told
            .node(&node.name)
            .filter(|past| past.state == node.state);
        standing_of(node, past.and_then(|past| past.away_for(looked)))
    });
    let standings = Standings {
        nodes: nodes.collect(),
        groups: groups
            .map(|group| (group.name.clone(), group.trusted))
            .collect(),
        is_blind: told.is_blind(),
        ..Standings::default()
    };
    let mut ledger = Ledger::between((from.at, to.at), matches!(party, Party::Monitor(_)));
    ledger.follow(from.at, Entry::Settings(&from.settings));
    ledger.follow(from.at, Entry::Standings(&standings));
    for event in &events[from.events..to.events] {
        ledger.follow(from.at + event.at().since(looked), Entry::Event(event));
    }
    ledger.follow(to.at, Entry::Break);
    ledger
}

/// Only the events tell when an absence began, and whether a hub itself is blind. Its status is also
/// blind when one of its monitors is.
fn picture_of_events(look: &Look, events: &[Event]) -> Picture {
    let mut picture = Picture::default();
    picture.follow(look.started, Entry::Settings(&look.settings));
    for event in events.iter().filter(|event| event.at() >= look.started) {
        picture.follow(event.at(), Entry::Event(event));
    }
    picture
}

/// Compares one server's present with its log. Gives None if it is not running.
fn look_at(
    simulation: &mut Simulation,
    party: Party,
    earlier: Option<&Look>,
    compared: &mut Compared,
) -> Result<Option<Look>, String> {
    let now = simulation.now();
    let cluster = simulation.cluster();
    if !cluster.is_serving(party) {
        return Ok(None);
    }
    let (flush, settings) = match party {
        Party::Hub(index) => {
            let hub = &mut cluster.hubs[index];
            (hub.flush_history(now), hub.merge.settings())
        }
        Party::Monitor(index) | Party::Node(index) => {
            let pipeline = &mut cluster.monitors[index].pipeline;
            (
                pipeline.flush_recording(),
                pipeline.engine.settings().clone(),
            )
        }
    };
    let path = flush.unwrap().wait().unwrap().unwrap();
    let log = Log::open(&path, &Window::default()).unwrap();
    let status = cluster.status(party, Depth::Brief);
    let (process, told) = cluster.process(party);
    let look = Look {
        at: process.clock(now) + log.outline.runs.last().unwrap().shift,
        started: process.started,
        events: told.events.len(),
        status,
        settings,
    };

    let live = facts(&look.status);
    compare(&live, &facts(&picture_of(&log, look.at)))?;
    let latest = log.within(look.at, Moment::NEVER);
    compare(&live, &facts(&picture_of(&latest, look.at)))
        .map_err(|why| format!("from the latest checkpoint, {why}"))?;
    compared.pictures += 1;
    compared.outages += look.status.outages.len();
    let groups = look.status.groups.iter();
    compared.untrusted_groups += groups.filter(|group| group.trusted == Some(false)).count();

    if let Some(earlier) =
        earlier.filter(|earlier| is_comparable(earlier, &look, &told.events, party))
    {
        let read = Uptime::of(&log.within(earlier.at, look.at)).unwrap();
        let period_ms = look.at.since(earlier.at).as_millis_f64();
        let (nodes, groups) = live_uptime(earlier, &look, &told.events, party).totals(period_ms);
        compare(&times(&nodes, &groups), &times(&read.nodes, &read.groups))?;
        compared.periods += 1;
        compared.periods_with_downtime += usize::from(nodes.iter().any(|node| node.down_ms > 0.0));
    }
    Ok(Some(look))
}

/// Whether the live events alone tell the whole period. They do not cover a restart or new settings,
/// and a hub begins a maintenance on its own command, a moment before a monitor's event tells of it.
fn is_comparable(from: &Look, to: &Look, events: &[Event], party: Party) -> bool {
    let mut between = events[from.events..to.events].iter();
    let has_maintenance = between.any(|event| event.maintenance().is_some());
    from.started == to.started
        && from.settings == to.settings
        && !(has_maintenance && matches!(party, Party::Hub(_)))
}

fn folder_for(state: &Path, name: &str) -> Target {
    Target {
        state_dir: Some(state.join(name)),
        lossless: true,
        ..Target::default()
    }
}

fn play(config: &Config) -> Result<Compared, String> {
    let state = TempDir::new().unwrap();
    let mut simulation = Simulation::new(config).unwrap();
    let monitor = &mut simulation.cluster().monitors[0];
    monitor.keep_recording(folder_for(state.path(), "monitor"), BUDGET_BYTES);
    let mut servers = vec![(Party::Monitor(0), None)];
    if !config.scenario.hubs.is_empty() {
        let target = folder_for(state.path(), "hub");
        simulation.keep_history(target, BUDGET_BYTES).unwrap();
        servers.push((Party::Hub(0), None));
    }

    let mut rng = ChaCha8Rng::seed_from_u64(config.scenario.seed);
    let ends = [60_000_000; LOOKS_EARLY]
        .into_iter()
        .chain([simulation.end().as_micros(); LOOKS_ANYWHERE]);
    let mut moments: Vec<_> = ends.map(|end| rng.random_range(0..end)).collect();
    moments.sort_unstable();
    let mut compared = Compared::default();
    for moment in moments.into_iter().map(Moment::from_micros) {
        simulation.run_until(moment);
        for (party, latest) in &mut servers {
            let look = look_at(&mut simulation, *party, latest.as_ref(), &mut compared);
            let at = moment.since(Moment::ZERO);
            *latest = look
                .map_err(|why| format!("{party:?} at {at}: {why}"))?
                .or(latest.take());
        }
    }
    simulation.finish().unwrap();
    Ok(compared)
}

#[test]
fn the_past_is_what_the_present_was() {
    let seeds = check_seeds(USUAL_SEEDS, play);
    let sum = |count: fn(&Compared) -> usize| seeds.iter().map(count).sum::<usize>();
    let all = Compared {
        pictures: sum(|seed| seed.pictures),
        outages: sum(|seed| seed.outages),
        untrusted_groups: sum(|seed| seed.untrusted_groups),
        periods: sum(|seed| seed.periods),
        periods_with_downtime: sum(|seed| seed.periods_with_downtime),
    };
    println!("{} seeds: {all:?}", seeds.len());
    let rarest = all.outages.min(all.untrusted_groups);
    assert!(
        rarest.min(all.periods_with_downtime) >= seeds.len() / 2,
        "{all:?}"
    );
}

fn second(secs: u64) -> Moment {
    Moment::ZERO + Span::from_secs(secs)
}

fn expected_with_a_minute_of_grace() -> (Name, Settings) {
    let name: Name = "db-1".parse().unwrap();
    let settings = Settings {
        expected: vec![name.clone()],
        grace: Span::from_secs(60),
        ..Settings::default()
    };
    (name, settings)
}

#[test]
fn a_checkpoint_keeps_the_grace_that_a_node_has_used() {
    let (name, settings) = expected_with_a_minute_of_grace();
    let vote = |state| {
        let vote = serde_json::json!({
            "node": name, "state": state, "labels": {}, "incarnation": 1,
            "age": "0s", "monitors": [], "suspected_by": 0,
        });
        serde_json::from_value(vote).unwrap()
    };
    let mut picture = Picture::default();
    picture.follow(second(0), Entry::Settings(&settings));
    for (secs, state) in [(1, "up"), (10, "left"), (30, "unknown"), (40, "left")] {
        picture.take_vote(second(secs), &vote(state));
    }
    let stored = serde_json::to_string(&picture.standings(second(50), |_| true)).unwrap();

    let mut ledger = Ledger::between((second(50), second(100)), false);
    ledger.follow(second(50), Entry::Settings(&settings));
    let standings = serde_json::from_str(&stored).unwrap();
    ledger.follow(second(50), Entry::Standings(&standings));
    ledger.follow(second(100), Entry::Break);
    let (nodes, _) = ledger.totals(50_000.0);
    assert_eq!((nodes[0].left_ms, nodes[0].down_ms), (20_000.0, 30_000.0));
}

#[test]
fn grace_does_not_run_from_a_checkpoint_at_which_a_node_was_unknown() {
    let (name, settings) = expected_with_a_minute_of_grace();
    let standing = |state| NodeStanding {
        state,
        ..NodeStanding::unseen(name.clone())
    };
    let standings = Standings {
        nodes: vec![standing(State::Unknown)],
        ..Standings::default()
    };
    let mut ledger = Ledger::between((second(10), second(100)), false);
    ledger.follow(second(10), Entry::Settings(&settings));
    ledger.follow(second(10), Entry::Standings(&standings));
    ledger.follow(second(30), Entry::Node(&standing(State::Left)));
    ledger.follow(second(100), Entry::Break);
    let (nodes, _) = ledger.totals(90_000.0);
    assert_eq!((nodes[0].left_ms, nodes[0].down_ms), (60_000.0, 10_000.0));
}

/// No scenario has targets, so this drives a merge with the vote of a monitor that has gained one.
#[test]
fn a_target_that_joins_between_checkpoints_is_a_target_in_the_past() {
    let state = TempDir::new().unwrap();
    let [joined, end] = [600, 700].map(second);
    let clock = |now| (now, EPOCH.carried(Moment::ZERO, now));
    let settings = Settings {
        keep_alive: Span::from_secs(100),
        ..Settings::default()
    };
    let mut merge = Merge::new(settings.clone(), Moment::ZERO, EPOCH);
    let target = folder_for(state.path(), "hub");
    let start = clock(Moment::ZERO);
    let mut history =
        HistoryRecorder::resume(&target, BUDGET_BYTES, &mut merge, start, Arc::default()).unwrap();
    let source = merge.add_source("monitor").unwrap();
    let vote = serde_json::json!({
        "node": "site", "kind": "target", "state": "up", "labels": {}, "incarnation": 1,
        "age": "0s", "monitors": [], "suspected_by": 0,
    });
    let vote = News::Vote(serde_json::from_value(vote).unwrap());
    let alive = SourceMessage::Alive {
        age: Span::ZERO,
        blind: false,
    };
    for now in (0..=700).map(second) {
        let mut messages = Vec::new();
        if now == Moment::ZERO {
            messages.push(SourceMessage::About(About::new(&settings)));
            messages.push(SourceMessage::Snapshot {
                votes: Vec::new(),
                missed: 0,
            });
        } else if now == joined {
            messages.push(SourceMessage::Changes(vec![vote.clone()]));
        }
        let (sent, time) = clock(now);
        for message in messages.into_iter().chain([alive.clone()]) {
            merge.receive(now, source, Stamp { sent, time }, message);
        }
        merge.advance(now);
        history.record(now, &merge.take_outputs());
        history.tick(clock(now), &mut merge);
    }
    history.finish().unwrap();

    let log = Log::open(&state.path().join("hub"), &Window::default()).unwrap();
    assert_eq!(picture_of(&log, end).nodes[0].kind, NodeKind::Target);
    assert_eq!(Uptime::of(&log).unwrap().nodes[0].failed_checks, Some(0.0));
}
