//! A hub's counters for Prometheus, which takes any fall for a restart from zero.
//!
//! Sources restart, come and go, so the hub adds up how much their counters rose between scrapes.

use std::collections::BTreeMap;
use std::sync::Arc;

use qualm_common::merge::Figures;
use qualm_common::model::event::State;
use qualm_common::model::id::Name;
use qualm_common::model::settings::MAX_DETECTORS;
use qualm_common::model::view::{MonitorStatus, NodeStatus, Status};

const MAX_KINDS_SHED: usize = 64;
/// A node's monitors may run different detectors, whose counts are kept for its return to them.
const MAX_DETECTORS_KEPT: usize = MAX_DETECTORS * 4;
/// A source reuses a status for a second, so one that is older by more is of a new run.
const OLDEST_REUSED_MS: f64 = 5_000.0;

#[derive(Default)]
pub struct Counters {
    /// Each source's status at the last scrape.
    earlier: BTreeMap<String, Arc<Status>>,
    /// When that was, on the hub's clock.
    scraped_ms: Option<f64>,
    sums: MonitorStatus,
    nodes: BTreeMap<Name, Mistakes>,
}

/// Those of a node's detectors. The verdict's are the hub's own.
#[derive(Default)]
struct Mistakes {
    /// The one that was shown last is last.
    detectors: Vec<(Arc<str>, u64)>,
}

/// A source's status now, and the one that its rise is counted from. None stands for zeros.
type Rise = (Option<Arc<Status>>, Arc<Status>);

fn add_rise(total: &mut u64, before: Option<u64>, now: u64) {
    *total = total.saturating_add(now.saturating_sub(before.unwrap_or(0)));
}

fn has_restarted(before: &Status, now: &Status) -> bool {
    let started = now.time.0 as f64 - now.t_ms;
    now.monitor.id != before.monitor.id
        || started > before.time.0 as f64
        || now.t_ms < before.t_ms - OLDEST_REUSED_MS
}

impl Counters {
    /// Replaces the counters of `status`, which is `outline` with `figures` added.
    pub fn carry_on(&mut self, outline: &Status, figures: &[Figures], status: &mut Status) {
        let rises: BTreeMap<_, _> = figures.iter().map(|f| (&*f.source, self.rise(f))).collect();
        rises.values().for_each(|rise| self.add_to_sums(rise));
        let (sums, shown) = (&self.sums, &mut status.monitor);
        (shown.received, shown.dropped) = (sums.received, sums.dropped);
        (shown.rejected, shown.probes) = (sums.rejected, sums.probes);
        shown.stalls = sums.stalls.saturating_add(outline.monitor.stalls);
        shown.shed.clone_from(&sums.shed);

        let mut known = std::mem::take(&mut self.nodes);
        for (outlined, node) in outline.nodes.iter().zip(&mut status.nodes) {
            let paths = outlined.paths.iter();
            let paths = paths.filter_map(|path| Some((path.state, rises.get(&*path.monitor)?)));
            // One monitor counts at a time, since all of them may see the same mistake.
            let best =
                paths.min_by_key(|(state, _)| (state.is_none(), !state.is_some_and(State::counts)));
            let mut mistakes = known.remove(&node.name);
            if let (Some(mistakes), Some((_, rise))) = (&mut mistakes, best) {
                mistakes.add(&node.name, rise);
            }
            let mut mistakes = mistakes.unwrap_or_default();
            mistakes.show(node);
            self.nodes.insert(node.name.clone(), mistakes);
        }
        let latest = rises
            .into_iter()
            .map(|(source, (_, now))| (source.to_owned(), now));
        (self.earlier, self.scraped_ms) = (latest.collect(), Some(outline.t_ms));
    }

    fn rise(&self, figures: &Figures) -> Rise {
        let now = figures.status.clone();
        match self.earlier.get(&figures.source) {
            Some(before) if has_restarted(before, &now) => (None, now),
            Some(before) if now.t_ms < before.t_ms => (Some(before.clone()), before.clone()),
            Some(before) => (Some(before.clone()), now),
            // What a newcomer counted long ago would look like a burst.
            None if self.scraped_ms.is_some_and(|at| figures.shift_ms < at) => {
                (Some(now.clone()), now)
            }
            None => (None, now),
        }
    }

    fn add_to_sums(&mut self, (before, now): &Rise) {
        let (before, now) = (before.as_ref().map(|status| &status.monitor), &now.monitor);
        let sums = &mut self.sums;
        add_rise(&mut sums.received, before.map(|m| m.received), now.received);
        add_rise(&mut sums.dropped, before.map(|m| m.dropped), now.dropped);
        add_rise(&mut sums.rejected, before.map(|m| m.rejected), now.rejected);
        add_rise(&mut sums.stalls, before.map(|m| m.stalls), now.stalls);
        add_rise(&mut sums.probes, before.map(|m| m.probes), now.probes);
        for (what, &count) in &now.shed {
            if sums.shed.len() < MAX_KINDS_SHED || sums.shed.contains_key(what) {
                let before = before.and_then(|m| m.shed.get(what).copied());
                add_rise(sums.shed.entry(what.clone()).or_default(), before, count);
            }
        }
    }
}

