//! A sparse histogram of durations, small enough to keep three for each of 10,000 nodes.

use serde::{Deserialize, Serialize};

use crate::time::Span;

/// Past this many samples the counts are halved, so that old days fade.
const FADE_AT: u64 = 1 << 17;

/// Buckets are 1/128 of an octave wide at first, and widen as needed to stay few.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    /// (lowest microseconds, count), ascending.
    buckets: Vec<(u32, u32)>,
    significant_bits: u8,
    total: u64,
    max_us: u32,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            buckets: Vec::new(),
            significant_bits: 8,
            total: 0,
            max_us: 0,
        }
    }
}

impl Histogram {
    const MAX_BUCKETS: usize = 256;

    pub fn record(&mut self, value: Span) {
        self.add(u32::try_from(value.as_micros()).unwrap_or(u32::MAX), 1);
    }

    pub fn add(&mut self, micros: u32, count: u32) {
        self.add_without_widening(micros, count);
        while self.buckets.len() >= Self::MAX_BUCKETS {
            self.widen();
        }
    }

    /// Keeps the buckets of a two-digit HdrHistogram, of which there are at most 3,328.
    #[inline]
    pub(crate) fn add_without_widening(&mut self, micros: u32, count: u32) {
        if count == 0 {
            return;
        }
        self.max_us = self.max_us.max(micros);
        self.total = self.total.saturating_add(count.into());
        let floor = self.floor(micros);
        match self.buckets.binary_search_by_key(&floor, |&(low, _)| low) {
            Ok(i) => self.buckets[i].1 = self.buckets[i].1.saturating_add(count),
            Err(i) => self.buckets.insert(i, (floor, count)),
        }
    }

    pub(crate) fn prefetch(&self) {
        crate::prefetch::prefetch(&*self.buckets);
    }

    pub fn merge(&mut self, other: &Self) {
        for &(micros, count) in &other.buckets {
            self.add(micros, count);
        }
        self.max_us = self.max_us.max(other.max_us);
    }

    /// Halves the counts once they are large. Call it after adding to a long-lived histogram.
    pub fn fade_if_old(&mut self) {
        if self.total < FADE_AT {
            return;
        }
        self.buckets.retain_mut(|(_, count)| {
            *count /= 2;
            *count > 0
        });
        self.total = self.buckets.iter().map(|&(_, n)| u64::from(n)).sum();
        let top = self.buckets.last().map_or(0, |&(low, _)| low);
        if top < self.floor(self.max_us) {
            self.max_us = top;
        }
    }

    fn floor(&self, micros: u32) -> u32 {
        micros & !self.dropped_bits(micros)
    }

    /// Masks the low bits in which the values of one bucket differ.
    fn dropped_bits(&self, micros: u32) -> u32 {
        let width = u32::BITS - micros.leading_zeros();
        (1 << width.saturating_sub(self.significant_bits.max(1).into())) - 1
    }

    /// Gives (highest microseconds, count) for each bucket, ascending, and never past the maximum.
    pub(crate) fn upper_bounds(&self) -> impl Iterator<Item = (u32, u32)> {
        let highest = |low| self.max_us.min(low | self.dropped_bits(low));
        self.buckets
            .iter()
            .map(move |&(low, count)| (highest(low), count))
    }

    fn widen(&mut self) {
        self.significant_bits = self.significant_bits.saturating_sub(1);
        let mut wider: Vec<(u32, u32)> = Vec::with_capacity(Self::MAX_BUCKETS);
        for &(low, count) in &self.buckets {
            let low = self.floor(low);
            match wider.last_mut() {
                Some(last) if last.0 >= low => last.1 = last.1.saturating_add(count),
                _ => wider.push((low, count)),
            }
        }
        self.buckets = wider;
    }

    pub fn count(&self) -> u64 {
        self.total
    }

    pub fn max_ms(&self) -> f64 {
        f64::from(self.max_us) / 1e3
    }

    /// (milliseconds, the share of samples at or below), ascending.
    pub fn cdf(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        self.buckets.iter().scan(0, |seen, &(low, count)| {
            *seen += u64::from(count);
            Some((
                f64::from(low) / 1e3,
                *seen as f64 / self.total.max(1) as f64,
            ))
        })
    }

    /// An empty histogram gives zero.
    pub fn quantile_ms(&self, share: f64) -> f64 {
        self.quantile_ms_with(&Self::default(), share)
    }

    /// The quantile of both histograms' samples, without the cost of merging them.
    pub(crate) fn quantile_ms_with(&self, other: &Self, share: f64) -> f64 {
        let rank = (share * self.total.saturating_add(other.total) as f64).ceil() as u64;
        let (mut own, mut others) = (
            self.buckets.iter().peekable(),
            other.buckets.iter().peekable(),
        );
        let mut ascending = std::iter::from_fn(|| {
            let next_other = others.peek().copied();
            own.next_if(|&bucket| next_other.is_none_or(|next| bucket <= next))
                .or_else(|| others.next())
        });
        let mut seen = 0;
        let reached = ascending.find(|&&(_, count)| {
            seen += u64::from(count);
            seen >= rank
        });
        reached.map_or(0.0, |&(low, _)| f64::from(low) / 1e3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_small_and_close_over_a_wide_range() {
        let mut histogram = Histogram::default();
        (1..=100_000).for_each(|i| histogram.add(i * 10, 1));
        assert!(histogram.buckets.len() < Histogram::MAX_BUCKETS);
        assert_eq!((histogram.count(), histogram.max_ms()), (100_000, 1_000.0));
        assert!((470.0..=500.0).contains(&histogram.quantile_ms(0.5)));
    }

    #[test]
    fn an_old_outlier_fades() {
        let mut histogram = Histogram::default();
        histogram.add(5_000_000, 1);
        histogram.add(100, 1 << 17);
        histogram.fade_if_old();
        assert_eq!((histogram.count(), histogram.max_ms()), (1 << 16, 0.1));
    }
}
