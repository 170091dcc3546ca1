//! A sender and its gateways, on virtual time.

mod choice;
mod conditions;
mod faults;
mod mesh;
mod real;
mod relay;
mod rig;
mod security;
mod session;
mod versions;
