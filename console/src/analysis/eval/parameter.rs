//! One setting of a detector, to search or sweep. The higher its position, the longer the detector waits.

use qualm_common::detector::{Spec, ValueRange};
use qualm_common::model::qos::Tally;
use qualm_common::time::Span;

use super::score::{self, ScoredRange};

#[derive(Clone, Debug)]
pub struct Parameter {
    spec: Spec,
    key: &'static str,
    /// Its position is the setting's reciprocal.
    is_inverse: bool,
    /// Settings are whole multiples of this, unless it is zero.
    unit: f64,
    /// How many significant digits a setting has.
    digits: usize,
    pub lowest: f64,
    pub highest: f64,
}

/// What a detector scored at one position.
#[derive(Clone, Debug)]
pub struct Trial {
    pub position: f64,
    pub spec: Spec,
    pub tally: Tally,
}

impl Trial {
    pub fn detection_ms(&self) -> f64 {
        self.tally.detection_ms()
    }
}

impl Parameter {
    /// The spec's main setting, over all its useful range.
    pub fn main(spec: &Spec) -> Self {
        let main = spec.main_setting();
        let (unit, lowest, highest) = match main.range {
            // From zero, nfd could never grow.
            ValueRange::Length => (1.0, f64::from(spec.name() == "nfd"), 1e15),
            _ => (0.0, 1e-6, 1e15),
        };
        Self {
            is_inverse: spec.name() == "satzger",
            ..Self::new(spec, main.key, [lowest, highest], unit)
        }
    }

    /// Lengths are in microseconds.
    pub fn new(spec: &Spec, key: &'static str, [lowest, highest]: [f64; 2], unit: f64) -> Self {
        Self {
            spec: spec.clone(),
            key,
            is_inverse: false,
            unit,
            digits: 6,
            lowest,
            highest,
        }
    }

    /// Rounds settings to three digits, since someone will type them.
    pub fn coarse(self) -> Self {
        Self { digits: 3, ..self }
    }

    /// False where mistakes lengthen the timeout, so that a lower setting can end up waiting longer.
    pub fn is_monotonic(&self) -> bool {
        !self.spec.grows()
    }

    /// Whether the timeout is the setting, whatever the network does.
    pub fn is_fixed(&self) -> bool {
        self.spec.name() == "timeout"
    }

    /// Converts a setting to a position, or a position to a setting.
    fn convert(&self, value: f64) -> f64 {
        if self.is_inverse { 1.0 / value } else { value }
    }

    /// The position of the spec's own setting.
    pub fn start(&self, interval_us: f64) -> f64 {
        let interval = Span::from_micros(interval_us as u64);
        let setting = self.spec.value(self.key, interval);
        self.snap(self.convert(setting.unwrap_or(1.0)))
    }

    fn setting(&self, position: f64) -> f64 {
        let mut exact = self.convert(position.clamp(self.lowest, self.highest));
        if self.unit > 0.0 {
            exact = (exact / self.unit).round() * self.unit;
        }
        let rounded = format!("{exact:.*e}", self.digits - 1);
        rounded.parse().unwrap_or(exact)
    }

    /// The nearest position that a spec can spell.
    pub fn snap(&self, position: f64) -> f64 {
        self.convert(self.setting(position))
    }

    /// The middle on a logarithmic scale, on which zero counts as one `unit`.
    pub fn middle(&self, low: f64, high: f64) -> f64 {
        self.snap((low.max(self.unit) * high).sqrt())
    }

    pub fn measure(&self, position: f64, ranges: &[ScoredRange]) -> Trial {
        let turned = self.spec.with(self.key, self.setting(position));
        // Only a spec already at the limit of its length can fail to take the setting.
        let spec = turned.unwrap_or_else(|_| self.spec.clone());
        Trial {
            position: self.snap(position),
            tally: score::tally(ranges, &spec),
            spec,
        }
    }
}
