//! The HTTP server and client.

mod access;
pub mod certificate;
mod client;
mod config;
mod events;
mod follow;
mod listener;
pub mod local_token;
mod routes;
mod server;
mod tls;
pub mod token;

pub use client::{Client, Credentials};
pub use config::{Args, Config, DEFAULT_PORT};
pub use follow::follow;
pub use server::{Operators, Server, serve};
