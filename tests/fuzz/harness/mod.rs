//! The bodies of the fuzz targets. The console's unit tests drive them too, with inputs of their own.

pub mod config;
pub mod link;
pub mod recording;
pub mod trace;
pub mod wire;
