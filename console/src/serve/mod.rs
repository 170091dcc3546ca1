//! What other programs are given: links, HTTP, metrics and alerts.

pub mod alert;
pub mod http;
pub mod link;
pub mod metrics;
pub mod nats;
