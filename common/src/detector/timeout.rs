//! A fixed timeout.

use super::rule::Rule;
use super::setting::{Setting, ValueRange};

#[derive(Clone, Debug)]
pub struct Timeout {
    after: f64,
}

impl Rule for Timeout {
    const NAME: &str = "timeout";
    const SETTINGS: &[Setting] = &[Setting::new("after", "1s", ValueRange::Length)];

    fn build(values: &[f64], _: f64) -> Self {
        Self { after: values[0] }
    }

    fn timeout(&self) -> f64 {
        self.after
    }
}
