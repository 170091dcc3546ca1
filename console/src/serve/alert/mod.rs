//! Turns trouble into alerts.
//!
//! [`Alerting`] makes every decision, with no clock or I/O: its [`policy`] looks at the status, and
//! what fires or resolves goes into each receiver's [`outbox`]. The [`Alerter`] feeds it, carries its
//! batches to each [`receiver`], and writes down what it wants [`saved`].

mod alerting;
mod body;
mod dispatch;
mod finding;
mod http;
mod notification;
mod outbox;
mod policy;
mod receiver;
mod route;
mod saved;
#[cfg(test)]
mod tests;

pub use dispatch::{Alerter, LoadedConfig};
#[allow(unused_imports, reason = "these are what a simulation drives")]
pub use {
    alerting::{Alerting, BETWEEN_LOOKS, ReceiverInfo},
    notification::{AlertStatus, Notification},
    outbox::{Failure, LONGEST_PAUSE},
    policy::Now,
    saved::SavedAlerts,
};
