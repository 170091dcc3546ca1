//! A detector's quality of service: mistakes, detection time and accuracy.

use crate::time::Span;

/// Sums over gaps, each scored against the timeout that stood when it began.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    gaps: u64,
    pub mistakes: u64,
    timeouts_us: f64,
    watched_us: f64,
    wrong_us: f64,
}

impl Tally {
    #[inline]
    pub fn record(&mut self, timeout: Span, silence: Span) {
        self.gaps += 1;
        self.timeouts_us += timeout.as_micros() as f64;
        self.watched_us += silence.as_micros() as f64;
        if silence > timeout {
            self.mistakes += 1;
            self.wrong_us += (silence.as_micros() - timeout.as_micros()) as f64;
        }
    }

    /// The mean timeout, which is how long a crash just after a beat goes unnoticed.
    pub fn detection_ms(&self) -> f64 {
        self.timeouts_us / 1e3 / self.gaps.max(1) as f64
    }

    /// The share of the time in which a live node was trusted.
    pub fn accuracy(&self) -> f64 {
        1.0 - self.wrong_us / self.watched_us.max(1.0)
    }

    /// The mean length of a mistake, or zero without any.
    pub fn mistake_ms(&self) -> f64 {
        self.wrong_us / 1e3 / self.mistakes.max(1) as f64
    }

    pub fn mistakes_per_hour(&self) -> f64 {
        self.mistakes as f64 * 3_600e6 / self.watched_us.max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_silence_past_the_timeout_is_a_mistake() {
        let mut tally = Tally::default();
        assert_eq!((tally.accuracy(), tally.detection_ms()), (1.0, 0.0));
        tally.record(Span::from_millis(200), Span::from_millis(200));
        tally.record(Span::from_millis(300), Span::from_millis(800));
        assert_eq!((tally.mistakes, tally.mistake_ms()), (1, 500.0));
        assert_eq!((tally.detection_ms(), tally.accuracy()), (250.0, 0.5));
        assert_eq!(tally.mistakes_per_hour(), 3_600.0);
    }
}
