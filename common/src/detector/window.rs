//! The latest gaps, and averages over them.

use crate::time::Span;

/// Microseconds in 32 bits: exact up to 36 minutes, then to the millisecond up to 25 days.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gap(u32);

impl Gap {
    const EXACT: u64 = 1 << 31;

    #[inline]
    pub fn new(span: Span) -> Self {
        let micros = span.as_micros();
        let code = match micros.checked_sub(Self::EXACT) {
            None => micros,
            Some(beyond) => Self::EXACT + beyond / 1_000,
        };
        Self(u32::try_from(code).unwrap_or(u32::MAX))
    }

    #[inline]
    pub fn as_f64(self) -> f64 {
        float(self.micros())
    }

    #[inline]
    pub fn micros(self) -> u64 {
        let code = u64::from(self.0);
        match code.checked_sub(Self::EXACT) {
            None => code,
            Some(beyond) => Self::EXACT + beyond * 1_000,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Ring {
    gaps: Box<[Gap]>,
    newest: usize,
    len: usize,
}

impl Ring {
    /// The ring is one longer than the window, so the gap that has just left can still be read.
    pub fn for_window(window: usize) -> Self {
        Self {
            gaps: vec![Gap::default(); window + 1].into(),
            newest: 0,
            len: 0,
        }
    }

    /// Fetches the gaps that the next push will touch.
    #[inline]
    pub fn prefetch(&self) {
        crate::prefetch::prefetch(&self.gaps[self.newest]);
    }

    pub fn push(&mut self, gap: Gap) {
        let next = self.newest + 1;
        self.newest = if next == self.gaps.len() { 0 } else { next };
        self.gaps[self.newest] = gap;
        self.len = self.gaps.len().min(self.len + 1);
    }

    /// The gap that came `age` gaps before the newest.
    #[inline]
    pub fn back(&self, age: usize) -> Option<Gap> {
        let wrap = if age > self.newest {
            self.gaps.len()
        } else {
            0
        };
        (age < self.len).then(|| self.gaps[self.newest + wrap - age])
    }
}

/// Integer sums, which cannot drift however long they run.
#[derive(Clone, Copy, Debug, Default)]
pub struct WindowSums {
    squares: u128,
    sum: u64,
    count: u64,
}

impl WindowSums {
    #[inline]
    pub fn slide(&mut self, entering: Gap, leaving: Option<Gap>) {
        let square = |micros: u64| u128::from(micros) * u128::from(micros);
        let (new, old) = (entering.micros(), leaving.map_or(0, Gap::micros));
        self.squares = self.squares + square(new) - square(old);
        self.sum = self.sum + new - old;
        self.count += u64::from(leaving.is_none());
    }

    /// The mean and the population's standard deviation, in microseconds.
    #[inline]
    pub fn mean_and_sd(&self) -> (f64, f64) {
        let sum = u128::from(self.sum);
        let spread = self.squares * u128::from(self.count) - sum * sum;
        // The processor converts 64 bits by itself, and 128 only in software.
        let spread = i64::try_from(spread).map_or_else(|_| wide_to_float(spread), |s| s as f64);
        let count = float(self.count.max(1));
        (float(self.sum) / count, spread.sqrt() / count)
    }
}

/// Converts values below 2⁶³, which x86 converts in one instruction if they are signed.
pub fn float(micros: u64) -> f64 {
    micros as i64 as f64
}

#[cold]
fn wide_to_float(wide: u128) -> f64 {
    wide as f64
}

/// Moves an average of microseconds toward `sample`.
pub fn smooth(average: f64, sample: f64, gain: f64) -> f64 {
    let moved = average + gain * (sample - average);
    // On perfect beats it would decay into subnormal numbers, which are slow.
    if moved.abs() < 1e-9 { 0.0 } else { moved }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_gap_loses_under_a_millisecond() {
        let stored = |micros| Gap::new(Span::from_micros(micros)).micros();
        assert_eq!(stored(2_000_000_001), 2_000_000_001);
        assert!((0..1_000).contains(&(604_800_000_123 - stored(604_800_000_123))));
        assert!(stored(u64::MAX) > 24 * 86_400_000_000);
    }

    #[test]
    fn the_ring_reaches_one_past_its_window() {
        let mut ring = Ring::for_window(2);
        assert_eq!(ring.back(0), None);
        (1..=7).for_each(|micros| ring.push(Gap(micros)));
        let read = [0, 1, 2, 3].map(|age| ring.back(age).map(Gap::micros));
        assert_eq!(read, [Some(7), Some(6), Some(5), None]);
    }
}
