//! The datagrams between agents and monitors, and the state machines at both ends.

pub mod auth;
pub mod gateway;
pub mod sender;
pub mod wire;
