//! The HTTP server and client.

mod access;
mod body;
mod client;
mod events;
mod follow;
mod listener;
mod rate;
mod recording;
mod routes;
mod seats;
mod server;
mod state;

pub use client::{Client, Denied};
pub use follow::{LONGEST_PAUSE as LONGEST_LINK_PAUSE, follow, link_timeout};
pub use recording::RecordingPart;
pub use server::{Server, serve};
pub use state::ServerState;
