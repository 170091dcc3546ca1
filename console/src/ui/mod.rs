//! What people read: the terminal console, reports, plots and text tables.

mod axis;
pub mod export;
pub mod format;
mod html;
pub mod progress;
pub mod results;
mod svg;
pub mod table;
#[cfg(test)]
mod tests;
pub mod tui;
