//! The session log: recording and replay.
//!
//! Writing goes `recorder` → `writer` → `store`. Reading goes `scan` → `log`, and from there to
//! `signs` (what nodes sent), `story` (what the monitor concluded) or `player` (an engine).

mod docket;
mod format;
pub mod lab;
mod log;
mod outline;
mod player;
mod record;
mod recorder;
mod scan;
mod signs;
mod store;
mod story;
#[cfg(test)]
mod tests;
mod window;
mod writer;

pub use log::{Log, is_log};
pub use outline::Run;
pub use player::{Place, Player, Rerun, Told};
pub use recorder::{Recorder, Target};
pub use scan::Position;
pub use signs::{Arrival, Sign};
pub use story::{Case, Finding, cases};
pub use window::Window;
