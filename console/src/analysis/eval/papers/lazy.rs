//! The claim of the paper on lazy monitoring that more samples make a detector adapt faster.

use anyhow::Result;
use qualm_common::detector::Spec;
use qualm_common::lazy::{Stamper, Watcher};
use qualm_common::time::{Moment, Span};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

/// The interval and the ten messages in each are the paper's.
const INTERVAL: Span = Span::from_secs(10);
const MESSAGES: u64 = 10;
const MESSAGE_BYTES: usize = 100;
/// Each state of the network lasts this many intervals, which is thrice a window of samples.
const INTERVALS: u64 = 3_000;
/// Delays are spread evenly up to these, so that no message overtakes another.
const CALM_US: u64 = 100_000;
const ROUGH_US: u64 = 900_000;
/// A timeout has adapted once it has gone this share of the way to where it settles.
const MOST_OF_THE_WAY: f64 = 0.9;

#[derive(Debug, Serialize)]
pub struct Adaptation {
    pub spec: Spec,
    /// Each gives the intervals that it took with pure beats, and then with lazy monitoring.
    pub to_rough: [u64; 2],
    pub to_calm: [u64; 2],
}

/// Gives the timeout in milliseconds at the end of each interval.
fn timeouts(spec: &Spec, is_busy: bool, seed: u64) -> Vec<f64> {
    let (mut stamper, mut watcher) = (Stamper::new(INTERVAL), Watcher::new(spec, INTERVAL));
    let (mut random, mut heard) = (ChaCha8Rng::seed_from_u64(seed), Moment::ZERO);
    let mut timeouts = Vec::new();
    for interval in 0..3 * INTERVALS {
        let longest = [CALM_US, ROUGH_US, CALM_US][(interval / INTERVALS) as usize];
        for message in 0..MESSAGES {
            let now = Moment::ZERO + INTERVAL * interval + INTERVAL * message / MESSAGES;
            let carried = is_busy.then(|| stamper.message(now, MESSAGE_BYTES));
            if let Some(stamp) = carried.flatten().or_else(|| stamper.beat(now)) {
                heard = now + Span::from_micros(random.random_range(0..longest));
                watcher.hear(heard, stamp);
            }
        }
        timeouts.push(watcher.deadline().since(heard).as_millis_f64());
    }
    timeouts
}

fn intervals_to_adapt(before: &[f64], after: &[f64]) -> u64 {
    let settled = |timeouts: &[f64]| {
        let last = &timeouts[timeouts.len() * 2 / 3..];
        last.iter().sum::<f64>() / last.len() as f64
    };
    let (from, to) = (settled(before), settled(after));
    let is_short_of = |timeout: &&f64| (*timeout - from) / (to - from) < MOST_OF_THE_WAY;
    after.iter().take_while(is_short_of).count() as u64 + 1
}

pub fn run(seed: u64) -> Result<Vec<Adaptation>> {
    let adaptation = |text: &str| {
        let spec = text.parse()?;
        let runs = [false, true].map(|is_busy| timeouts(&spec, is_busy, seed));
        let [to_rough, to_calm] = [0, 1].map(|change| {
            runs.each_ref().map(|timeouts| {
                let states: Vec<_> = timeouts.chunks(INTERVALS as usize).collect();
                intervals_to_adapt(states[change], states[change + 1])
            })
        });
        Ok(Adaptation {
            spec,
            to_rough,
            to_calm,
        })
    };
    let specs = ["phi", "satzger:threshold=0.99"];
    specs.into_iter().map(adaptation).collect()
}
