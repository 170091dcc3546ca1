//! A chart's axis, whether it is drawn in the console, as SVG or as text.

use qualm_common::model::histogram::Histogram;
use qualm_common::text::rounded_ms;

/// A logarithmic axis of times has no zero, so shorter times are drawn here.
pub const SHORTEST_MS: f64 = 0.001;

#[derive(Clone)]
pub struct Axis {
    low: f64,
    high: f64,
    is_log: bool,
    /// Values and their labels. Where two labels would collide in the console, the earlier stays.
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn linear<L: Into<String>>(
        low: f64,
        high: f64,
        ticks: impl IntoIterator<Item = (f64, L)>,
    ) -> Self {
        let ticks = ticks.into_iter().map(|(at, label)| (at, label.into()));
        Self {
            low,
            high,
            is_log: false,
            ticks: ticks.collect(),
        }
    }

    /// `label` writes each of the `ticks`.
    pub fn log(
        low: f64,
        high: f64,
        ticks: impl IntoIterator<Item = f64>,
        label: impl Fn(f64) -> String,
    ) -> Self {
        Self {
            is_log: true,
            ..Self::linear(low, high, ticks.into_iter().map(|at| (at, label(at))))
        }
    }

    /// Spans whole powers of ten around the positive values.
    pub fn decades(values: impl Iterator<Item = f64>, label: impl Fn(f64) -> String) -> Self {
        let powers = values.filter(|v| v.is_normal() && *v > 0.0).map(f64::log10);
        let (least, most) = powers.fold((f64::NAN, f64::NAN), |(a, b), p| (a.min(p), b.max(p)));
        let low = least.floor() as i32;
        let high = (most.ceil() as i32).max(low + 1);
        let ticks = (low..=high).step_by((high - low) as usize / 7 + 1);
        let value = |power| 10_f64.powi(power);
        Self::log(value(low), value(high), ticks.map(value), label)
    }

    pub fn decades_of_millis(values: impl Iterator<Item = f64>) -> Self {
        Self::decades(values, rounded_ms)
    }

    /// How far along a value lies, from 0 to 1. A value beyond the axis stays on its edge.
    pub fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| {
            if self.is_log {
                value.max(f64::MIN_POSITIVE).log10()
            } else {
                value
            }
        };
        let share = (scaled(value) - scaled(self.low)) / (scaled(self.high) - scaled(self.low));
        if share.is_nan() {
            0.0
        } else {
            share.clamp(0.0, 1.0)
        }
    }

    /// The inverse of [`Self::share`].
    pub fn at(&self, share: f64) -> f64 {
        if self.is_log {
            self.low * (self.high / self.low).powf(share)
        } else {
            self.low + share * (self.high - self.low)
        }
    }
}

/// The corners of a histogram's CDF, as milliseconds and shares.
pub fn staircase(histogram: &Histogram) -> impl Iterator<Item = (f64, f64)> {
    let mut below = 0.0;
    let step = move |(ms, share)| [(ms, std::mem::replace(&mut below, share)), (ms, share)];
    histogram.cdf().flat_map(step)
}
