//! Failure detectors: each turns a node's samples into a timeout and a suspicion level.
//!
//! ```
//! use qualm_common::detector::{Detector, Sample};
//! use qualm_common::time::Span;
//!
//! let spec = "phi:threshold=8,min_sd=10ms".parse()?;
//! let mut detector = Detector::new(&spec, Span::from_millis(100));
//! for gap in [98, 103, 99] {
//!     detector.learn(&Sample::new(Span::from_millis(gap)));
//! }
//! assert!(detector.level(Span::from_millis(120)) < 8.0);
//! assert!(detector.timeout() < Span::from_millis(200));
//! # Ok::<(), qualm_common::detector::SpecError>(())
//! ```

mod akka;
mod bank;
mod bertier;
mod cassandra;
mod chen;
mod clamped;
mod expected_arrival;
mod hazard;
mod lafd;
mod model;
mod nfd;
mod normal;
mod phi;
mod rule;
mod sample;
mod satzger;
mod setting;
mod single;
mod spec;
#[cfg(test)]
mod tests;
mod timeout;
mod window;

pub use bank::Bank;
pub use sample::Sample;
#[doc(hidden)]
pub use setting::ValueRange;
pub use single::Detector;
pub use spec::{Spec, SpecError};
