//! Counters, timeouts and scores, which a hub takes from its sources as they are.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::source::LAPSE;
use crate::model::id::Name;
use crate::model::view::{
    Depth, DetectorScore, MonitorStatus, NodeStatus, Review, SourceStatus, Status, name_outages,
};
use crate::time::Span;

/// The latest status that a source gave.
#[derive(Clone)]
pub struct Figures {
    pub source: String,
    pub status: Arc<Status>,
    /// Half of the shortest round trip to it.
    pub one_way_ms: f64,
    /// Add this to one of its `t_ms` to get the hub's.
    pub shift_ms: f64,
}

/// Completes an outline.
pub fn add_figures(status: &mut Status, figures: &[Figures], depth: Depth) {
    let mut links = Vec::new();
    for source in &mut status.sources {
        if let Some(figures) = figures.iter().find(|f| f.source == source.name) {
            source.transit_ms += figures.one_way_ms;
            add_totals(&mut status.monitor, source, &figures.status.monitor);
            links.push((&*source, &*figures.status));
        }
    }
    for node in &mut status.nodes {
        let views = links.iter().filter_map(|&(link, theirs)| {
            node.paths.iter().find(|path| path.monitor == link.name)?;
            Some((link, theirs.node(&node.name)?))
        });
        let mut views: Vec<_> = views.collect();
        if views.iter().any(|(link, _)| link.voting) {
            views.retain(|(link, _)| link.voting);
        }
        complete(node, &views);
        if depth == Depth::Brief {
            node.detectors = Vec::new();
        }
    }
    status.apply_hosts_to_services();
    name_outages(status);
}

fn add_totals(sum: &mut MonitorStatus, link: &SourceStatus, theirs: &MonitorStatus) {
    for (total, count) in [
        (&mut sum.received, theirs.received),
        (&mut sum.dropped, theirs.dropped),
        (&mut sum.rejected, theirs.rejected),
        (&mut sum.stalls, theirs.stalls),
        (&mut sum.probes, theirs.probes),
    ] {
        *total = total.saturating_add(count);
    }
    for (what, &count) in &theirs.shed {
        let total = sum.shed.entry(what.clone()).or_default();
        *total = total.saturating_add(count);
    }
    sum.listen = sum.listen.or(theirs.listen);
    if sum.detectors.is_empty() {
        sum.detectors.clone_from(&theirs.detectors);
    }
    if link.voting {
        sum.holding |= theirs.holding;
        let warnings = theirs.warnings.iter();
        (sum.warnings).extend(warnings.map(|warning| format!("{}: {warning}", link.name)));
    }
}

/// How much later the hub's `down` can be if this monitor freezes once.
///
/// A short freeze delays the monitor's own verdict, and a long one is waited for until it abstains.
/// A hub that has no other voter waits a little longer before it says that it cannot judge.
fn wait_if_frozen_ms(link: &SourceStatus, view: &NodeStatus, voters: usize) -> f64 {
    let lapse = if voters == 1 { LAPSE } else { Span::ZERO };
    (3.0 * link.keep_alive_ms + lapse.as_millis_f64()).max(view.timeout_ms)
}

