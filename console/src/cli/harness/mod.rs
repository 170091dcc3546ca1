//! Entry points for this project's benchmarks and fuzz targets. Not an API.

pub mod config;
pub mod history;
pub mod link;
pub mod recording;
pub mod stand_in;
pub mod trace;
pub mod tui;
pub mod wire;
