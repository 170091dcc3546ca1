//! One setting of a detector, as something to turn: the higher its position, the longer the detector waits.

use qualm_common::detector::{Knob, Spec};
use qualm_common::model::qos::Tally;
use qualm_common::time::Span;

use super::score::{self, Stretch};

#[derive(Clone, Debug)]
pub struct Dial {
    spec: Spec,
    key: &'static str,
    /// Its position is the setting's reciprocal.
    is_inverse: bool,
    /// Settings are whole multiples of this, unless it is zero.
    grain: f64,
    /// How many significant digits a setting has.
    digits: usize,
    pub lowest: f64,
    pub highest: f64,
}

/// What a detector scored at one position.
#[derive(Clone, Debug)]
pub struct Point {
    pub position: f64,
    pub spec: Spec,
    pub tally: Tally,
}

impl Point {
    pub fn detection_ms(&self) -> f64 {
        self.tally.detection_ms()
    }
}

impl Dial {
    /// The spec's main setting, over all its useful range.
    pub fn main(spec: &Spec) -> Self {
        let (key, knob) = spec.knob();
        let (grain, lowest, highest) = match knob {
            // From zero, nfd could never grow.
            Knob::Micros => (1.0, f64::from(spec.name() == "nfd"), 1e15),
            Knob::Number => (0.0, 1e-6, 1e15),
        };
        Self {
            is_inverse: spec.name() == "satzger",
            ..Self::new(spec, key, [lowest, highest], grain)
        }
    }

    /// Lengths are in microseconds.
    pub fn new(spec: &Spec, key: &'static str, [lowest, highest]: [f64; 2], grain: f64) -> Self {
        Self {
            spec: spec.clone(),
            key,
            is_inverse: false,
            grain,
            digits: 6,
            lowest,
            highest,
        }
    }

    /// For settings that someone will type.
    pub fn coarse(self) -> Self {
        Self { digits: 3, ..self }
    }

    /// False where mistakes lengthen the timeout, so that a lower setting can end up waiting longer.
    pub fn is_monotonic(&self) -> bool {
        let above = |key, least| self.spec.value(key, Span::from_secs(1)) > Some(least);
        !above("growth", 1.0) && !above("step", 0.0)
    }

    /// Whether the timeout is the setting, whatever the network does.
    pub fn is_fixed(&self) -> bool {
        self.spec.name() == "timeout"
    }

    /// Between a setting and a position, either way.
    fn convert(&self, value: f64) -> f64 {
        if self.is_inverse { 1.0 / value } else { value }
    }

    /// Where the spec has it.
    pub fn start(&self, interval_us: f64) -> f64 {
        let interval = Span::from_micros(interval_us as u64);
        let setting = self.spec.value(self.key, interval);
        self.snap(self.convert(setting.unwrap_or(1.0)))
    }

    fn setting(&self, position: f64) -> f64 {
        let mut exact = self.convert(position.clamp(self.lowest, self.highest));
        if self.grain > 0.0 {
            exact = (exact / self.grain).round() * self.grain;
        }
        let rounded = format!("{exact:.*e}", self.digits - 1);
        rounded.parse().unwrap_or(exact)
    }

    /// The nearest position that a spec can spell.
    pub fn snap(&self, position: f64) -> f64 {
        self.convert(self.setting(position))
    }

    /// Halfway on a logarithmic scale, on which zero stands at one grain.
    pub fn middle(&self, low: f64, high: f64) -> f64 {
        self.snap((low.max(self.grain) * high).sqrt())
    }

    pub fn measure(&self, position: f64, stretches: &[Stretch]) -> Point {
        let turned = self.spec.with(self.key, self.setting(position));
        // Only a spec already at the limit of its length can fail to take the setting.
        let spec = turned.unwrap_or_else(|_| self.spec.clone());
        Point {
            position: self.snap(position),
            tally: score::tally(stretches, &spec),
            spec,
        }
    }
}