/// Figures are those of the first monitor that hears the node, and limits are the worst of all.
fn complete(node: &mut NodeStatus, views: &[(&SourceStatus, &NodeStatus)]) {
    let hears_badly = |view: &NodeStatus| (!view.state.counts(), view.beats == 0);
    let Some(&(link, best)) = views.iter().min_by_key(|(_, view)| hears_badly(view)) else {
        return;
    };
    let all = || views.iter().map(|&(_, view)| view);
    let bounds = views.iter().map(|(link, view)| {
        view.bound_ms + link.transit_ms + wait_if_frozen_ms(link, view, views.len())
    });
    let agreeing = || all().filter(|view| view.state == node.state);
    let behind_a_hub = link.voting && !best.paths.is_empty();
    // A hub that has only just started does not know how long things have been so.
    let lasted = |view: &NodeStatus| {
        if view.state == node.state {
            view.state_ms
        } else {
            0.0
        }
    };
    let state_ms = all().map(lasted).fold(f64::INFINITY, f64::min);
    *node = NodeStatus {
        name: node.name.clone(),
        kind: node.kind,
        host: node.host.clone(),
        state: node.state,
        diagnosis: node.diagnosis,
        detail: node.detail.clone(),
        // The hub is only as quick as the slowest of them.
        lifeline: all().filter_map(|view| view.lifeline).max(),
        state_ms: state_ms.max(node.state_ms),
        trouble: node.trouble || agreeing().any(|view| view.trouble),
        bound_ms: if best.beats == 0 && node.host.is_none() {
            0.0
        } else {
            bounds.fold(0.0, f64::max)
        },
        threshold_ms: all().filter_map(|view| view.threshold_ms).reduce(f64::max),
        labels: node.labels.clone(),
        expected: node.expected || all().any(|view| view.expected),
        // What only one monitor sees is more likely its own path's.
        degraded: (best.degraded.iter().copied())
            .filter(|it| all().all(|view| view.degraded.contains(it)))
            .collect(),
        flapping: all().all(|view| view.flapping),
        unfit: all().any(|view| view.unfit),
        maintenance_ms: (all().filter_map(|view| view.maintenance_ms))
            .chain(node.maintenance_ms)
            .reduce(f64::max),
        hint: (node.hint.clone()).or_else(|| all().find_map(|view| view.hint.clone())),
        paths: if behind_a_hub {
            &best.paths
        } else {
            &node.paths
        }
        .clone(),
        ..best.clone()
    };
}

/// Scores are summed. A node's faults and incidents are those of the first source that has any.
///
/// Each review comes with its [`Figures::shift_ms`].
pub fn merge_reviews(reviews: Vec<(Review, f64)>) -> Review {
    let mut merged = Review::default();
    let mut first_source: [BTreeMap<Name, usize>; 2] = Default::default();
    for (index, (review, shift_ms)) in reviews.into_iter().enumerate() {
        let mut tells = |list: usize, node: &Name| {
            *first_source[list].entry(node.clone()).or_insert(index) == index
        };
        add_score(&mut merged.verdict, review.verdict, index);
        for score in review.scores {
            match merged.scores.iter_mut().find(|sum| sum.spec == score.spec) {
                Some(sum) => add_score(sum, score, index),
                None => merged.scores.push(score),
            }
        }
        for mut fault in review.faults.into_iter().filter(|f| tells(0, &f.node)) {
            fault.began_ms += shift_ms;
            fault.ended_ms = fault.ended_ms.map(|ended| ended + shift_ms);
            merged.faults.push(fault);
        }
        for mut incident in review.incidents {
            incident.t_ms += shift_ms;
            incident.heard_ms += shift_ms;
            if incident.node.as_ref().is_none_or(|node| tells(1, node)) {
                merged.incidents.push(incident);
            }
        }
    }
    (merged.faults).sort_by(|a, b| a.began_ms.total_cmp(&b.began_ms));
    (merged.incidents).sort_by(|a, b| a.t_ms.total_cmp(&b.t_ms));
    merged
}

fn add_score(sum: &mut DetectorScore, score: DetectorScore, scores_in_sum: usize) {
    if scores_in_sum == 0 {
        *sum = score;
        return;
    }
    let mean = |a: f64, a_weight: u64, b: f64, b_weight: u64| {
        let (a_weight, b_weight) = (a_weight as f64, b_weight as f64);
        (a * a_weight + b * b_weight) / (a_weight + b_weight).max(1.0)
    };
    let over_sources = |a, b| mean(a, scores_in_sum as u64, b, 1);
    let over_detected = |a: Option<f64>, b: Option<f64>| match (a, b) {
        (Some(a), Some(b)) => Some(mean(a, sum.detected, b, score.detected)),
        _ => a.or(b),
    };
    *sum = DetectorScore {
        spec: sum.spec.clone(),
        mistakes: sum.mistakes.saturating_add(score.mistakes),
        injected_mistakes: sum
            .injected_mistakes
            .saturating_add(score.injected_mistakes),
        mistake_ms: mean(
            sum.mistake_ms,
            sum.mistakes,
            score.mistake_ms,
            score.mistakes,
        ),
        detection_ms: over_sources(sum.detection_ms, score.detection_ms),
        accuracy: over_sources(sum.accuracy, score.accuracy),
        detected: sum.detected.saturating_add(score.detected),
        missed: sum.missed.saturating_add(score.missed),
        noticed_ms: over_detected(sum.noticed_ms, score.noticed_ms),
        recovered_ms: over_detected(sum.recovered_ms, score.recovered_ms),
    };
}
