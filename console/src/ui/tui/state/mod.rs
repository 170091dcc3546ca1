//! What the console knows and what the user has chosen. It does no I/O, reads no clock and draws nothing.

mod app;
mod charts;
mod control;
mod dialog;
mod faults;
mod feed;
mod filter;
mod groups;
mod input;
mod lists;
mod monitor_names;
mod nodes;
mod review;
mod screen_map;
mod view;

pub use app::{App, DetailRequest, Details, Effect, Notice, Summary};
pub use dialog::{Dialog, Question};
pub use faults::PendingOrder;
pub use groups::{Membership, SubsetId};
pub use input::{Input, Key};
pub use nodes::{BLIP_MS, SortBy};
pub use review::EntryId;
pub use screen_map::{ClickZone, Clickable, ScreenMap};
pub use view::View;
