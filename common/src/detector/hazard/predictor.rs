//! When the next beat is due.
//!
//! After a late beat, a sender on a schedule is early and a sender that sleeps between beats is
//! not; a queue may drain or stay. An online quantile regression finds out which holds here.

const FEATURES: usize = 5;
/// The share of gaps that are to be shorter than predicted.
const QUANTILE: f32 = 0.45;
const LEARNING_RATE: f32 = 0.008;
/// These set how fast the pace, the delay, the sender's drift and the error's size are followed.
const PACE_GAIN: f32 = 0.005;
const DELAY_GAIN: f32 = 0.07;
const SEND_DRIFT_GAIN: f32 = 0.5;
const ERROR_GAIN: f32 = 0.1;
/// Features are cut off at this many usual errors, so that a stall does not throw the prediction.
const OUTLIER: f32 = 20.0;

/// Times are in intervals.
#[derive(Clone, Debug)]
pub struct GapPredictor {
    due: f32,
    weights: [f32; FEATURES],
    beats: f32,
    /// The usual gap for one slot, which need not be the stated interval.
    pace: f32,
    usual_error: f32,
    /// How far the last beat's delay, and the one before, lay above the recent delays.
    excess_delay: [f32; 2],
    /// The same figure from arrivals alone, which serves when send times are not known.
    behind_schedule: f32,
    /// How much longer than the pace the sender has lately taken.
    send_drift: f32,
}

impl GapPredictor {
    pub const NEW: Self = Self {
        due: 1.0,
        weights: [0.0; FEATURES],
        beats: 0.0,
        pace: 1.0,
        usual_error: 0.01,
        excess_delay: [0.0; 2],
        behind_schedule: 0.0,
        send_drift: 0.0,
    };

    /// The predicted gap.
    pub fn due(&self) -> f32 {
        self.due
    }

    pub fn learn(&mut self, gap: f32, send_gap: f32, slots: f32) {
        let error = gap - self.due;
        self.beats += 1.0;
        self.fit(error);

        let step = 2.0 * self.usual_error;
        let gain = PACE_GAIN.max(1.0 / (self.beats + 8.0));
        self.pace += gain * (gap / slots - self.pace).clamp(-step, step);
        let size = error.abs().min(4.0 * self.usual_error).max(1e-4);
        self.usual_error += ERROR_GAIN * (size - self.usual_error);

        let limit = (OUTLIER * self.usual_error).min(1.0);
        // Rounding through 1 sends what has all but faded to zero, not to slow subnormal numbers.
        let clip = |feature: f32| (feature.clamp(-limit, limit) + 1.0) - 1.0;
        let fade = |feature: f32| clip(feature) * (1.0 - DELAY_GAIN);
        let scheduled = slots - 1.0 + self.pace;
        let [excess, _] = self.excess_delay;
        self.excess_delay = [fade(excess + gap - send_gap), excess];
        self.behind_schedule = fade(self.behind_schedule + gap - scheduled);
        self.send_drift = clip(self.send_drift) * (1.0 - SEND_DRIFT_GAIN)
            + clip(send_gap - scheduled) * SEND_DRIFT_GAIN;
        self.predict();
    }

    /// Forgets where the last beats lay, but not how they behave.
    pub fn reset(&mut self) {
        (self.excess_delay, self.behind_schedule, self.send_drift) = ([0.0; 2], 0.0, 0.0);
        self.predict();
    }

    fn features(&self) -> [f32; FEATURES] {
        let [last, before] = self.excess_delay;
        [
            last,
            before,
            self.behind_schedule,
            self.send_drift,
            self.usual_error,
        ]
    }

    /// Only the error's sign counts, so that a lost beat weighs no more than a slightly late one.
    fn fit(&mut self, error: f32) {
        let features = self.features();
        let pull = if error > 0.0 {
            QUANTILE
        } else {
            QUANTILE - 1.0
        };
        let size = (dot(&features, &features) / 7.0).sqrt() + self.usual_error / 2.0;
        let early_boost = 1.0 + 300.0 / (self.beats + 30.0);
        let step = LEARNING_RATE * early_boost * pull / size;
        for (weight, feature) in self.weights.iter_mut().zip(features) {
            *weight += step * feature;
        }
    }

    fn predict(&mut self) {
        self.due = (self.pace + dot(&self.weights, &self.features())).max(0.0);
    }
}

fn dot(a: &[f32; FEATURES], b: &[f32; FEATURES]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