impl Mistakes {
    fn add(&mut self, name: &Name, (before, now): &Rise) {
        let Some(now) = now.node(name) else { return };
        let before = before.as_ref().and_then(|status| status.node(name));
        // A brief status has no detectors, which does not mean that they were at zero.
        if before.is_some_and(|node| node.detectors.is_empty()) {
            return;
        }
        for (spec, total) in &mut self.detectors {
            let count =
                |node: &NodeStatus| Some(node.detectors.iter().find(|d| d.spec == *spec)?.mistakes);
            add_rise(total, before.and_then(count), count(now).unwrap_or(0));
        }
    }

    fn show(&mut self, node: &mut NodeStatus) {
        for detector in &mut node.detectors {
            let known = self
                .detectors
                .extract_if(.., |(spec, _)| *spec == detector.spec)
                .next();
            detector.mistakes = known.map_or(detector.mistakes, |(_, total)| total);
            self.detectors
                .push((detector.spec.clone(), detector.mistakes));
        }
        self.detectors
            .drain(..self.detectors.len().saturating_sub(MAX_DETECTORS_KEPT));
    }
}

#[cfg(test)]
mod tests {
    use qualm_common::merge::add_figures;
    use qualm_common::model::event::WallTime;
    use qualm_common::model::view::{Depth, DetectorStatus, PathStatus, SourceStatus};

    use super::*;

    /// A monitor that started at one second, was asked at another, and has this count in every counter.
    fn source(name: &str, started: u32, asked: u32, count: u64) -> Figures {
        let detector = DetectorStatus {
            spec: "phi".into(),
            level: 0.0,
            suspicion: 0.0,
            suspected: false,
            timeout_ms: 0.0,
            mistakes: count,
        };
        let node = NodeStatus {
            detectors: vec![detector],
            ..NodeStatus::unseen("n".parse().unwrap())
        };
        let monitor = MonitorStatus {
            received: count,
            dropped: count,
            rejected: count,
            stalls: count,
            probes: count,
            shed: [("records".to_owned(), count)].into(),
            ..MonitorStatus::default()
        };
        let status = Status {
            time: WallTime(i64::from(asked) * 1_000),
            t_ms: f64::from(asked - started) * 1e3,
            nodes: vec![node],
            monitor,
            ..Status::default()
        };
        Figures {
            source: name.to_owned(),
            status: Arc::new(status),
            one_way_ms: 0.0,
            shift_ms: f64::from(started) * 1e3,
        }
    }

    /// Gives the sum that the process's counters agree on, and the mistakes of the node's detector.
    #[track_caller]
    fn scrape(counters: &mut Counters, figures: &[Figures]) -> (u64, u64) {
        let names = || figures.iter().map(|figures| figures.source.clone());
        let paths = names().map(|monitor| PathStatus {
            monitor,
            state: Some(State::Up),
        });
        let node = NodeStatus {
            paths: paths.collect(),
            ..NodeStatus::unseen("n".parse().unwrap())
        };
        let outline = Status {
            t_ms: figures[0].status.time.0 as f64,
            nodes: vec![node],
            sources: names()
                .map(|name| SourceStatus {
                    name,
                    ..SourceStatus::default()
                })
                .collect(),
            ..Status::default()
        };
        let mut status = outline.clone();
        add_figures(&mut status, figures, Depth::Full);
        counters.carry_on(&outline, figures, &mut status);
        let (own, node) = (&status.monitor, &status.nodes[0]);
        assert_eq!(
            [
                own.dropped,
                own.rejected,
                own.stalls,
                own.probes,
                own.shed["records"]
            ],
            [own.received; 5]
        );
        (own.received, node.detectors[0].mistakes)
    }

    #[test]
    fn a_restart_counts_from_zero_even_past_the_old_count() {
        let counters = &mut Counters::default();
        assert_eq!(scrape(counters, &[source("a", 0, 2, 50)]), (50, 50));
        assert_eq!(scrape(counters, &[source("a", 3, 4, 5)]), (55, 55));
        assert_eq!(scrape(counters, &[source("a", 5, 60, 70)]), (125, 125));
    }

    #[test]
    fn an_older_status_of_the_same_run_counts_nothing_twice() {
        let counters = &mut Counters::default();
        for (asked, count, shown) in [(10, 50, 50), (9, 40, 50), (11, 60, 60)] {
            assert_eq!(
                scrape(counters, &[source("a", 0, asked, count)]),
                (shown, shown)
            );
        }
    }

    #[test]
    fn sources_come_and_go_with_no_fall_and_no_burst() {
        let counters = &mut Counters::default();
        let both = |asked, a, b| [source("a", 0, asked, a), source("b", 0, asked, b)];
        assert_eq!(scrape(counters, &both(10, 900, 3)), (903, 900));
        assert_eq!(scrape(counters, &[source("b", 0, 20, 4)]), (904, 901));
        assert_eq!(scrape(counters, &both(30, 950, 4)), (904, 901));
        assert_eq!(scrape(counters, &both(40, 951, 5)), (906, 902));
        counters.carry_on(&Status::default(), &[], &mut Status::default());
        assert!(counters.nodes.is_empty() && counters.earlier.is_empty());
    }
}
