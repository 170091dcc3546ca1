//! What every detector implements.

use super::sample::Sample;
use super::setting::Setting;
use super::window::{Gap, Ring};

/// Gives the values that [`Rule::build`] is given, as an array that a pattern can name.
pub fn unpack<const N: usize>(values: &[f64]) -> [f64; N] {
    std::array::from_fn(|i| values[i])
}

/// A sample, with what a detector may need to know besides.
pub struct Observation<'a> {
    pub sample: &'a Sample,
    pub gap: Gap,
    /// The node's shared gaps, this one included.
    pub gaps: &'a Ring,
    /// Whether this detector was suspecting when the beat came.
    pub mistaken: bool,
    /// Whether its timeout stood at `max`, so that growing would be in vain.
    pub at_max: bool,
}

/// Times are microseconds.
pub trait Rule {
    const NAME: &str;
    /// The main setting comes first.
    const SETTINGS: &[Setting];
    /// Whether its timeout rests on estimates, which a few samples can make far too short.
    const NEEDS_SAMPLES: bool = false;

    /// Takes one value for each setting, in which `none` is infinity.
    fn build(values: &[f64], interval: f64) -> Self;

    /// The timeout may be negative, since `min` and `max` are applied later.
    fn timeout(&self) -> f64;

    fn learn(&mut self, _beat: &Observation) {}

    fn reanchor(&mut self) {}

    /// Asks for whatever `learn` will need that lies outside the detector itself.
    fn prefetch(&self) {}

    /// The paper's own level, where it has one.
    fn level(&self, _silence: f64) -> Option<f64> {
        None
    }

    /// How many of the shared gaps it looks back over.
    fn shared_window(&self) -> usize {
        0
    }
}
