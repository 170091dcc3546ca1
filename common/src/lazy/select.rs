//! The paper's adaptive message selection.

use rand::Rng;

use crate::time::{Moment, Span};

/// How much of the running rate each finished interval replaces.
const SMOOTHING: f64 = 0.125;

/// Which messages are stamped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Selection {
    /// In bytes. A larger message travels too unlike a heartbeat to stand in for one.
    pub max_size: usize,
    /// The paper's n_u: how many to select in an interval, on average. Each more costs a stamp
    /// and a detector update, and shortens the time that a detector's window covers.
    pub per_interval: u32,
}

impl Default for Selection {
    fn default() -> Self {
        Self {
            max_size: 1_024,
            per_interval: 10,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct MessageSelector {
    counting_since: Moment,
    /// Suitable messages in the current interval.
    count: u32,
    /// The paper's n_s.
    rate: f64,
    last_selected: Moment,
}

impl MessageSelector {
    pub fn select(
        &mut self,
        now: Moment,
        size: usize,
        interval: Span,
        selection: Selection,
        random: &mut impl Rng,
    ) -> bool {
        if size > selection.max_size || selection.per_interval == 0 {
            return false;
        }
        self.count_one(now, interval);
        // The running rate lags: at the start of a burst the count so far is the better guess,
        // and after one the rate would pass over so many that pure beats were needed.
        let suitable = self.rate.max(f64::from(self.count) / 2.0);
        let selected = now.since(self.last_selected) >= interval / 2
            || random.random::<f64>() * suitable < f64::from(selection.per_interval);
        if selected {
            self.last_selected = now;
        }
        selected
    }

    fn count_one(&mut self, now: Moment, interval: Span) {
        let finished = now.since(self.counting_since).as_micros() / interval.as_micros().max(1);
        if finished > 0 {
            self.rate += SMOOTHING * (f64::from(self.count) - self.rate);
            self.rate *= libm::pow(1.0 - SMOOTHING, (finished - 1) as f64);
            self.counting_since += interval * finished;
            self.count = 0;
        }
        self.count = self.count.saturating_add(1);
    }
}
