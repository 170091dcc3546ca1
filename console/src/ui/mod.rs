//! What people read: the terminal console, reports and text tables.

pub mod export;
pub mod table;
pub mod tui;
