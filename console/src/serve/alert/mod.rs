//! Turns trouble into alerts.
//!
//! [`Alerting`] makes every decision, with no clock or I/O: its [`policy`] looks at the status, and
//! what fires or resolves goes into each receiver's [`outbox`]. The [`Alerter`] feeds it, carries its
//! batches to each [`receiver`], and writes down what it wants [`saved`].

mod alerting;
mod alertmanager;
mod body;
mod crash_loops;
mod dispatch;
mod http;
mod notification;
mod outbox;
mod policy;
mod receiver;
mod route;
mod saved;
#[cfg(test)]
mod tests;
mod trouble;

pub use alerting::{Alerting, BETWEEN_LOOKS, ReceiverInfo};
pub use dispatch::{Alerter, LoadedConfig};
pub use notification::{AlertStatus, Notification};
pub use outbox::{Failure, LONGEST_PAUSE, TooLarge};
pub use policy::Now;
pub use receiver::REMINDERS_UNTIL_EXPIRY;
