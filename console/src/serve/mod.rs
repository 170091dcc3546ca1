//! What other programs are given: links, HTTP, metrics and alerts, with their tokens and TLS.

pub mod alert;
pub mod certificate;
pub mod http;
mod limits;
pub mod link;
mod local_token;
pub mod metrics;
pub mod nats;
pub mod tls;
pub mod token;
pub mod trust;
