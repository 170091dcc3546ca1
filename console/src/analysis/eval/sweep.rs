//! A detector's curve of mistakes against detection time.

use qualm_common::detector::Spec;
use rayon::prelude::*;
use serde::Serialize;

use super::dial::{Dial, Point};
use super::score::Stretch;

/// The curve spans detection times from one interval to this many, or to twice the detector's least.
const REACH: f64 = 10.0;
/// How many steps it takes over that span.
const STEPS: f64 = 12.0;
const MAX_ROUNDS: usize = 10;
const MAX_POINTS: usize = 64;

#[derive(Clone, Debug, Serialize)]
pub struct Mark {
    pub spec: Spec,
    pub mistakes: u64,
    pub detection_ms: f64,
    pub accuracy: f64,
}

/// In order of detection time. It always holds the spec's own setting.
pub fn sweep(spec: &Spec, stretch: &Stretch) -> Vec<Mark> {
    let dial = Dial::main(spec);
    let interval_ms = stretch.interval_us / 1e3;
    let measure = |positions: Vec<f64>| -> Vec<Point> {
        let one = |position| dial.measure(position, std::slice::from_ref(stretch));
        positions.into_par_iter().map(one).collect()
    };
    let own = dial.start(stretch.interval_us);
    let around = (-3..=3).map(|power| dial.snap(own * 8f64.powi(power)));
    let mut first: Vec<_> = around.chain([dial.lowest, dial.highest]).collect();
    first.sort_by(f64::total_cmp);
    first.dedup();
    let mut points = measure(first);
    let least = points
        .iter()
        .map(Point::detection_ms)
        .fold(f64::MAX, f64::min);
    let (low, high) = (
        least.max(interval_ms),
        (REACH * interval_ms).max(2.0 * least),
    );
    // Mistakes fall fastest just past the interval, so the steps are finest there.
    let place = |millis: f64| (millis.clamp(low, high) - 0.9 * low).ln();
    let step = (place(high) - place(low)) / STEPS;
    for _ in 0..MAX_ROUNDS {
        let is_wide = |pair: &&[Point]| {
            (place(pair[1].detection_ms()) - place(pair[0].detection_ms())).abs() > step
        };
        let middles = points.windows(2).filter(is_wide).filter_map(|pair| {
            let (from, to) = (pair[0].position, pair[1].position);
            Some(dial.middle(from, to)).filter(|&middle| from < middle && middle < to)
        });
        let room = MAX_POINTS.saturating_sub(points.len());
        let middles = middles.take(room).collect();
        points.extend(measure(middles));
        points.sort_by(|a, b| a.position.total_cmp(&b.position));
    }
    points.retain(|p| p.position == own || (0.99 * low..=high).contains(&p.detection_ms()));
    points.sort_by(|a, b| a.detection_ms().total_cmp(&b.detection_ms()));
    points.dedup_by(|later, kept| {
        later.position != own && later.detection_ms() < kept.detection_ms() * 1.002
    });
    let mark = |point: Point| Mark {
        mistakes: point.tally.mistakes,
        detection_ms: point.detection_ms(),
        accuracy: point.tally.accuracy(),
        spec: point.spec,
    };
    points.into_iter().map(mark).collect()
}
