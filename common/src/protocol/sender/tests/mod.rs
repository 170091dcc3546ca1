//! A sender and its gateways, on virtual time.

mod choice;
mod faults;
mod relay;
mod rig;
mod security;
mod session;
