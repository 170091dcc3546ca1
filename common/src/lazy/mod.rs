//! Lazy monitoring (Satzger et al.): an application's own messages serve as heartbeats.
//!
//! A [`Stamper`] adds a four-byte [`Stamp`] to some of the messages to one peer, and asks for a
//! pure beat only when none was stamped for an interval. At the peer, a [`Watcher`] turns the
//! stamps into samples for any detector. The transport, the clock and authentication are yours.
//!
//! ```
//! use qualm_common::lazy::{Stamper, Watcher};
//! use qualm_common::time::{Moment, Span};
//!
//! let interval = Span::from_millis(100);
//! let mut stamper = Stamper::new(interval);
//! let mut watcher = Watcher::new(&"chen:margin=200ms".parse()?, interval);
//!
//! let mut now = Moment::ZERO;
//! for _ in 0..500 {
//!     now += Span::from_millis(20);
//!     if let Some(stamp) = stamper.message(now, 64) {
//!         watcher.hear(now, stamp);
//!     }
//!     assert_eq!(stamper.beat(now), None, "the messages are enough");
//! }
//! assert!(!watcher.suspects(now + Span::from_millis(250)));
//! assert!(watcher.suspects(now + Span::from_millis(350)));
//! # Ok::<(), qualm_common::detector::SpecError>(())
//! ```

mod gap;
mod select;
mod stamp;
mod stamper;
#[cfg(test)]
mod tests;
mod watcher;

pub use gap::gap;
pub(crate) use gap::sample;
pub(crate) use select::MessageSelector;
pub use select::Selection;
pub use stamp::Stamp;
pub(crate) use stamp::StreamPosition;
pub use stamper::Stamper;
pub use watcher::Watcher;
